"""Fits a frame, tests the fit, and widens the model for each fault that the levels show.

Cheap score tests say which faults are worth a try. The frame is fitted again with each of those,
and the one under which the levels are likeliest is kept, if it gains enough. That repeats until
nothing gains. An interferer and correlated noise are then what may be left in the scores.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.evidence import Evidence, Totals
from hil_receiver.estimators.adaptive.faults import symptoms
from hil_receiver.estimators.adaptive.faults.carrier import large_offset
from hil_receiver.estimators.adaptive.faults.chains import (
    constant_chains,
    nats_of_noise,
    silent_chains,
)
from hil_receiver.estimators.adaptive.propagation import NO_DOUBTS, Doubts, Propagation
from hil_receiver.estimators.noise import estimate_noise_std
from hil_receiver.observation import Observation

Fitter = Callable[[Observation, Doubts], Propagation]

# What a fault must gain: about the log of the odds against it, with the number of its forms.
_NOISE_NATS, _OFFSET_NATS, _DEAD_NATS, _FADED_NATS, _CARRIER_NATS = 6.0, 4.0, 4.5, 11.0, 8.0
_SHARED_INFLATION = 4.0  # of every gain, under an interferer
_LEAST_NOISE_RATIO = 1.4  # a smaller error of σ costs nothing
_NEARLY_NOISELESS = 4.5  # times the least σ of the fit: there its own errors count as noise
_CLEAN = 0.8  # a geometry with this share of the fit predicts one antenna or pilot from the others
_FITTED_BY_CHANCE = 4  # entries, which one path often fits whatever they are
_MOST_FAULTS = 6
_STUCK, _PERHAPS_STUCK = 2e-4, 0.02  # chances that a working chain would be as constant


class Faults(NamedTuple):
    """What was found, apart from the noise's correlation, which the fit's `doubts` hold.

    stuck, dead  receive antennas
    stated       the σ that the levels contradict
    carrier      an offset, in cycles a pilot
    interferer   the correlation of the scores between antennas
    unsure       an antenna may be stuck, but the frame is too short to tell
    deaf         every antenna is stuck, so none could be left out
    unequal      the variance of the antennas' gains, or of their noise, that was not stated
    evidence     the last test of the fit
    """

    stuck: tuple[int, ...] = ()
    dead: tuple[int, ...] = ()
    offsets: bool = False
    stated: float | None = None
    carrier: float | None = None
    interferer: float | None = None
    unsure: bool = False
    deaf: bool = False
    unequal: float = 0.0
    evidence: Evidence | None = None

    @property
    def totals(self) -> Totals | None:
        return None if self.evidence is None else self.evidence.totals

    @property
    def unmodelled(self) -> bool:
        """Whether the fit could not allow for them all."""
        return self.carrier is not None or self.interferer is not None or self.deaf


NO_FAULTS = Faults()


class _Model(NamedTuple):
    """Some faults, and the fit that allows for them.

    beside  the log-probability of the levels that the fit leaves out
    gain    over the model before it, as a multiple of what was needed
    """

    faults: Faults
    state: Propagation
    evidence: Evidence
    beside: float = 0.0
    gain: float = math.inf

    @property
    def nats(self) -> float:
        offsets = self.state.offsets
        return self.evidence.nats + self.beside - (0 if offsets is None else offsets.cost)

    def widened(
        self, fit: Fitter, seen: Observation, doubts: Doubts, needed: float, beside: float = 0.0
    ) -> "_Model":
        state = fit(seen, doubts)
        wider = _Model(self.faults, state, state.evidence(), self.beside + beside)
        return wider._replace(gain=(wider.nats - self.nats) / needed)

    def finding(self, gain: float | None = None, **faults: object) -> "_Model":
        found = self.faults._replace(**faults)  # type: ignore[arg-type]
        return self._replace(faults=found, gain=self.gain if gain is None else gain)


def diagnose(observation: Observation, fit: Fitter) -> tuple[Propagation, Faults]:
    """Return the fit that allows for all it can, and the faults."""
    state = fit(observation, NO_DOUBTS)
    model = _Model(NO_FAULTS, state, state.evidence())
    chances, agreement = constant_chains(state, model.evidence), model.evidence.agreement
    if stuck := [row for row, chance in chances.items() if chance < _STUCK]:
        faults, fewer = Faults(tuple(stuck)), _without(observation, stuck)
        if fewer is None:
            return state, faults._replace(deaf=True)
        state = fit(fewer, NO_DOUBTS)
        model = _Model(faults, state, state.evidence())
    if any(
        _STUCK <= chance < _PERHAPS_STUCK and abs(agreement[row]).min() > 1 - 1e-9
        for row, chance in chances.items()
    ):
        model = model.finding(unsure=True)

    steps = [model]
    while True:
        shared = symptoms.shared_signal(model.evidence)
        tries = [attempt(model, fit, shared) for attempt in _ATTEMPTS]
        better = [wider for wider in tries if wider is not None and wider.gain >= 1]
        if not better or len(steps) > _MOST_FAULTS:
            break
        steps.append(model := max(better, key=lambda wider: wider.gain))
    colour, totals = symptoms.noise_colour(model.state, model.evidence), model.evidence.totals
    # Without noise, what a floored fit leaves is the comparators' harmonics, which look like both.
    if not (shared or colour) or (model.state.is_floored and totals.excess < 0):
        unequal = symptoms.unequal_gains(model.state, totals)
        return model.state, model.faults._replace(unequal=unequal, evidence=model.evidence)

    # The evidence took the scores to be independent, so it overstated each gain.
    inflation = _SHARED_INFLATION if shared else 1 + 2 * sum(map(abs, colour))
    *_, model = itertools.takewhile(lambda step: step.gain > inflation, steps)
    seen, doubts = model.state.observation, model.state.doubts
    if shared:
        faults = model.faults._replace(stated=None, carrier=None, interferer=shared)
        return fit(seen.replace(phases=observation.phases), doubts._replace(blind=True)), faults
    colour = symptoms.noise_colour(model.state, model.evidence) or colour
    return fit(seen, doubts._replace(colour=colour)), model.faults


def _try_noise_level(model: _Model, fit: Fitter, shared: float | None) -> _Model | None:
    state, totals = model.state, model.evidence.totals
    if state.blind or not (shared or symptoms.noise_change(totals)):
        return None
    spare = totals.expected > 0.3 * totals.unfitted and state.schedule.count > state.schedule.rank
    if not spare and state.answer.geometry_share < _CLEAN:  # nothing tells noise from signal
        return None
    seen = state.observation
    # A poor fit also gains from a wrong σ. So how often repeats agree must point the same way.
    hint = math.log(estimate_noise_std(seen) / state.sigma)
    if spare and abs(hint) < math.log(_LEAST_NOISE_RATIO) / 2:
        return None
    wider = model.widened(fit, seen, state.doubts._replace(blind=True), _NOISE_NATS)
    lower, higher = sorted((state.sigma, wider.state.sigma))
    agreed = not spare or 0 < math.log(wider.state.sigma / state.sigma) / hint < 3
    if not agreed or higher < _LEAST_NOISE_RATIO * lower:
        return None
    return wider.finding(
        stated=seen.noise_std if higher > _NEARLY_NOISELESS * state.least_sigma else None
    )


def _try_offsets(model: _Model, fit: Fitter, _shared: float | None) -> _Model | None:
    state = model.state
    if state.doubts.offsets or not symptoms.suggests_offsets(state, model.evidence.totals):
        return None
    rank = state.schedule.rank
    needed = _OFFSET_NATS * (1 + 2 / rank)  # with few directions, they stand in for the channel
    wider = model.widened(fit, state.observation, state.doubts._replace(offsets=True), needed)
    assert wider.state.offsets is not None
    gain = min(wider.gain, wider.state.offsets.gain / needed)  # the rest is another fit's luck
    # Beside clear paths they shrink to nothing where there are none, so they stay in on a hint.
    harmless = rank >= 8 and wider.state.answer.geometry_share > _CLEAN
    return wider.finding(1.0 if harmless and -1 < gain < 1 else gain, offsets=gain >= 1)


def _try_dead_chains(model: _Model, fit: Fitter, _shared: float | None) -> _Model | None:
    state, seen = model.state, model.state.observation
    silent, outlier_nats = silent_chains(state, model.evidence)
    if not silent or (fewer := _without(seen, silent)) is None:
        return None
    wider = model.widened(fit, fewer, state.doubts, len(silent), nats_of_noise(seen, silent))
    # Paths on an array tell a dead antenna from one in a deep fade, the better the more directions
    # were sent. Without them, it must also be far weaker than the spread of the others allows.
    clean = 1 - (1 - _CLEAN) * min(state.schedule.rank / 4, 1)
    enough = np.count_nonzero(wider.state.linear.z) > _FITTED_BY_CHANCE
    if enough and seen.rx_array.kind != "separate" and wider.state.answer.geometry_share > clean:
        gain = wider.gain / _DEAD_NATS
    else:
        gain = (wider.gain + outlier_nats / len(silent)) / _FADED_NATS
    return wider.finding(gain, dead=tuple(sorted({*model.faults.dead, *silent})))


def _try_carrier(model: _Model, fit: Fitter, shared: float | None) -> _Model | None:
    state, totals, before = model.state, model.evidence.totals, model.faults.carrier
    cycles = symptoms.drift(totals)
    if before is None and (cycles or shared or symptoms.noise_change(totals) > 0):
        cycles = large_offset(state) or cycles
    if not cycles:
        return None
    seen = state.observation
    phases = math.tau * cycles * np.arange(seen.training.num_pilots)
    turning = seen.replace(phases=phases if seen.phases is None else seen.phases + phases)
    wider = model.widened(fit, turning, state.doubts, _CARRIER_NATS)
    return wider.finding(carrier=cycles + (before or 0))


_ATTEMPTS = _try_noise_level, _try_offsets, _try_dead_chains, _try_carrier


def _without(seen: Observation, antennas: list[int]) -> Observation | None:
    mask = np.ones(seen.levels.shape, bool) if seen.mask is None else seen.mask.copy()
    mask[antennas] = False
    return seen.replace(mask=mask) if mask.any() else None
