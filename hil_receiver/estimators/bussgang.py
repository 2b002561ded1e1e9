"""The Bussgang linear MMSE estimator, for a channel of independent CN(0, 1) entries.

S is unitary, so the entries of G are independent too, and each needs only its own B measurements.
"""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation

# With more blocks than this, their covariance is too costly to invert, and the quantisation errors
# count as white. For evenly spaced offsets, that changes the estimate's scale only.
_MOST_EXACT_BLOCKS = 32
_CHUNK = 1024  # entries solved at once, which bounds the memory


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Return the linear function of the signs with the least mean squared error."""
    assert observation.noise_std is not None
    correlation = 1 / (1 + 2 * max(observation.noise_std, 0.01) ** 2)
    gain = math.sqrt(2 / math.pi * correlation)
    phasors = observation.phasors().reshape(observation.training.num_blocks, -1).T
    if phasors.shape[1] > _MOST_EXACT_BLOCKS:
        counts = np.count_nonzero(phasors, axis=1)
        g = gain * phasors.conj().sum(axis=1) / (1 + (counts - 1) * gain**2)
    else:
        chunks = np.split(phasors, range(_CHUNK, len(phasors), _CHUNK))
        g = gain * np.concatenate([_whitened_sum(chunk, correlation) for chunk in chunks])
    # A phasor stands for the sign (1 + j)/√2, turned back.
    g = g.reshape(observation.shape) * np.exp(0.25j * np.pi)
    return Estimate(observation.training.to_channel(g))


def _whitened_sum(phasors: ComplexArray, correlation: float) -> ComplexArray:
    """Return wᴴ·C⁻¹·1 for each row w of [entries, blocks], with C from the arcsine law."""
    products = correlation * phasors[:, :, None] * phasors[:, None, :].conj()
    covariance = 2 / np.pi * (np.arcsin(products.real) + 1j * np.arcsin(products.imag))
    diagonal = np.arange(phasors.shape[1])
    covariance[:, diagonal, diagonal] = 1
    return np.linalg.solve(covariance, phasors[:, :, None])[:, :, 0].conj().sum(axis=1)
