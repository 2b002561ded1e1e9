"""The noise level from the bits alone, for a channel at the nominal norm.

Two measurements of one entry of G agree more often the weaker the noise is. For a Gaussian entry of
unit power, the arcsine law gives their phasors the mean product

    (2/π)·[cos Δ·asin(ρ·cos Δ) + sin Δ·asin(ρ·sin Δ)],   ρ = 1/(1 + 2σ²),

where Δ is the known turn between them.
"""

import numpy as np

from hil_receiver.arrays import BoolArray, ComplexArray
from hil_receiver.observation import Observation

_SIGMAS = np.geomspace(10, 0.05, 48)  # −20 to 26 dB; beyond, the bits hardly change
_TURNS = (np.arange(16) + 0.5) * np.pi / 32  # the offsets spread Δ evenly over a quarter turn
_AGREEMENTS = (4 / np.pi) * np.mean(
    np.cos(_TURNS) * np.arcsin(np.cos(_TURNS) / (1 + 2 * _SIGMAS[:, None] ** 2)), axis=1
)
_FEWEST_PAIRS = 4


def estimate_noise_std(observation: Observation) -> float:
    """Return σ in each of I and Q, from 0.05 to 10."""
    phasors = observation.phasors()
    counts = np.count_nonzero(phasors, axis=0)
    sums = phasors.sum(axis=0)
    pairs = np.sum(counts * (counts - 1))
    if pairs >= 2 * _FEWEST_PAIRS:
        agreement = (np.vdot(sums, sums).real - counts.sum()) / pairs
    else:
        agreement = _rank_one_agreement(sums / np.maximum(counts, 1), counts > 0)
    return float(np.interp(agreement, _AGREEMENTS, _SIGMAS))


def _rank_one_agreement(phasors: ComplexArray, present: BoolArray) -> float:
    """Return the agreement that one block implies if the channel's rank is near one.

    Round a rectangle of entries, the phases of a rank-one matrix cancel, and the mean product of
    the four phasors is the agreement squared. A higher rank is taken for more noise.
    """
    closed, count = (_rectangles(matrix) for matrix in (phasors, present.astype(complex)))
    if count < 1:
        return float(np.interp(1.0, _SIGMAS[::-1], _AGREEMENTS[::-1]))  # no evidence: 0 dB
    return float(np.sqrt(max(closed / count, 1 / np.sqrt(count))))


def _rectangles(matrix: ComplexArray) -> float:
    """Return Σ x[i,j]·x[k,j]*·x[k,l]·x[i,l]* over i ≠ k and j ≠ l."""
    power, gram = np.abs(matrix) ** 2, matrix @ matrix.conj().T
    degenerate = np.sum(power.sum(axis=0) ** 2) + np.sum(power.sum(axis=1) ** 2) - np.sum(power**2)
    return float(np.vdot(gram, gram).real - degenerate)
