"""Expectation propagation between the levels and the channel's structure.

Each round has three stages. The levels and the current belief about G give a linear problem with
Gaussian noise; the training turns it into one about the channel; and the prior denoises that. What
the answer knows apart from each entry's own levels is the next belief.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive import constants
from hil_receiver.estimators.adaptive.axes import WAVE
from hil_receiver.estimators.adaptive.beam_sweep import search_departure
from hil_receiver.estimators.adaptive.beamspace import power
from hil_receiver.estimators.adaptive.belief import approach, flat_weights, leave_own_out
from hil_receiver.estimators.adaptive.evidence import Evidence
from hil_receiver.estimators.adaptive.general import linear_step
from hil_receiver.estimators.adaptive.levels import Levels
from hil_receiver.estimators.adaptive.linear import MOST_POWER, Linear
from hil_receiver.estimators.adaptive.offsets import Offsets
from hil_receiver.estimators.adaptive.prior import NO_PATHS, TRUSTED, Answer, denoise
from hil_receiver.estimators.noise import LEAST_AMPLITUDE_BITS, NOISE_STD_LIMITS, estimate_noise_std
from hil_receiver.estimators.scale import channel_scale
from hil_receiver.estimators.schedule import schedule_of
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled, in_place

MOST_ROUNDS = 30
# A round's change, as a share of the predicted error. Where the converters are nearly linear, the
# next change would be far smaller still. At a high SNR the amplitudes creep instead.
_SETTLED, _SETTLED_IF_LINEAR = 0.05, 0.9
_NEARLY_LINEAR = 0.25  # a saturation, at 1 dB for signs
_STEP, _MOMENTUM = 0.7, 0.2
# Noiseless signs leave the amplitudes free to drift, the more so the fewer the blocks. So σ has a
# floor, which is higher without the geometry. These are for one block.
_NOISE_FLOOR, _UNSTRUCTURED_FLOOR = 0.12, 0.3
_ENOUGH_BLOCKS = 4
_NOISELESS, _EVENING = 0.98, 0.25  # a saturation (23 dB), and half of the way to equal powers
_RESOLVED = (
    0.8  # very many blocks lie so close in phase that they show a σ of this over their number
)
# From this round on, a belief is watched. It has strayed if it loses so many nats, plus this share.
_WATCHED_FROM, _STRAYED_NATS, _STRAYED_SHARE = 3, 10.0, 0.06
# A saturated converter turns a strong path into harmonics, which pass for paths until the belief
# explains them. So the first round assumes enough noise to hide all but the strongest paths: the
# channel's energy is this many times the noise's, and more in each later round.
_FIRST_ENERGY, _ENERGY_GROWTH = 45.0, 2.0
_MOST_SPREAD = 8  # pilots with taps spread a harmonic over the delays, which allows so much more
_SEARCH_ROUNDS, _TRAP_SATURATION = (5, 9, 13), 0.6  # with swept beams; see beam_sweep.py


class Doubts(NamedTuple):
    """Where the model is wider than the observation states.

    offsets  whether the comparators have unknown offsets
    colour   the noise's correlation at lags of 1, 2, … pilots
    blind    whether to find σ from the levels, even if it is stated
    """

    offsets: bool = False
    colour: tuple[complex, ...] = ()
    blind: bool = False


NO_DOUBTS = Doubts()


class Propagation:
    """One frame's belief about G, and the latest round's results.

    mean     the belief about each entry, leaving its own levels out, and `variance` its spread
    sigma    the noise level, as given or as estimated so far
    scale    the channel's size against the nominal norm, if the levels show it to be far from 1
    unit     a received pilot's RMS
    swept    the pilots are beams, and the levels are `scale_free`: they give only G/σ
    linear   the problem that the prior was given, and `answer` its answer
    error    the summed variance of that answer
    offsets  the comparators' offsets as estimated so far, if they are in doubt
    first_round  its problem and its answer
    """

    linear: Linear
    answer: Answer
    error: float
    _was_tempered: bool
    first_round: tuple[Linear, Answer]

    def __init__(
        self, observation: Observation, doubts: Doubts = NO_DOUBTS, steady: bool = False
    ) -> None:
        self.observation, self.doubts, self.rounds = observation, doubts, 0
        self.schedule = schedule = schedule_of(observation.training)
        given, amplitude_bits = observation.noise_std, observation.amplitude_bits()
        self.blind = given is None or doubts.blind
        sigma = estimate_noise_std(observation) if given is None or self.blind else given
        nominal = observation.power * schedule.power
        self.scale_free = amplitude_bits <= LEAST_AMPLITUDE_BITS
        self.scale = 1.0 if self.scale_free else _scale(observation, sigma, nominal)
        if observation.thresholds is not None and (scale := channel_scale(observation)) != 1:
            self.scale = scale
        self.levels = Levels(observation, schedule, self.scale)
        self.unit, self._coarseness = self.scale * math.sqrt(nominal), 2**-amplitude_bits

        repeats = schedule.count / schedule.rank
        blocks, rounding = min(math.ceil(repeats), _ENOUGH_BLOCKS), self.unit * self._coarseness
        self.least_sigma = rounding * min(
            max(NOISE_STD_LIMITS[0], _NOISE_FLOOR / blocks), _RESOLVED / repeats
        )
        self._unstructured_floor = self.scale_free * rounding * _UNSTRUCTURED_FLOOR / blocks**0.5
        self._floor, self.sigma = 0.0, max(sigma, self.least_sigma)
        self.step = linear_step(observation, schedule, self.saturation, doubts.colour, steady)
        self.swept = self.scale_free and self.step.swept
        shape = self.levels.weights.shape[1:]
        self.mean, self.variance = np.zeros(shape, complex), np.ones(shape)
        self._velocity = np.zeros(self.mean.size, complex)
        self._pace, self._best_nats = _STEP, -math.inf
        self.offsets = Offsets.none(shape[0]) if doubts.offsets else None

    @property
    def saturation(self) -> float:
        """From 0, where noise makes the converters linear, to 1 without noise."""
        return 1 / (1 + (2 * self.sigma / (self.unit * self._coarseness)) ** 2)

    @property
    def gave_up(self) -> bool:
        """Whether the belief strayed again after it had slowed down."""
        return self._pace < _STEP / 3

    @property
    def real_noise(self) -> float:
        """σ over the floor that the fit assumes instead, or 1. Only real noise shows amplitudes."""
        return self.sigma / max(self.sigma, self._floor)

    @property
    def is_floored(self) -> bool:
        """Whether the signs are taken to be much noisier than they are, for want of a geometry."""
        return self.real_noise < 0.7

    def evidence(self) -> Evidence:
        """Return what the levels say against the model, given the present belief."""
        return self.levels.evidence(self.mean, self.variance, max(self.sigma, self._floor))

    def converge(self, max_rounds: int, trust_geometry: bool = False) -> None:
        """Run rounds on this frame alone, until the estimate settles."""
        self.settle(functools.partial(self._alone, trust_geometry), max_rounds)

    def settle(self, prior: Callable[[Linear], Answer], max_rounds: int) -> None:
        """Do that with any prior."""
        last_round = min(MOST_ROUNDS, max_rounds)
        first_energy = _FIRST_ENERGY * min(self.step.training.num_taps, _MOST_SPREAD)
        while self.rounds < last_round:
            allowed = first_energy * _ENERGY_GROWTH**self.rounds / self.saturation**3
            allowed /= self._coarseness**2
            if self.offsets is not None and not self.rounds:  # or they would pass for faint rays
                allowed = min(allowed, first_energy)
            settled = self.advance(
                prior,
                allowed if self.rounds + 1 < last_round else math.inf,
                self.rounds >= _WATCHED_FROM,
            )
            trapped = self.swept and self.saturation > _TRAP_SATURATION
            trapped = trapped and self.step.axes[1].kind == WAVE
            trapped = trapped and not len(self.step.columns) and self.levels.are_plain_signs
            if trapped and self.rounds in _SEARCH_ROUNDS and self.rounds < last_round:
                belief = self.mean, self.variance, self.sigma
                search_departure(self.levels.weights, *belief, self.step.axes, self.answer.paths)
                self._velocity[:] = 0
            elif settled and not (trapped and self.rounds < _SEARCH_ROUNDS[-1]):
                break

    def _alone(self, trust_geometry: bool, linear: Linear) -> Answer:
        """The prior for one frame. It adds no more paths while they have little weight."""
        first = self.rounds == 1
        grow = first or self.swept or self.answer.path_weight > TRUSTED or self._was_tempered
        start = NO_PATHS if first else self.answer.paths
        # Nearly linear converters pose the same problem again, in which low rank has already lost.
        lost = not first and self.answer.path_weight == 1 and self.saturation < _NEARLY_LINEAR
        low_rank = not (lost or self.step.mimics_low_rank)
        tuning = self.saturation, constants.FITTED, trust_geometry
        return denoise(linear, start, grow, *tuning, low_rank)

    def _even_rows_out(self) -> None:
        """Noiseless signs do not show one separate antenna's amplitude, so it would drift."""
        powers = np.mean(np.abs(self.mean) ** 2 + self.variance, axis=1, keepdims=True)
        factors = (powers / powers.mean()) ** -_EVENING
        self.mean *= factors
        self.variance *= factors**2

    def _has_strayed(self, nats: float) -> bool:
        """If the belief predicts the levels much worse than before, go back and slow down."""
        if nats > self._best_nats:
            self._best_nats = nats
            self._best = (
                self.linear,
                self.answer,
                self.error,
                self.sigma,
                self._floor,
                self.offsets,
            )
            self._best_belief = self.mean.copy(), self.variance.copy(), self._was_tempered
        if not nats < self._best_nats - _STRAYED_NATS + _STRAYED_SHARE * self._best_nats:
            return False
        self.linear, self.answer, self.error, self.sigma, self._floor, self.offsets = self._best
        self.mean[:], self.variance[:], self._was_tempered = self._best_belief
        if self.offsets is not None:
            self.levels.move_thresholds(self.offsets.mean)
        self._velocity[:], self._pace = 0, self._pace / 2
        return True

    def advance(
        self,
        prior: Callable[[Linear], Answer],
        allowed_energy: float = math.inf,
        watched: bool = False,
    ) -> bool:
        """Run one round, and say whether the estimate has settled."""
        self.rounds += 1
        first, saturation = self.rounds == 1, self.saturation
        sigma = max(self.sigma, self._floor)
        z, rows, columns, noise_step, nats = self.levels.linearise(
            self.mean, self.variance, sigma, self.step.columns, watched
        )
        untried = watched and self._was_tempered
        if watched and self._has_strayed(nats):
            # A tempered round left most of the evidence out. But all of it may be what misled.
            if self.gave_up and self._was_tempered and untried:
                self.advance(prior)
            return self.gave_up
        tempered = _temper(z, rows, columns, allowed_energy)
        self.linear = linear = self.step.to_prior(z, rows, columns)
        before = 0 if first else self.answer.fit.mean
        self.answer = answer = prior(linear)
        unknown = 1 - 0.99 * answer.geometry_share
        weights = flat_weights(linear.weights)
        belief, energy, self.error = leave_own_out(answer.fit, linear.z, weights, unknown, 1.0)
        self._was_tempered = tempered
        scale = 1 / math.sqrt(max(energy, 1e-6) if self.scale_free else max(energy / MOST_POWER, 1))
        if not self.schedule.unitary and not self.blind:
            # Here the norm is only roughly known from the fit, and noise shows the scale better.
            scale **= saturation**2
        goal = self.step.to_levels(answer.fit, belief)
        pace = (
            scale,
            1.0 if first else self._pace,
            _MOMENTUM * saturation * (self.rounds > 2) * (self._pace == _STEP),
        )
        approach(self.mean.ravel(), self.variance.ravel(), self._velocity, *goal, pace)
        if self.scale_free and saturation > _NOISELESS and self.step.rx.kind == "separate":
            self._even_rows_out()
        self._floor = self._unstructured_floor * max(1 - 2 * answer.geometry_share, 0)

        settled = False
        if not first and not tempered:
            change = answer.fit.mean - before
            quick = self.schedule.unitary and not self.swept and self.offsets is None
            small = max(_SETTLED, quick * _SETTLED_IF_LINEAR * (1 - saturation) ** 2)
            settled = float(np.vdot(change, change).real) <= small * (1 - saturation) * self.error
        if first:
            self.first_round = linear, answer
        if self.offsets is not None:
            last, self.offsets = self.offsets, self.offsets.improved(self.evidence(), self.levels)
            self.levels.move_thresholds(self.offsets.mean)
            settled = settled and self.offsets.is_near(last)
        if self.blind and not first and not settled:
            found = math.sqrt(max(sigma**2 + noise_step, sigma**2 / 4))
            found = scale * sigma if self.scale_free else found
            self.sigma = min(max(found, self.least_sigma), NOISE_STD_LIMITS[1] * self.unit)
        return bool(settled)


def _scale(observation: Observation, sigma: float, nominal: float) -> float:
    """Return a power of two near the channel's RMS, which the prior takes to be about 1."""
    levels = (
        observation.levels if observation.mask is None else observation.levels[observation.mask]
    )
    received = np.mean(np.abs(levels) ** 2) * (observation.adc.step / 2) ** 2
    if received < 4 * sigma**2:  # too noisy to tell, unless the noise itself is far off
        received = min(max(nominal, sigma**2 / 50), 2 * sigma**2)
    octaves = math.log2(received / nominal) / 2
    return 2.0 ** round(octaves) if abs(octaves) > 1.2 else 1.0


@compiled
@in_place
def _temper(z: ComplexArray, rows: RealArray, columns: RealArray, allowed: float) -> bool:
    """If z holds more signal energy than `allowed`, take it to be so noisy that it does not."""
    energy = 0.0
    for i in range(len(rows)):
        for j in range(len(columns)):
            energy += power(z[i, j]) - (rows[i] * columns[j] > 0)
    if not energy > allowed:
        return False
    factor = math.sqrt(allowed / energy)
    for i in range(len(rows)):
        rows[i] *= factor
        for j in range(len(columns)):
            z[i, j] *= factor
    return True
