"""The operating point: what the samples say about level and noise, and the dither that sets SNR."""

import functools
import hashlib
import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from hil_receiver.metrics import decibels
from hil_receiver.observation import NOISE_STD_RANGE
from hil_receiver.support.array_types import ComplexArray, RealArray

ADC_BITS = 12
ADC_COUNTS = 2 ** (ADC_BITS - 1)  # full scale
CLIP_LEVEL = (ADC_COUNTS - 1) / ADC_COUNTS
_SPECTRUM_BINS = 128
_SPECTRUM_SEGMENTS = 64


@dataclass(frozen=True)
class Level:
    """A received pilot's RMS amplitude in the samples' units, and the paper's σ, if known."""

    amplitude: float
    noise_std: float | None

    @classmethod
    def measured(cls, amplitude: float, noise_power: float) -> "Level":
        return cls(amplitude, min(math.sqrt(noise_power / 2) / amplitude, NOISE_STD_RANGE[1]))

    @classmethod
    def of_pilots(cls, pilots: ComplexArray, noise_power: float | None) -> "Level":
        """Measure the level of an unknown channel from its pilots' power."""
        noise = noise_power or 0.0
        amplitude = math.sqrt(max(mean_power(pilots) - noise, 0.01 * noise, 1e-36))
        return cls(amplitude, None) if noise_power is None else cls.measured(amplitude, noise)

    @property
    def noise_power(self) -> float | None:
        """In I and Q together, in the samples' units."""
        return None if self.noise_std is None else 2 * (self.amplitude * self.noise_std) ** 2

    @property
    def snr_db(self) -> float | None:
        return None if self.noise_std is None else min(0.0 - decibels(self.noise_std**2), 200.0)

    def dithered(self, samples: ComplexArray, noise_std: float, key: str) -> ComplexArray:
        """Return `samples` with the noise that they lack for the paper's σ to be `noise_std`.

        Each draw is one of 2¹⁶ equally likely quantiles of a Gaussian, which is several times as
        fast as sampling it. `key` seeds them.
        """
        from hil_receiver.link.kernels import add_noise

        lacking = self.amplitude * math.sqrt(max(noise_std**2 - (self.noise_std or 0.0) ** 2, 0.0))
        noisy = np.array(samples, np.complex64, order="C")
        seed = np.uint64(int.from_bytes(hashlib.shake_128(key.encode()).digest(8)))
        with np.errstate(over="ignore"):  # the generator wraps round, and uncompiled would warn
            add_noise(
                noisy.view(np.float32).ravel(), seed, _gaussian_quantiles(), np.float32(lacking)
            )
        return noisy


@functools.cache
def _gaussian_quantiles() -> RealArray:
    lower = np.array(list(map(NormalDist().inv_cdf, (np.arange(2**15) + 0.5) / 2**16)), np.float32)
    return np.concatenate([lower, -lower])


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


def power_spectrum(samples: ComplexArray) -> RealArray:
    """Return Welch's spectrum of [chains, n] in dB against its peak, from −½ the sample rate up."""
    length = min(_SPECTRUM_BINS, samples.shape[1])
    segments = samples[:, : samples.shape[1] // length * length].reshape(-1, length)
    segments = segments[:: -(-len(segments) // _SPECTRUM_SEGMENTS)]
    window = np.hanning(length + 2)[1:-1]
    power = np.fft.fftshift((np.abs(np.fft.fft(segments * window)) ** 2).sum(axis=0))
    return (10 * np.log10(np.maximum(power / (power.max() or 1.0), 1e-12))).astype(np.float32)
