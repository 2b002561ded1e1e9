"""What real links do to samples. The twin and the emulated radios share these."""

import numpy as np

from hil_receiver.link.operating_point import ADC_COUNTS
from hil_receiver.support.array_types import ComplexArray, RealArray

_INTERPOLATION_ERROR = 2e-3  # at a quarter of the sample rate


def sample_cyclic(period: ComplexArray, times: RealArray) -> ComplexArray:
    """Return a band-limited repeating waveform [chains, n] at any times, in its own samples.

    The fraction of a sample that the times share is an exact delay in the frequency domain. What
    is left, as when a clock drifts, is a Taylor series around the nearest sample.
    """
    shared = times[0] % 1
    nearest = np.rint(times - shared)
    rest = (times - shared - nearest).astype(np.float32)
    at = nearest.astype(np.int64) % period.shape[1]
    reach = np.pi / 2 * float(np.abs(rest).max())
    if shared == 0 and reach < _INTERPOLATION_ERROR:
        return period.take(at, axis=1)
    radians = (2 * np.pi * np.fft.fftfreq(period.shape[1])).astype(np.float32)
    spectrum = np.fft.fft(period, norm="ortho") * phasors(radians * float(shared))
    terms, error = [np.fft.ifft(spectrum, norm="ortho")], reach
    while error > _INTERPOLATION_ERROR:
        spectrum *= radians * (1j / len(terms))
        terms.append(np.fft.ifft(spectrum, norm="ortho"))
        error *= reach / len(terms)
    total = terms.pop().take(at, axis=1)
    for term in reversed(terms):
        total *= rest
        total += term.take(at, axis=1)
    return total


def oscillator(
    times: RealArray, offset: float, linewidth: float, rng: np.random.Generator
) -> ComplexArray:
    """Return exp(jφ) for a carrier `offset` and a Lorentzian `linewidth`, in cycles per sample."""
    cycles = offset * times
    if linewidth:
        cycles += np.cumsum(rng.standard_normal(len(times))) * np.sqrt(linewidth / (2 * np.pi))
    return phasors((2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32))


def iq_imbalance(samples: ComplexArray, gain_db: float, phase_deg: float) -> ComplexArray:
    """Return the samples from a mixer whose Q arm is `gain_db` stronger and `phase_deg` late."""
    gain, phase = 10 ** (gain_db / 20), np.radians(phase_deg)
    skewed = samples.copy()
    skewed.imag *= float(gain * np.cos(phase))
    skewed.imag += float(gain * np.sin(phase)) * samples.real
    return skewed


def chain_responses(
    count: int, gain_db: float, phase_deg: float, rng: np.random.Generator
) -> ComplexArray:
    """Return complex gains, uniform within ±gain_db and ±phase_deg."""
    gains, phases = rng.uniform(-1, 1, (2, count))
    return 10 ** (gains * gain_db / 20) * np.exp(1j * np.radians(phases * phase_deg))


def digitize(samples: ComplexArray, counts: int = ADC_COUNTS) -> RealArray:
    """Return I and Q side by side as whole numbers from −counts to counts − 1. Full scale is ±1."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32) * counts
    return np.clip(np.rint(parts, out=parts), -counts, counts - 1, out=parts)


def phasors(radians: RealArray) -> ComplexArray:
    """Return exp(j·radians). Float32 cos and sin are vectorised, and a complex exp is not."""
    values = np.empty(radians.shape, np.result_type(radians, np.complex64))
    values.real, values.imag = np.cos(radians), np.sin(radians)
    return values
