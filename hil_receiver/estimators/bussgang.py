"""The Bussgang linear MMSE estimator, for a channel of independent Gaussian entries.

    Ĥ = C_Hy · C_yy⁻¹ · (y − E y)

A converter's output is a multiple of its Gaussian input plus an uncorrelated distortion (Bussgang,
1952), which gives C_Hy. For signs, the arcsine law gives C_yy exactly. With more bits, with
thresholds, or with too many measurements to invert C_yy, the distortion counts as white.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from hil_receiver.adc import Adc
from hil_receiver.estimators.measurement import Measurement
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.scale import channel_scale, pilot_amplitude, silent_columns
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation, Sigma
from hil_receiver.support.array_types import ComplexArray, RealArray

# The most correlated measurements for the arcsine law: of one entry of G, and of one antenna. For
# evenly spaced offsets, a white distortion changes only the estimate's scale.
_MOST_BLOCKS, _MOST_PILOTS = 32, 128
_CHUNK = 2**20  # covariances held at once
_MOST_CG_STEPS = 300  # bounds the time for pilots that are nearly of deficient rank
_LEAST_DISTORTION = 1e-6  # rounding swamps any less
_LEAST_NOISE = 0.01  # of the signal's RMS; it keeps the covariance of repeated pilots invertible


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Return the linear function of the levels with the least mean squared error."""
    scale, training = channel_scale(observation), observation.training
    measurement = Measurement(observation, scale)
    amplitude = scale * pilot_amplitude(training) * math.sqrt(observation.power)
    floor = _LEAST_NOISE * amplitude / observation.adc.top_level
    noise = 2 * np.maximum(observation.noise_stds(), floor) ** 2
    if measurement.separable:
        affordable = training.num_blocks <= _MOST_BLOCKS
    else:
        sent = int(np.count_nonzero(~silent_columns(training)))
        affordable = training.num_blocks * sent <= _MOST_PILOTS
    plain_signs = observation.adc.bits == 1 and observation.thresholds is None
    estimator = _by_arcsine_law if affordable and plain_signs else _by_white_distortion
    return Estimate(measurement.with_gains(estimator(observation, measurement, noise)))


def _by_arcsine_law(
    observation: Observation, measurement: Measurement, noise: Sigma
) -> ComplexArray:
    """Return H from signs. With phasors w, each measurement w·g + n reads (1 + j)/√2."""
    training, variances = observation.training, measurement.variances()
    scaled = observation.phasors() / np.sqrt(variances + noise)
    used = ~silent_columns(training)
    scaled = scaled if used.all() else scaled[:, :, used]
    blocks, rows, columns = scaled.shape
    if measurement.separable:  # entries of G are independent, so each needs only its own signs
        groups = scaled.reshape(blocks, -1).T
        powers, shape = variances.ravel(), np.ones((1, 1), complex)
    else:
        groups = scaled.transpose(1, 0, 2).reshape(rows, -1)
        sent = np.tile(measurement.tx_gains[:, None] * training.block[:, used], blocks)
        powers, shape = np.abs(measurement.rx_gains) ** 2 / training.num_taps, sent.T @ sent.conj()

    solved = np.empty(groups.shape, complex)
    diagonal, count = np.arange(groups.shape[1]), max(_CHUNK // groups.shape[1] ** 2, 1)
    for start in range(0, len(groups), count):
        w, power = groups[start : start + count], powers[start : start + count, None]
        correlation = (power * w)[:, :, None] * w[:, None, :].conj() * shape
        covariance = 2 / np.pi * (np.arcsin(correlation.real) + 1j * np.arcsin(correlation.imag))
        covariance[:, diagonal, diagonal] = 1
        whitened = np.linalg.solve(covariance, (w != 0)[:, :, None].astype(complex))
        solved[start : start + count] = w.conj() * whitened[:, :, 0]
    if not measurement.separable:
        solved = solved.reshape(rows, blocks, columns).swapaxes(1, 2)
    sums = np.zeros(variances.shape, complex)
    sums[:, used] = solved.sum(axis=-1).reshape(rows, columns)
    return measurement.adjoint(sums) * ((1 + 1j) / math.sqrt(math.pi) / training.num_taps)


def _by_white_distortion(
    observation: Observation, measurement: Measurement, noise: Sigma
) -> ComplexArray:
    """Return H from levels, as from samples that have some more noise."""
    taps, variances = observation.training.num_taps, measurement.variances()
    phasors, rms = observation.phasors(), np.sqrt((variances + noise) / 2)[..., None]
    rms = rms[:1, :1] if rms.min() == rms.max() else rms  # as is usual, and far quicker
    lower = observation.intervals()[0]
    shifts: Any = 0.0
    if observation.thresholds is not None:
        moved, lower = lower, observation.replace(thresholds=None).intervals()[0]
        shifts = moved - lower
    mean, gain, distortion = _linearised(observation.adc, rms, shifts)
    weights = gain / (gain**2 * np.asarray(noise)[..., None] + 2 * distortion)
    levels = weights * (2 * lower / observation.adc.step + 1 - mean)
    shift = (phasors.conj() * levels.view(complex)[..., 0]).sum(axis=0)
    # Unlike thresholds give I and Q unlike weights, and then g* enters as well as g.
    parts = np.broadcast_to(weights * gain, lower.shape)
    precision = ((parts[..., 0] + parts[..., 1]) / 2 * (phasors != 0)).sum(axis=0)
    imbalance: Any = 0.0
    if observation.thresholds is not None:
        imbalance = ((parts[..., 0] - parts[..., 1]) / 2 * phasors.conj() ** 2).sum(axis=0)
    if measurement.separable:
        direct, crossed = 1 + precision * variances, imbalance * variances
        solved = (direct * shift - crossed * shift.conj()) / (direct**2 - np.abs(crossed) ** 2)
        return measurement.adjoint(solved) / taps

    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    def normal_equations(flat: RealArray) -> RealArray:
        channel = np.ascontiguousarray(flat).view(complex).reshape(measurement.shape)
        g = measurement.apply(channel)
        product = taps * channel + measurement.adjoint(precision * g + imbalance * g.conj())
        return product.ravel().view(float)

    matched = measurement.adjoint(shift).ravel().view(float)
    system = LinearOperator((len(matched),) * 2, normal_equations, dtype=float)
    found = cg(system, matched, rtol=1e-7, maxiter=_MOST_CG_STEPS)[0]
    return found.view(complex).reshape(measurement.shape)


def _linearised(
    adc: Adc, rms: RealArray, shifts: RealArray | float
) -> tuple[RealArray, RealArray, RealArray]:
    """Return the levels' mean, their gain, and the power of their distortion.

    The input is a real Gaussian, and every threshold of the converter is moved by `shifts`.
    """
    mean, densities, power = np.zeros((3, *np.broadcast_shapes(rms.shape, np.shape(shifts))))
    half = 2 ** (adc.bits - 1)
    for k in range(1 - half, half):  # at threshold k, the level rises from 2k − 1 to 2k + 1
        threshold = (k * adc.step + shifts) / rms
        beyond = ndtr(-threshold if k >= 0 else threshold)
        mean += 2 * beyond if k >= 0 else -2 * beyond
        power += 8 * abs(k) * beyond
        densities += np.exp(-(threshold**2) / 2)
    mean -= 1
    gain = math.sqrt(2 / math.pi) * densities
    # Far beyond every threshold a level is certain, and has neither gain nor distortion.
    return mean, gain / rms, np.maximum(1 + power - mean**2 - gain**2, _LEAST_DISTORTION)
