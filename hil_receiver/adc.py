"""The converters: which interval of I or Q each level stands for."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_receiver.support.array_types import RealArray
from hil_receiver.support.checks import numeric_array, real_number, whole_number
from hil_receiver.support.errors import InputError

MAX_BITS = 7  # the odd levels up to ±127 fit an int8
STEP_RANGE = (1e-9, 1e9)
# The steps with the least squared error for a unit Gaussian, from 1 bit up, and that error
# (Max, 1960).
_GAUSSIAN_STEPS = (1.596, 0.9957, 0.586, 0.3352, 0.1881, 0.1041, 0.0569)
_DISTORTIONS = (0.3634, 0.1188, 0.03744, 0.01154, 0.003495, 0.00104, 0.0003043)


@dataclass(frozen=True)
class Adc:
    """A uniform mid-rise converter in each of I and Q.

    Level l = ±1, ±3, … ±(2^bits − 1) stands for (l − 1)·step/2 ≤ x < (l + 1)·step/2, and the
    outermost two reach to infinity. `step` and `noise_std` share their units, which may be any,
    such as ADC counts. One bit has only the threshold at zero, so its step is always 1.
    """

    bits: int = 1
    step: float = 1.0

    def __post_init__(self) -> None:
        bits = whole_number("the number of bits", self.bits, 1, MAX_BITS)
        step = real_number("the ADC's step", self.step, *STEP_RANGE)
        object.__setattr__(self, "bits", bits)
        object.__setattr__(self, "step", step if bits > 1 else 1.0)

    @classmethod
    def for_rms(cls, bits: int, rms: float) -> Self:
        """Return the converter that best fits Gaussian samples with this RMS in I, noise included.

        At the nominal norm, that RMS is √(1/2 + noise_std²).
        """
        return cls(bits, _GAUSSIAN_STEPS[cls(bits).bits - 1] * rms if bits > 1 else 1.0)

    @property
    def top_level(self) -> int:
        """The largest level, 2^bits − 1. @private"""
        return 2**self.bits - 1

    @property
    def distortion(self) -> float:
        """The share of a Gaussian's power that this many bits turn into noise, at the best step.

        @private
        """
        return _DISTORTIONS[self.bits - 1]

    def quantize(self, samples: ArrayLike) -> NDArray[np.complex64]:
        """Return the level of I plus j times the level of Q, in the shape of `samples`."""
        values = numeric_array("samples", samples, "iufc")
        flat = np.ascontiguousarray(values, np.result_type(values, np.complex64)).reshape(-1)
        parts = flat.view(flat.real.dtype)
        if np.isnan(parts.min(initial=0)):
            raise InputError("samples holds NaN, which has no sign. Replace it, and mask it out.")
        if self.bits == 1:
            levels = (parts >= 0).astype(np.float32)
            levels *= 2
            levels -= 1
        else:
            half = 2 ** (self.bits - 1)
            inside = np.clip(parts, -half * self.step, half * self.step)
            levels = 2 * np.floor(inside / self.step).clip(-half, half - 1).astype(np.float32) + 1
        return levels.view(np.complex64).reshape(values.shape)

    def intervals(self, levels: RealArray) -> tuple[RealArray, RealArray]:
        """Return the lower and upper ends of real levels, in float64."""
        values = np.asarray(levels, float)
        return (
            np.where(values > -self.top_level, (values - 1) * (self.step / 2), -np.inf),
            np.where(values < self.top_level, (values + 1) * (self.step / 2), np.inf),
        )


ONE_BIT = Adc()
