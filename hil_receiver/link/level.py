"""The operating point: what the samples say about level and noise, and the dither that sets SNR."""

import math
from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.metrics import decibels
from hil_receiver.observation import NOISE_STD_RANGE

ADC_COUNTS = 2048  # full scale of a 12-bit converter
CLIP_LEVEL = (ADC_COUNTS - 1) / ADC_COUNTS


@dataclass(frozen=True)
class Level:
    """A received pilot's RMS amplitude, and the link's noise in each of I and Q, in one unit."""

    amplitude: float
    noise: float

    @classmethod
    def of_pilots(cls, pilots: ComplexArray, noise_power: float) -> "Level":
        """Measure the level of an unknown channel from its pilots' power."""
        signal = max(mean_power(pilots) - noise_power, 0.01 * noise_power, 1e-36)
        return cls(math.sqrt(signal), math.sqrt(noise_power / 2))

    @property
    def noise_std(self) -> float:
        """The paper's σ."""
        return min(self.noise / self.amplitude, NOISE_STD_RANGE[1])

    @property
    def snr_db(self) -> float:
        return min(0.0 - decibels(self.noise_std**2), 200.0)

    def dithered(
        self, samples: ComplexArray, noise_std: float, rng: np.random.Generator
    ) -> ComplexArray:
        """Return `samples` with the noise that they lack for the paper's σ to be `noise_std`."""
        lacking = max((self.amplitude * noise_std) ** 2 - self.noise**2, 0.0)
        noisy = complex_noise(rng, samples.shape, math.sqrt(lacking))
        noisy += samples
        return noisy


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], std: float) -> ComplexArray:
    """Return complex64 Gaussian noise with `std` in each of I and Q."""
    parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32)
    parts *= std
    return parts.view(np.complex64)


def mean_power(samples: ComplexArray) -> float:
    return float(np.vdot(samples, samples).real) / samples.size


def peak(samples: ComplexArray) -> float:
    """Return the largest magnitude of any I or Q."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    return float(max(parts.max(), -parts.min()))


def is_one_bit(samples: ComplexArray) -> bool:
    """Whether the samples came from comparators: I and Q all have one magnitude, or are gaps."""
    first = samples.flat[samples.size // 2]
    if abs(first.real) != abs(first.imag):
        return False
    parts = np.abs(np.ascontiguousarray(samples).view(samples.real.dtype))
    top = parts.max()
    return bool(top > 0 and ((parts == top) | (parts == 0)).all())
