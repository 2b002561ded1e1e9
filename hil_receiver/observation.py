"""One frame of sign bits, with all that an estimator may know about them."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_receiver.arrays import BoolArray, ComplexArray
from hil_receiver.checks import check_size, real_number
from hil_receiver.errors import InputError
from hil_receiver.training import Training

NOISE_STD_RANGE = (0.0, 1e6)


def quantize(samples: ArrayLike) -> NDArray[np.complex64]:
    """Return sign(Re) + j·sign(Im) with sign(0) = +1: a pair of one-bit ADCs."""
    values = _numeric("samples", samples, "iufc")
    flat = np.ascontiguousarray(values, np.result_type(values, np.complex64)).reshape(-1)
    parts = flat.view(flat.real.dtype)
    if np.isnan(parts.min(initial=0)):
        raise InputError("samples holds NaN, which has no sign. Replace it, and mask it out.")
    signs = (parts >= 0).astype(np.float32)
    signs *= 2
    signs -= 1
    return signs.view(np.complex64).reshape(values.shape)


def noise_std_at(snr_db: float) -> float:
    """Return σ for the paper's SNR = 1/σ², where σ² is the noise in each of I and Q."""
    return float(10 ** (-real_number("the SNR in dB", snr_db, -100, 200) / 20))


class Observation:
    """signs = quantize(exp(j·phases) ∘ (H @ training.pilots) + noise), wherever mask is true.

    signs      complex64 ±1±1j, [num_rx, num_pilots]; 1+1j where masked out
    noise_std  σ in each of I and Q for ‖H‖_F² = num_rx·num_tx, or None if unknown
    phases     float32 radians in the shape of signs, or None for zeros
    mask       bool in the shape of signs, true for a measurement that exists, or None for all

    Phases are held as float32, as the wire and recordings hold them, so that an estimate is the
    same wherever it is computed.
    """

    __slots__ = ("mask", "noise_std", "phases", "signs", "training")

    def __init__(
        self,
        signs: ArrayLike,
        training: Training,
        noise_std: float | None = None,
        *,
        phases: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        if not isinstance(training, Training):
            raise InputError(
                f"training must be a Training, not {type(training).__name__}. "
                "Build one with Training.zadoff_chu(num_tx, num_pilots)."
            )
        values = _numeric("signs", signs, "biufc")
        if values.ndim != 2 or values.shape[1] != training.num_pilots:
            transposed = values.ndim == 2 and values.shape[0] == training.num_pilots
            raise InputError(
                f"signs must have shape [num_rx, {training.num_pilots}], one column for each "
                f"pilot, not {list(values.shape)}.{' Pass signs.T.' if transposed else ''}"
            )
        check_size(values.shape[0], training.num_tx, training.num_pilots)
        self.training = training
        self.noise_std = _checked_noise_std(noise_std)
        self.mask = None if mask is None else _checked_mask(mask, values.shape)
        self.phases = None if phases is None else _checked_phases(phases, values.shape, self.mask)
        self.signs = _checked_signs(values, self.mask)

    @classmethod
    def _unchecked(cls, *parts: Any) -> Self:
        """Join (signs, training, noise_std, phases, mask) that are already as described above."""
        self = cls.__new__(cls)
        self.signs, self.training, self.noise_std, self.phases, self.mask = parts
        return self

    @property
    def shape(self) -> tuple[int, int]:
        """The channel's shape, (num_rx, num_tx)."""
        return self.signs.shape[0], self.training.num_tx

    def with_noise_std(self, noise_std: float | None) -> Self:
        """Return the same bits with another noise level."""
        noise_std = _checked_noise_std(noise_std)
        return self._unchecked(self.signs, self.training, noise_std, self.phases, self.mask)

    def phasors(self) -> ComplexArray:
        """Return the unit phasors w, shape [num_blocks, num_rx, num_tx]; 0 where none was taken.

        Both bits of a measurement of the entry g of G = H·S say that w·g + noise lies in the first
        quadrant: a quarter turn only swaps and flips bits, so w absorbs the signs together with
        the block's offset and the known phase.
        """
        training = self.training
        turned = self.signs.conj() * ((0.5 + 0.5j) * np.exp(1j * training.offsets))
        if self.phases is not None:
            turned *= np.exp(1j * self.phases.astype(float))
        if self.mask is not None:
            turned *= self.mask
        phasors = np.zeros((training.num_blocks, *self.shape), complex)
        phasors[np.arange(training.num_pilots) // training.num_tx, :, training.columns] = turned.T
        return phasors


def _checked_noise_std(noise_std: float | None) -> float | None:
    return None if noise_std is None else real_number("noise_std", noise_std, *NOISE_STD_RANGE)


def _numeric(name: str, values: ArrayLike, kinds: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must be an array of {wanted}, not of {array.dtype}.")
    return array


def _broadcast(name: str, values: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    array = _numeric(name, values, "biuf")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{name} must have the shape of signs, {list(shape)}, or broadcast to it; "
            f"got {list(array.shape)}."
        ) from None


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> BoolArray | None:
    values = _broadcast("mask", mask, shape)
    present = np.ascontiguousarray(values != 0)
    if (present != values).any():
        raise InputError("mask must hold true for a measurement that exists and false otherwise.")
    if not present.any():
        raise InputError("mask leaves no measurement. True marks the ones that exist.")
    return None if present.all() else present


def _checked_phases(
    phases: ArrayLike, shape: tuple[int, ...], mask: BoolArray | None
) -> NDArray[np.float32]:
    values = _broadcast("phases", phases, shape)
    if mask is not None:
        values = np.where(mask, values, 0)
    largest = np.abs(values).max()
    if not np.isfinite(largest):
        raise InputError("phases holds NaN or infinity. Mask those measurements out instead.")
    if largest > 4 * np.pi:  # float32 would lose the fraction of a turn
        values = np.remainder(values.astype(float), 2 * np.pi)
    return np.array(values, np.float32, order="C")


def _checked_signs(values: NDArray[Any], mask: BoolArray | None) -> NDArray[np.complex64]:
    if mask is not None:
        values = np.where(mask, values, 1 + 1j)
    if values.dtype.kind == "c":
        values = np.ascontiguousarray(values)
        parts = values.view(values.real.dtype)
        if np.count_nonzero(np.abs(parts) == 1) == parts.size:
            return values.astype(np.complex64)
        row, column = np.argwhere((np.abs(values.real) != 1) | (np.abs(values.imag) != 1))[0]
    else:
        row = column = 0
    found = values[row, column]
    fix = (
        "Pass samples through hil_receiver.quantize() first."
        if np.isfinite(found)
        else "Mark missing measurements with mask= instead of NaN or infinity."
    )
    raise InputError(f"signs must all be ±1±1j, but signs[{row}, {column}] is {found}. {fix}")
