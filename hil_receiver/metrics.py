"""Figures of merit for a channel estimate."""

import math
from collections.abc import Iterable

import numpy as np

from hil_receiver.adc import Adc
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.checks import real_number
from hil_receiver.support.errors import InputError


def best_scale(truth: ComplexArray, estimate: ComplexArray, wideband: bool = False) -> ComplexArray:
    """Return the complex κ that minimises ‖H − κĤ‖, for each channel on the last two axes.

    With `wideband`, here and below, the last three axes are one channel, with one κ for all taps.
    """
    if wideband:
        truth, estimate = _taps_as_rows(truth), _taps_as_rows(estimate)
    power = np.sum(np.abs(estimate) ** 2, axis=(-2, -1))
    return np.sum(estimate.conj() * truth, axis=(-2, -1)) / np.where(power > 0, power, 1)


def nmse(truth: ComplexArray, estimate: ComplexArray, wideband: bool = False) -> RealArray:
    """Return ‖H − κĤ‖²/‖H‖² for each channel on the last two axes, as a ratio.

    Sign bits carry no absolute amplitude, so the best scale κ is not counted as an error.
    """
    truth, estimate = np.broadcast_arrays(truth, estimate)
    counts = truth.shape[: -3 if wideband else -2]
    ratios = [channel_nmse(truth[index], estimate[index]) for index in np.ndindex(counts)]
    return np.reshape(ratios, counts)[()]


def channel_nmse(truth: ComplexArray, estimate: ComplexArray) -> float:
    """Return `nmse` of one channel of any shape, or NaN if `truth` is zero. @private"""
    energy, power = float(np.vdot(truth, truth).real), float(np.vdot(estimate, estimate).real)
    error = truth - complex(np.vdot(estimate, truth)) / (power or 1.0) * estimate
    return float(np.vdot(error, error).real) / (energy or math.nan)


def nmse_db(truth: ComplexArray, estimate: ComplexArray, wideband: bool = False) -> float:
    """Return the NMSE averaged over channels, then put in dB."""
    return decibels(float(np.mean(nmse(truth, estimate, wideband))))


def decibels(ratio: float) -> float:
    """Return a power ratio in dB; zero gives −300."""
    return 10 * math.log10(max(ratio, 1e-30))


def normalize(channel: ComplexArray, wideband: bool = False) -> ComplexArray:
    """Return one channel at the nominal norm, Σ_tap ‖H[tap]‖_F² = num_rx·num_tx, or zero."""
    peak = np.abs(channel).max()
    if peak == 0:
        return channel
    scaled = channel / peak  # squares of tiny gains would underflow
    entries = scaled.shape[-2] * scaled.shape[-1] if wideband else scaled.size
    return scaled * np.sqrt(entries / np.vdot(scaled, scaled).real)


def nuclear_norm_percentile(channels: Iterable[ComplexArray], percentile: float = 90) -> float:
    """Return the β whose ball holds this share of the channels, each at the nominal norm.

    A channel with taps counts as its pseudo-channel does: the taps side by side, at unit mean gain.
    """
    percentile = real_number("the percentile", percentile, 0, 100)
    matrices = (np.asarray(channel, complex) for channel in channels)
    matrices = (np.hstack(list(m)) if m.ndim == 3 else m for m in matrices)
    norms = [
        float(np.linalg.norm(normalize(m), "nuc")) if m.ndim == 2 else np.nan for m in matrices
    ]
    if not norms or np.isnan(norms).any():
        raise InputError("channels must be finite, of shape [count, num_rx, num_tx].")
    return float(np.percentile(norms, percentile))


def achievable_rate(
    truth: ComplexArray, estimate: ComplexArray, snr_db: float, bits: int = 1
) -> float:
    """Return Mo, Schniter and Heath's lower bound on one channel's rate, in bit/s/Hz.

    Both ends use the singular vectors of the estimate, with water-filling. The receiver's ADCs have
    `bits`, and their errors are taken to be independent. `truth` is at the nominal norm.

    Here `snr_db` is the total power over the noise in I and Q together, 1/(2σ²). That is 3.01 dB
    less than the `snr_db` of a run or a sweep, which is 1/σ².
    """
    u, values, vh = np.linalg.svd(normalize(estimate), full_matrices=False)
    powers = _water_fill(values**2, 10 ** (snr_db / 10))
    streams = truth @ (vh.conj().T * np.sqrt(powers))
    distortion = Adc(bits).distortion
    kept = 1 - distortion
    noise = kept * (1 + distortion * np.sum(np.abs(streams) ** 2, axis=1))
    coupling = np.abs(kept * (u.conj().T @ streams)) ** 2
    wanted = np.diag(coupling)
    unwanted = noise @ np.abs(u) ** 2 + coupling.sum(axis=1) - wanted
    return float(np.sum(np.log2(1 + wanted / unwanted)))


def beamforming_loss_db(truth: ComplexArray, estimate: ComplexArray) -> float:
    """Return the gain lost by steering with the estimate's best beams, averaged, in dB (≥ 0)."""
    u, _, vh = np.linalg.svd(estimate, full_matrices=False)
    gain = np.einsum("...i,...ij,...j", u[..., :, 0].conj(), truth, vh[..., 0, :].conj())
    best = np.linalg.norm(truth, 2, axis=(-2, -1))
    return max(0.0, -decibels(float(np.mean(np.abs(gain / best) ** 2))))


def peak_to_average_db(pseudo_channel: ComplexArray) -> float:
    """Return max|G| / mean|G|, averaged over channels, then put in dB as an amplitude."""
    magnitude = np.abs(pseudo_channel)
    ratio = magnitude.max(axis=(-2, -1)) / magnitude.mean(axis=(-2, -1))
    return 2 * decibels(float(np.mean(ratio)))


def _taps_as_rows(channels: ComplexArray) -> ComplexArray:
    return channels.reshape(*channels.shape[:-3], -1, channels.shape[-1])


def _water_fill(gains: RealArray, total: float) -> RealArray:
    """Share `total` among streams whose gains fall."""
    floors = 1 / np.maximum(gains, 1e-30)
    level = np.min((total + np.cumsum(floors)) / np.arange(1, len(gains) + 1))
    return np.maximum(level - floors, 0)
