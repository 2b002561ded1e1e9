"""The noise level from the levels alone.

Measurements of one entry of G agree more often the weaker the noise is. For signs, that gives σ
against the nominal norm. It depends a little on how the entries' magnitudes spread: they are taken
to be Rician, between the constant magnitude of one path and the Rayleigh spread of many. More bits
measure the amplitude too, and then σ is what the pilots leave unexplained, less the rounding.
"""

import functools
import math

import numpy as np

from hil_receiver.adc import Adc
from hil_receiver.estimators.schedule import Schedule, folded, schedule_of
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import BoolArray, ComplexArray, RealArray

NOISE_STD_LIMITS = (0.05, 10.0)  # 26 and −20 dB; beyond, the signs hardly change
LEAST_AMPLITUDE_BITS = 0.2  # levels that hold less count as signs, which give only H/σ
_SIGMAS = np.geomspace(*NOISE_STD_LIMITS[::-1], 48)
_STEADY_SHARE = 0.8  # of an entry's power
_FEWEST_PAIRS = 4
_erf = np.vectorize(math.erf)


def estimate_noise_std(observation: Observation) -> float:
    """Return σ in each of I and Q. Where signs hold no evidence, it is that of 0 dB."""
    schedule = schedule_of(observation.training)
    turns, weights = folded(observation, schedule)
    phasors, power = (
        weights / np.maximum(np.abs(weights), 1e-300),
        observation.power * schedule.power,
    )
    if not phasors.any():  # only silent pilots were heard
        return math.sqrt(power)
    if observation.amplitude_bits() > LEAST_AMPLITUDE_BITS:
        samples = observation.levels * (observation.adc.step / 2)
        if observation.thresholds is not None:
            samples = samples + observation.thresholds.reshape(len(samples), -1)
        values = phasors.conj() * turns * schedule.gather(samples)
        return _from_levels(values, observation.adc, schedule, power)
    expected, ripple = _expected_agreement()
    agreement, counts = _coherent_power(schedule, phasors.conj()), np.count_nonzero(phasors, axis=0)
    if agreement is None:
        agreement = _rank_one_agreement(phasors.sum(axis=0) / np.maximum(counts, 1), counts > 0)
    elif schedule.unitary:
        # Rounding errors repeat every quarter turn. They agree between equal pilots, and cancel
        # between evenly spaced offsets.
        fourths = np.square(np.square(phasors)).sum(axis=0)
        alike = (np.vdot(fourths, fourths).real - counts.sum()) / np.sum(counts * (counts - 1))
        expected = expected + alike * ripple
    relative = 1.0
    if agreement is not None:
        relative = float(np.interp(agreement, np.maximum.accumulate(expected), _SIGMAS))
    return relative * math.sqrt(power)


def _from_levels(values: ComplexArray, adc: Adc, schedule: Schedule, power: float) -> float:
    output = float(np.vdot(values, values).real) / (2 * np.count_nonzero(values))
    # Bussgang's theorem for a Gaussian input of each RMS: the output's power, and the gain.
    rms = adc.step * np.geomspace(0.1, 8 * adc.top_level, 200)
    edges = adc.step * np.arange(1, 2 ** (adc.bits - 1)) / rms[:, None]
    outputs = adc.step**2 / 4 + 2 * adc.step * rms * np.sum(edges * (1 - _erf(edges / 2**0.5)), 1)
    gains = adc.step / rms * (1 + 2 * np.exp(-(edges**2) / 2).sum(axis=1)) / math.sqrt(2 * math.pi)
    total, gain = (float(np.interp(output, outputs, known)) for known in (rms**2, gains))
    coherent = _coherent_power(schedule, values)
    if coherent is None:
        variance = total - power / 2
    else:  # the first holds in strong noise, and the second where nothing clips
        variance = max(total - coherent / (2 * gain**2), output - coherent / 2 - adc.step**2 / 12)
    return math.sqrt(max(variance, adc.step**2 / 64))


def _coherent_power(schedule: Schedule, values: ComplexArray) -> float | None:
    """Return the power that measurements of one channel share, or None if too few overlap.

    `values` is in the schedule's slots, with the pilots' phases undone. Repeats count pair by pair,
    and pilots that only overlap by their projection on all that a channel could make of them.
    """
    energy, counts = float(np.vdot(values, values).real), np.count_nonzero(values, axis=0)
    if schedule.rank >= np.count_nonzero(schedule.amplitudes.any(axis=0)):
        sums, ordered_pairs = values.sum(axis=0), int(np.sum(counts * (counts - 1)))
        if ordered_pairs < 2 * _FEWEST_PAIRS:
            return None
        return (float(np.vdot(sums, sums).real) - energy) / ordered_pairs
    sent = schedule.count
    spare, present = 1 - schedule.rank / sent, counts.sum() / (sent * len(counts))
    if spare < 0.25:
        return None
    sums = np.sum(values * schedule.combining, axis=0)
    inside = sums @ schedule.span.conj().T
    shared = float(np.vdot(inside, inside).real) - (1 - spare) * energy
    return shared / (spare * present * counts.sum())


@functools.cache
def _expected_agreement() -> tuple[RealArray, RealArray]:
    """Return, for each σ, the power of a phasor's mean that follows g's phase, and the rest."""
    levels = np.linspace(0, 8, 81)[:, None]  # |g|/σ
    angles = (np.arange(16) + 0.5) * np.pi / 32
    in_phase = _erf(levels * np.cos(angles) / math.sqrt(2))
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
