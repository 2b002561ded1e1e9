"""Figures of merit for a channel estimate."""

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.checks import real_number


def best_scale(truth: ComplexArray, estimate: ComplexArray) -> ComplexArray:
    """Return the complex κ that minimises ‖H − κĤ‖, for each channel on the last two axes."""
    power = np.sum(np.abs(estimate) ** 2, axis=(-2, -1))
    return np.sum(estimate.conj() * truth, axis=(-2, -1)) / np.where(power > 0, power, 1)


def nmse(truth: ComplexArray, estimate: ComplexArray) -> RealArray:
    """Return ‖H − κĤ‖²/‖H‖² for each channel on the last two axes, as a ratio.

    Sign bits carry no absolute amplitude, so the best scale κ is not counted as an error.
    """
    error = truth - best_scale(truth, estimate)[..., None, None] * estimate
    return np.sum(np.abs(error) ** 2, axis=(-2, -1)) / np.sum(np.abs(truth) ** 2, axis=(-2, -1))


def nmse_db(truth: ComplexArray, estimate: ComplexArray) -> float:
    """Return the NMSE averaged over channels, then put in dB."""
    return decibels(float(np.mean(nmse(truth, estimate))))


def decibels(ratio: float) -> float:
    """Return a power ratio in dB; zero gives −300."""
    return float(10 * np.log10(max(ratio, 1e-30)))


def normalize(channel: ComplexArray) -> ComplexArray:
    """Return one channel at the nominal norm, ‖H‖_F² = num_rx·num_tx. Zero stays zero."""
    peak = np.abs(channel).max()
    if peak == 0:
        return channel
    scaled = channel / peak  # squares of tiny gains would underflow
    return scaled * np.sqrt(scaled.size / np.vdot(scaled, scaled).real)


def nuclear_norm_percentile(channels: ComplexArray, percentile: float = 90) -> float:
    """Return a β for channels [count, num_rx, num_tx], taken at the nominal norm."""
    norms = [np.linalg.norm(normalize(channel), "nuc") for channel in channels]
    return float(np.percentile(norms, real_number("the percentile", percentile, 0, 100)))
