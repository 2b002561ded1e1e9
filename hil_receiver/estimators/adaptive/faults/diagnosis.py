"""Fits a frame, tests the fit, and widens the model for each fault that the levels show.

Cheap score tests say which faults are worth a try. The frame is fitted again with each of those,
and the one under which the levels are likeliest is kept, if it gains enough. That repeats until
nothing gains. An interferer and correlated noise are then what may be left in the scores.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.belief import flat_weights
from hil_receiver.estimators.adaptive.evidence import DRIFT, GAIN, Evidence
from hil_receiver.estimators.adaptive.faults.carrier import large_offset
from hil_receiver.estimators.adaptive.faults.chains import (
    nats_of_noise,
    silent_chains,
    stuck_chains,
)
from hil_receiver.estimators.adaptive.geometry import sum_paths
from hil_receiver.estimators.adaptive.offsets import APART, CONSTANT
from hil_receiver.estimators.adaptive.propagation import NO_DOUBTS, Doubts, Propagation
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import RealArray

Fitter = Callable[[Observation, Doubts], Propagation]

_SURE = 3.1  # standard deviations, which chance passes once in a thousand frames
# A long frame proves the smallest flaw, so a fault must also be large enough to matter.
_LEAST_CORRELATION, _LEAST_NOISE_RATIO = 0.1, 1.4
_MOST_LAGS = 32
_WORTH_A_TRY, _OFFSETS_WORTH_A_TRY = 2.4, 1.8  # standard deviations; a needless try costs only time
# What a fault must gain: about the log of the odds against it, with the number of its forms.
_NOISE_NATS, _OFFSET_NATS, _DEAD_NATS, _CARRIER_NATS = 6.0, 4.0, 4.5, 8.0
_SHARED_INFLATION, _FADE_INFLATION = 4.0, 2.5


@dataclass(frozen=True)
class Faults:
    """What was found, apart from the noise's correlation, which the fit's `doubts` hold.

    stuck, dead  receive antennas
    stated       the σ that the levels contradict
    carrier      an offset, in cycles a pilot
    interferer   the correlation of the noise between antennas
    amplitudes   each antenna's score for a change of its gain, and the variance of that
    """

    stuck: tuple[int, ...] = ()
    dead: tuple[int, ...] = ()
    offsets: bool = False
    stated: float | None = None
    carrier: float | None = None
    interferer: float | None = None
    amplitudes: tuple[RealArray, RealArray] = (np.zeros(0), np.zeros(0))

    @property
    def unmodelled(self) -> bool:
        """Whether the fit could not allow for them all."""
        return self.carrier is not None or self.interferer is not None


NO_FAULTS = Faults()


class _Model(NamedTuple):
    """A set of faults, the fit that allows for them, and the nats that it does not count itself."""

    faults: Faults
    state: Propagation
    evidence: Evidence
    beside: float = 0.0

    @property
    def nats(self) -> float:
        offsets = self.state.offsets
        return self.evidence.nats + self.beside - (0 if offsets is None else offsets.cost)


def diagnose(observation: Observation, fit: Fitter) -> tuple[Propagation, Faults]:
    """Return the fit that allows for all it can, and the faults."""
    state = fit(observation, NO_DOUBTS)
    first = _Model(NO_FAULTS, state, state.evidence())
    if stuck := stuck_chains(state, first.evidence):
        faults, fewer = Faults(tuple(stuck)), _without(observation, stuck)
        if fewer is None:
            return state, replace(faults, interferer=0.0)
        state = fit(fewer, NO_DOUBTS)
        first = _Model(faults, state, state.evidence())

    steps = [(math.inf, first)]
    while (best := max(_tries(steps[-1][1], fit), key=itemgetter(0), default=None)) and best[0] > 1:
        steps.append(best)
    model = steps[-1][1]
    shared, colour = _shared(model.evidence), _colour(model.state, model.evidence)
    # Without noise, what a floored fit leaves is the comparators' harmonics, which look like both.
    if not (shared or colour) or (model.state.is_floored and model.evidence.excess < 0):
        along, information = model.evidence.along[:, GAIN], model.evidence.information[:, GAIN]
        return model.state, replace(model.faults, amplitudes=(along, information))
    # The evidence took the scores to be independent, so it overstated each gain.
    inflation = _SHARED_INFLATION if shared else 1 + 2 * sum(map(abs, colour))
    model = list(itertools.takewhile(lambda step: step[0] > inflation, steps))[-1][1]
    seen, doubts = model.state.observation, model.state.doubts
    if shared:
        faults = replace(model.faults, stated=None, carrier=None, interferer=shared)
        seen = seen.replace(phases=observation.phases)
        return fit(seen, doubts._replace(blind=True)), faults
    colour = _colour(model.state, model.evidence) or colour
    return fit(seen, doubts._replace(colour=colour)), model.faults


def _tries(model: _Model, fit: Fitter) -> Iterator[tuple[float, _Model]]:
    """Yield the model with each fault that is worth a try, after its gain over what is needed."""
    faults, state, evidence, beside = model
    seen, doubts = state.observation, state.doubts

    def tried(
        needed: float, faults: Faults, seen: Observation, doubts: Doubts, nats: float = 0.0
    ) -> tuple[float, _Model]:
        state = fit(seen, doubts)
        wider = _Model(faults, state, state.evidence(), beside + nats)
        return (wider.nats - model.nats) / needed, wider

    noisier = 0.0 if state.blind else evidence.excess / math.sqrt(evidence.excess_variance + 1e-300)
    drift, shared = _drift(evidence), _shared(evidence)
    checked = (
        evidence.expected > 0.3 * evidence.unfitted
        and state.schedule.sent.sum() > state.schedule.rank
    ) or state.answer.geometry_share > 0.8
    if checked and not state.blind and (abs(noisier) > _WORTH_A_TRY or shared):
        gain, wider = tried(_NOISE_NATS, faults, seen, doubts._replace(blind=True))
        sigmas = state.sigma, wider.state.sigma
        if max(sigmas) > _LEAST_NOISE_RATIO * min(sigmas):
            # Near the least σ that signs can tell, the model's own errors count as noise.
            plain = max(sigmas) > 4.5 * state.least_sigma
            yield (
                gain,
                wider._replace(faults=replace(faults, stated=seen.noise_std if plain else None)),
            )
    if not doubts.offsets and _offset_surprise(state, evidence) > _OFFSETS_WORTH_A_TRY:
        # With few directions, the offsets can stand in for much of the channel.
        needed = _OFFSET_NATS * (1 + 2 / state.schedule.rank)
        gain, wider = tried(needed, faults, seen, doubts._replace(offsets=True))
        assert wider.state.offsets is not None
        gain = min(gain, wider.state.offsets.gain / needed)  # the rest is another fit's luck
        # Beside clear paths they shrink to nothing where there are none, so a hint is enough.
        harmless = state.schedule.rank >= 8 and wider.state.answer.geometry_share > 0.8
        named = replace(faults, offsets=gain > 1)
        yield 1.001 if harmless and -1 < gain < 1 else gain, wider._replace(faults=named)
    silent, outlier_nats = silent_chains(state, evidence)
    if silent and (fewer := _without(seen, silent)):
        dead = replace(faults, dead=tuple(sorted({*faults.dead, *silent})))
        needed = _DEAD_NATS * len(silent)
        gain, wider = tried(needed, dead, fewer, doubts, nats_of_noise(seen, silent))
        # Paths on an array tell a dead antenna from one in a deep fade. Without them, it must
        # also be far weaker than the spread of the others allows.
        clean = wider.state.answer.geometry_share > 1 - 0.05 * min(state.schedule.rank, 4)
        foreseen = clean and seen.rx_array.kind != "separate"
        yield gain if foreseen else (gain + outlier_nats / needed) / _FADE_INFLATION, wider
    if drift or (faults.carrier is None and (shared or noisier > _WORTH_A_TRY)):
        cycles = (faults.carrier is None and large_offset(state)) or drift
        if cycles:
            phases = math.tau * cycles * np.arange(seen.training.num_pilots)
            turning = seen.replace(phases=phases if seen.phases is None else seen.phases + phases)
            total = replace(faults, carrier=cycles + (faults.carrier or 0))
            yield tried(_CARRIER_NATS, total, turning, doubts)


def _without(seen: Observation, antennas: list[int]) -> Observation | None:
    mask = np.ones(seen.levels.shape, bool) if seen.mask is None else seen.mask.copy()
    mask[antennas] = False
    return seen.replace(mask=mask) if mask.any() else None


def _as_normal(chi_squared: float, freedom: float) -> float:
    """Return the standard deviations that are as unlikely (Wilson and Hilferty, 1931)."""
    spread = 2 / (9 * freedom)
    return ((max(chi_squared, 0) / freedom) ** (1 / 3) - 1 + spread) / math.sqrt(spread)


def _dispersion(evidence: Evidence) -> float:
    """Return how much wider the scores are than the model says. That makes every sum wider too."""
    return max(1 + evidence.excess / (evidence.expected + 1e-300), 1.0)


def _offset_surprise(state: Propagation, evidence: Evidence) -> float:
    """Return the strongest sign of offsets: each antenna's own, or one that they share."""
    unit, surprise = _dispersion(evidence), 0.0
    if state.schedule.unitary and not state.doubts.colour:
        surprise = _offsets_as_rays(state)
    least = 0.02 * evidence.information[:, CONSTANT].max() + 1e-100
    for patterns in (CONSTANT, APART):
        along, information = evidence.along[:, patterns], evidence.information[:, patterns]
        freedom = np.count_nonzero(information > least)
        if freedom:
            information = np.maximum(information, least)
            each = float(np.sum(along**2 / information)) / unit
            common = float(np.sum(along.sum(axis=0) ** 2 / information.sum(axis=0))) / unit
            surprise = max(surprise, _as_normal(each, freedom), _as_normal(common, 2) - 0.3)
    return surprise


def _offsets_as_rays(state: Propagation) -> float:
    """Return the sign of offsets in what the first round's paths left.

    Behind a unitary block they look like rays with one departure and every arrival, and so the
    later rounds fit them. True rays fill a few arrivals only, which is why each has a cap.
    """
    (z, axes, weights), paths = state.first_round
    if len(paths.gains):
        z = z - flat_weights(weights) * sum_paths(axes, *paths, len(z))
    left, constant = z.reshape(len(weights[0]), -1), state.levels.constant()
    if len(state.step.columns):
        constant = state.schedule.unmix(constant)
    sizes = np.linalg.norm(constant, axis=1) + 1e-300
    arrivals = np.fft.fft(np.einsum("ij,ij->i", left, constant.conj()) / sizes)
    level = (np.vdot(z, z).real - np.vdot(arrivals, arrivals).real / len(left)) + 1e-300
    level *= len(left) / max(np.count_nonzero(z) - len(left), 1)
    return _as_normal(2.05 * np.minimum(np.abs(arrivals) ** 2 / level, 4).sum(), 2 * len(left))


def _drift(evidence: Evidence) -> float | None:
    """Return the cycles a pilot by which the phase clearly turns, if it does."""
    along, information = evidence.along[:, DRIFT].sum(), evidence.information[:, DRIFT].sum()
    clear = information > 0 and along**2 > _SURE**2 * _dispersion(evidence) * information
    return float(along / information / math.tau) if clear else None


def _shared(evidence: Evidence) -> float | None:
    """Return the correlation of the scores between antennas, if it is clear."""
    found, chance, variance = evidence.shared
    fitted = evidence.unfitted / (evidence.expected + 1e-300)  # fewer scores are then free
    if (
        not chance > 0
        or _as_normal(found / fitted * 2 * chance / variance, 2 * chance**2 / variance)
        < _SURE + 0.5
    ):
        return None
    powers = np.sum(np.abs(evidence.scores) ** 2, axis=1)
    correlation = math.sqrt((found - fitted * chance) / (powers.sum() ** 2 - powers @ powers))
    return min(correlation, 1.0) if correlation > _LEAST_CORRELATION else None


def _colour(state: Propagation, evidence: Evidence) -> tuple[complex, ...]:
    """Return the correlation of the scores at each lag, for as long as it is clear."""
    found, variance = evidence.neighbours
    if not abs(found) ** 2 > (_SURE**2 / 2 + 2) * variance:
        return ()
    scores, phases = evidence.scores, state.observation.phases
    if phases is not None:
        scores = scores * np.exp(-1j * phases)
    total = float(np.vdot(scores, scores).real)
    # Each fitted parameter takes a little of the noise out, which correlates what is left.
    fitted = float(state.answer.fit.leverage.sum()) / np.count_nonzero(scores)
    chance, lags = math.sqrt(variance) / total, []
    for lag in range(1, min(_MOST_LAGS, scores.shape[1] // 4) + 1):
        correlation = complex(np.vdot(scores[:, :-lag], scores[:, lag:])) / total
        least = max(2.6 * chance + fitted / (1 - min(fitted, 0.9)), _LEAST_CORRELATION)
        if abs(correlation) < (least if lag == 1 else max(2 * chance, 0.02)):
            break
        lags.append(correlation)
    return tuple(lags)
