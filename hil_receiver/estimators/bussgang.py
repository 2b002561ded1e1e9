"""The Bussgang linear MMSE estimator, for a channel of independent Gaussian entries.

    Ĥ = C_Hy · C_yy⁻¹ · y

A converter's output is a multiple of its Gaussian input plus an uncorrelated distortion (Bussgang,
1952), which gives C_Hy. For signs, the arcsine law gives C_yy exactly. With more bits, or with too
many measurements to invert their covariance, the distortion counts as white.
"""

import math

import numpy as np
from scipy.special import ndtr

from hil_receiver.adc import Adc
from hil_receiver.estimators.measurement import Measurement
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray

# The most correlated measurements for the arcsine law: of one entry of G, and of one antenna. For
# evenly spaced offsets, a white distortion changes only the estimate's scale.
_MOST_BLOCKS, _MOST_PILOTS = 32, 128
_CHUNK = 2**20  # covariances held at once
_MOST_CG_STEPS = 300


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Return the linear function of the levels with the least mean squared error."""
    assert observation.noise_std is not None
    measurement, training = Measurement(observation), observation.training
    # The floor keeps the covariance of repeated pilots invertible.
    floor = 0.01 * math.sqrt(observation.power) / observation.adc.top_level
    noise = 2 * max(observation.noise_std, floor) ** 2
    if measurement.separable:
        affordable = training.num_blocks <= _MOST_BLOCKS
    else:
        affordable = training.num_blocks * training.num_columns <= _MOST_PILOTS
    estimator = (
        _by_arcsine_law if affordable and observation.adc.bits == 1 else _by_white_distortion
    )
    return Estimate(measurement.with_gains(estimator(observation, measurement, noise)))


def _by_arcsine_law(
    observation: Observation, measurement: Measurement, noise: float
) -> ComplexArray:
    """Return H from signs. With phasors w, each measurement w·g + n reads (1 + j)/√2."""
    training, variances = observation.training, measurement.variances()
    scaled = observation.phasors() / np.sqrt(variances + noise)
    blocks, rows, columns = scaled.shape
    if measurement.separable:  # entries of G are independent, so each needs only its own signs
        groups = scaled.reshape(blocks, -1).T
        powers, shape = variances.ravel(), np.ones((1, 1), complex)
    else:
        groups = scaled.transpose(1, 0, 2).reshape(rows, -1)
        sent = np.tile(measurement.tx_gains[:, None] * training.block, blocks)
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
    sums = solved.sum(axis=-1).reshape(rows, columns)
    return measurement.adjoint(sums) * ((1 + 1j) / math.sqrt(math.pi) / training.num_taps)


def _by_white_distortion(
    observation: Observation, measurement: Measurement, noise: float
) -> ComplexArray:
    """Return H from levels, as from samples that have some more noise."""
    adc, taps, variances = observation.adc, observation.training.num_taps, measurement.variances()
    gain, distortion = _linearised(adc, np.sqrt((variances + noise) / 2))
    phasors = observation.phasors()
    levels = (2 * observation.intervals()[0] / adc.step + 1).view(complex)[..., 0]
    weights = gain / (gain**2 * noise + 2 * distortion)
    shift = weights * (phasors.conj() * levels).sum(axis=0)
    precision = weights * gain * np.count_nonzero(phasors, axis=0)
    if measurement.separable:
        return measurement.adjoint(shift / (1 + precision * variances)) / taps

    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    def normal_equations(flat: ComplexArray) -> ComplexArray:
        channel = flat.reshape(measurement.shape)
        return (
            taps * channel + measurement.adjoint(precision * measurement.apply(channel))
        ).ravel()

    matched = measurement.adjoint(shift).ravel()
    system = LinearOperator((len(matched),) * 2, normal_equations, dtype=complex)
    return cg(system, matched, rtol=1e-7, maxiter=_MOST_CG_STEPS)[0].reshape(measurement.shape)


def _linearised(adc: Adc, rms: RealArray) -> tuple[RealArray, RealArray]:
    """Return the levels' gain, and the power of their distortion, for a real Gaussian input."""
    densities, power = np.ones(rms.shape), np.ones(rms.shape)
    for k in range(1, 2 ** (adc.bits - 1)):  # at threshold k, the level rises from 2k − 1 to 2k + 1
        threshold = k * adc.step / rms
        densities += 2 * np.exp(-(threshold**2) / 2)
        power += 16 * k * ndtr(-threshold)
    gain = math.sqrt(2 / math.pi) * densities
    return gain / rms, power - gain**2
