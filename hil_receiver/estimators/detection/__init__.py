"""Data detection from quantised samples, by expectation propagation (Minka, 2001).

With x the I and Q of the streams' symbols, the posterior of one sample is

    p(x | levels) ∝ Π_k p(x_k) · Π_m P(lower_m ≤ a_m·x + n < upper_m),    n ~ N(0, σ²).

Each factor is replaced by a Gaussian site that matches its moments, given all the others. A round
costs O(num_rx·streams² + streams³) a sample, whatever the constellation. Gaussians can settle on
the wrong mode, as when two users share a direction. So a K-best tree search lists a few candidates,
and the probability that the sites give to that list is shared out again by the exact likelihood.
"""

import numpy as np
from numpy.typing import ArrayLike

from hil_receiver.adc import ONE_BIT, Adc
from hil_receiver.estimators.detection.result import Detection
from hil_receiver.modulation import modulation_named
from hil_receiver.observation import (
    NOISE_STD_RANGE,
    checked_levels,
    checked_mask,
    checked_phases,
)
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.checks import MAX_ANTENNAS, numeric_array, real_number, whole_number
from hil_receiver.support.errors import InputError

MAX_STREAMS = 256
_LIST_SIZE = 16
_PRIOR_PRECISION = 2.0  # I and Q each hold half of a symbol's unit energy
_GAUSSIAN_ROUNDS, _ROUNDS = 4, 4  # before the constellation is imposed, and after
_LEVEL_STEP, _SYMBOL_STEP = 0.7, 0.5  # damping
_LEAST_VARIANCE = 1e-3  # of a symbol's I or Q: a site that is certain could never be corrected
_LEAST_NOISE = 1e-3  # of the strongest antenna's signal
_CHUNK_VALUES = 2**17  # bounds the memory, and keeps a long payload interruptible
_TINY = 1e-12  # also the least probability of a bit, so a soft bit lies within ±28


def detect(
    levels: ArrayLike,
    channel: ArrayLike,
    noise_std: float,
    modulation: str = "qpsk",
    *,
    phases: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    adc: Adc | None = None,
) -> Detection:
    """Detect the symbols in levels = adc(exp(j·phases) ∘ (channel @ symbols) + noise).

    The soft bits take `channel` as exact. Raises `InputError`, a ValueError, for a bad argument.

    Args:
        levels: complex ±1±1j, or the levels of `adc`, [num_rx, samples]
        channel: [num_rx, streams], from the symbols to the converters: beams and gains included
        noise_std: σ in each of I and Q, in the channel's units
        modulation: "qpsk" or "16qam", Gray-mapped and of unit mean energy
        phases: known phase of each sample before its converter, in radians
        mask: true for each sample that exists
    """
    scheme = modulation_named(modulation)
    if not isinstance(adc, Adc | None):
        raise InputError(f"adc must be an Adc, such as Adc(bits=2, step=0.9), not {adc!r:.60}.")
    adc = adc or ONE_BIT
    sigma = real_number("noise_std", noise_std, *NOISE_STD_RANGE)
    values = numeric_array("levels", levels, "biufc")
    gains = _checked_channel(channel, values.shape)
    present = None if mask is None else checked_mask(mask, values.shape)
    angles = None if phases is None else checked_phases(phases, values.shape, present)
    values = checked_levels(values, present, adc)

    # In units of the strongest antenna's signal, every constant below is a plain ratio.
    unit = float(np.linalg.norm(gains, axis=1).max()) or 1.0
    sigma = max(sigma / unit, _LEAST_NOISE)
    (num_rx, streams), samples = gains.shape, values.shape[1]
    llrs = np.empty((streams, samples, scheme.bits_per_symbol))
    soft = np.empty((streams, samples), complex)
    chunk = max(_CHUNK_VALUES // (max(2 * streams, _LIST_SIZE) * 2 * max(num_rx, streams)), 1)
    for start in range(0, samples, chunk):
        part = np.s_[:, start : start + chunk]
        seen = values[part].T
        weights = np.exp(1j * (np.zeros(seen.shape) if angles is None else angles[part].T))
        if present is not None:
            weights *= present[part].T
        h = weights[:, :, None] * (gains / unit)
        rows = np.block([[h.real, -h.imag], [h.imag, h.real]])
        lower, upper = adc.intervals(np.hstack([seen.real, seen.imag]))
        equalised, chances = _infer(rows, lower / unit, upper / unit, sigma, scheme.amplitudes)
        soft[part] = (equalised[:, :streams] + 1j * equalised[:, streams:]).T
        zero, one = (np.maximum(chances @ (scheme.axis_labels == b), _TINY) for b in (0, 1))
        axes = np.log(zero / one).reshape(len(seen), 2, streams, -1)
        llrs[part] = axes.transpose(2, 0, 3, 1).reshape(streams, len(seen), -1)
    bits = (llrs < 0).astype(np.uint8)
    return Detection(scheme.modulate(bits), bits, llrs, soft)


def _checked_channel(channel: ArrayLike, shape: tuple[int, ...]) -> ComplexArray:
    if len(shape) != 2 or not all(shape):
        raise InputError(f"levels must have shape [num_rx, samples], not {list(shape)}.")
    gains = numeric_array("channel", channel, "iufc")
    if gains.ndim == 3:
        raise InputError("detect takes a narrowband channel [num_rx, streams], without taps.")
    if gains.ndim not in (1, 2) or len(gains) != shape[0]:
        raise InputError(
            f"channel must have shape [{shape[0]}, streams], a row for each row of levels, not "
            f"{list(gains.shape)}. With beams, pass channel @ beams."
        )
    gains = (gains[:, None] if gains.ndim == 1 else gains).astype(complex)
    whole_number("the number of receive antennas", len(gains), 1, MAX_ANTENNAS)
    whole_number("the number of streams", gains.shape[1], 1, MAX_STREAMS)
    if not np.abs(gains).max() < 1e100:
        raise InputError("channel holds NaN or infinity.")
    return gains


def _infer(
    rows: RealArray, lower: RealArray, upper: RealArray, sigma: float, amplitudes: RealArray
) -> tuple[RealArray, RealArray]:
    """Return the equalised x [samples, 2·streams], and the probability of each amplitude of it.

    `rows` holds each sample's a_m, [samples, 2·num_rx, 2·streams].
    """
    from hil_receiver.estimators.likelihood import log_interval  # SciPy is slow to import

    sites = _Sites(rows, lower, upper, sigma)
    for count in range(_GAUSSIAN_ROUNDS):
        sites.match_levels(_LEVEL_STEP if count else 1.0)
    precision, shift = sites.symbol_cavity()
    equalised = np.where(precision > 1e3 * _TINY, shift / precision, 0)
    listed = _k_best(sites.mean, sites.precision, amplitudes)
    if len(amplitudes) ** rows.shape[2] > _LIST_SIZE:  # else the list is complete
        for _ in range(_ROUNDS):
            sites.match_symbols(amplitudes)
            sites.match_levels(_LEVEL_STEP)
    chances = sites.chances(amplitudes)

    decision = chances.argmax(axis=-1)[:, None]
    absent = (listed != decision).any(axis=2).all(axis=1)
    listed[absent, -1] = decision[absent, 0]
    clean = amplitudes[listed] @ rows.mT
    exact = log_interval((lower[:, None] - clean) / sigma, (upper[:, None] - clean) / sigma)
    present = np.abs(rows).max(axis=2)[:, None] > 0
    approximate = np.take_along_axis(chances, listed.mT, axis=2).prod(axis=1)
    moved = approximate.sum(axis=1, keepdims=True) * _softmax(exact.sum(axis=2, where=present))
    chosen = listed[..., None] == np.arange(len(amplitudes))
    return equalised, chances + np.einsum("sc,scka->ska", moved - approximate, chosen)


class _Sites:
    """The Gaussian belief about each sample's x. A site's shift is its mean times its precision."""

    def __init__(self, rows: RealArray, lower: RealArray, upper: RealArray, sigma: float) -> None:
        self._rows, self._lower, self._upper, self._noise = rows, lower, upper, sigma**2
        self._level_precision, self._level_shift = np.zeros((2, *lower.shape))
        self._symbol_shift = np.zeros((len(rows), rows.shape[2]))
        self._symbol_precision = self._symbol_shift + _PRIOR_PRECISION
        self._combine()

    def _combine(self) -> None:
        rows, diagonal = self._rows, np.arange(self._rows.shape[2])
        self.precision = (rows.mT * self._level_precision[:, None]) @ rows
        self.precision[:, diagonal, diagonal] += self._symbol_precision
        self._covariance = np.linalg.inv(self.precision)
        shift = self._symbol_shift + np.matvec(rows.mT, self._level_shift)
        self.mean = np.matvec(self._covariance, shift)

    def match_levels(self, step: float) -> None:
        """Move each level's site towards the moments that it has, given all the other sites."""
        from hil_receiver.estimators.likelihood import interval_moments

        precision, shift = self._level_precision, self._level_shift
        variance = np.vecdot(self._rows @ self._covariance, self._rows)
        inflation = 1 / np.maximum(1 - variance * precision, _TINY)
        centre = (np.matvec(self._rows, self.mean) - variance * shift) * inflation
        variance *= inflation
        spread = np.sqrt(variance + self._noise)
        gradient, curvature = interval_moments(
            (self._lower - centre) / spread, (self._upper - centre) / spread
        )
        remaining = self._noise + variance * (1 - curvature)
        precision += step * (curvature / remaining - precision)
        shift += step * ((gradient * spread + curvature * centre) / remaining - shift)
        self._combine()

    def symbol_cavity(self) -> tuple[RealArray, RealArray]:
        """Return the precision and shift of each x_k without its own site."""
        variance = np.diagonal(self._covariance, axis1=1, axis2=2)
        precision = np.maximum(1 / variance - self._symbol_precision, _TINY)
        return precision, self.mean / variance - self._symbol_shift

    def chances(self, amplitudes: RealArray) -> RealArray:
        """Return the probability of each amplitude, [samples, 2·streams, amplitudes]."""
        precision, shift = self.symbol_cavity()
        return _softmax((shift[..., None] - precision[..., None] * amplitudes / 2) * amplitudes)

    def match_symbols(self, amplitudes: RealArray) -> None:
        """Do as `match_levels` for the constellation."""
        (precision, shift), chances = self.symbol_cavity(), self.chances(amplitudes)
        mean = chances @ amplitudes
        variance = np.maximum(chances @ amplitudes**2 - mean**2, _LEAST_VARIANCE)
        # A factor with several modes can ask for a negative precision. Its mean is still matched.
        wanted = np.maximum(1 / variance - precision, _PRIOR_PRECISION / 4)
        wanted_shift = mean * (wanted + precision) - shift
        self._symbol_precision += _SYMBOL_STEP * (wanted - self._symbol_precision)
        self._symbol_shift += _SYMBOL_STEP * (wanted_shift - self._symbol_shift)
        self._combine()


def _k_best(mean: RealArray, precision: RealArray, amplitudes: RealArray) -> IntArray:
    """Return likely x under a Gaussian, as indices [samples, candidates, 2·streams], best first.

    The search fixes one x_k after another, and keeps the `_LIST_SIZE` cheapest beginnings.
    """
    factor = np.linalg.cholesky(precision)
    samples, unknowns = mean.shape
    listed, costs = np.zeros((samples, 1, 0), np.intp), np.zeros((samples, 1))
    for k in reversed(range(unknowns)):
        fixed = np.matvec(amplitudes[listed] - mean[:, None, k + 1 :], factor[:, k + 1 :, k])
        own = factor[:, k, k, None] * (amplitudes - mean[:, k, None])
        # The last term takes the Gaussian prior out again: all amplitudes are equally likely.
        added = (fixed[..., None] + own[:, None]) ** 2 - _PRIOR_PRECISION * amplitudes**2
        extended = (costs[..., None] + added).reshape(samples, -1)
        kept = np.argsort(extended, axis=1)[:, :_LIST_SIZE]
        costs = np.take_along_axis(extended, kept, axis=1)
        parents, choices = np.divmod(kept[..., None], len(amplitudes))
        listed = np.concatenate([choices, np.take_along_axis(listed, parents, axis=1)], axis=2)
    return listed


def _softmax(scores: RealArray) -> RealArray:
    weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)
