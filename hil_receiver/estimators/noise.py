"""The noise level from the bits alone, for a channel at the nominal norm.

Two measurements of one entry of G agree more often the weaker the noise is. How often depends a
little on how the entries' magnitudes spread. They are taken to be Rician, between the constant
magnitude of one path and the Rayleigh spread of many.
"""

import functools
import math

import numpy as np

from hil_receiver.arrays import BoolArray, ComplexArray, RealArray
from hil_receiver.observation import Observation

NOISE_STD_LIMITS = (0.05, 10.0)  # 26 and −20 dB; beyond, the bits hardly change
_SIGMAS = np.geomspace(*NOISE_STD_LIMITS[::-1], 48)
_STEADY_SHARE = 0.8  # of an entry's power
_FEWEST_PAIRS = 4


def estimate_noise_std(observation: Observation) -> float:
    """Return σ in each of I and Q. Where the bits hold no evidence, it is 1."""
    phasors = observation.phasors()
    counts = np.count_nonzero(phasors, axis=0)
    sums = phasors.sum(axis=0)
    ordered_pairs = np.sum(counts * (counts - 1))
    expected, ripple = _expected_agreement()
    agreement: float | None
    if ordered_pairs >= 2 * _FEWEST_PAIRS:
        agreement = (np.vdot(sums, sums).real - counts.sum()) / ordered_pairs
        # Evenly spaced offsets make the blocks' rounding errors cancel.
        expected = expected - ripple / (len(phasors) - 1)
    else:
        agreement = _rank_one_agreement(sums / np.maximum(counts, 1), counts > 0)
    if agreement is None:
        return 1.0
    return float(np.interp(agreement, np.maximum.accumulate(expected), _SIGMAS))


@functools.cache
def _expected_agreement() -> tuple[RealArray, RealArray]:
    """Return, for each σ, the power of a phasor's mean that follows g's phase, and the rest."""
    levels = np.linspace(0, 8, 81)[:, None]  # |g|/σ
    angles = (np.arange(16) + 0.5) * np.pi / 32
    in_phase = np.vectorize(math.erf)(levels * np.cos(angles) / math.sqrt(2))
    following = 2 * np.mean(in_phase * np.cos(angles), axis=1) ** 2
    rest = np.mean(in_phase**2, axis=1) - following

    magnitudes = (np.arange(60) + 0.5) / 20
    steady, scattered = math.sqrt(_STEADY_SHARE), 1 - _STEADY_SHARE
    density = magnitudes * np.exp(-(magnitudes**2) / scattered)
    density *= np.i0(2 * magnitudes * steady / scattered)
    first, second = (
        np.interp(magnitudes / _SIGMAS[:, None], levels[:, 0], power) @ density / density.sum()
        for power in (following, rest)
    )
    return first, second


def _rank_one_agreement(phasors: ComplexArray, present: BoolArray) -> float | None:
    """Return the agreement that a single block implies, if the channel's rank is near one.

    Round a rectangle of entries, the phases of a rank-one matrix cancel, and the mean product of
    the four phasors is the agreement squared. A higher rank is taken for more noise.
    """
    closed, count = _rectangles(phasors), _rectangles(present.astype(complex))
    if count < 1:
        return None
    return math.sqrt(max(closed / count, 1 / math.sqrt(count)))


def _rectangles(matrix: ComplexArray) -> float:
    """Return Σ x[i,j]·x[k,j]*·x[k,l]·x[i,l]* over i ≠ k and j ≠ l."""
    power, gram = np.abs(matrix) ** 2, matrix @ matrix.conj().T
    degenerate = np.sum(power.sum(axis=0) ** 2) + np.sum(power.sum(axis=1) ** 2) - np.sum(power**2)
    return float(np.vdot(gram, gram).real - degenerate)
