"""Expectation propagation between the levels and the channel's structure.

Each round has three stages. The levels and the current belief about G give a linear problem with
Gaussian noise; the training turns it into one about the channel; and the prior denoises that. What
the answer knows apart from each entry's own levels is the next belief.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from hil_receiver.estimators.adaptive import constants
from hil_receiver.estimators.adaptive.beam_sweep import search_departure
from hil_receiver.estimators.adaptive.beamspace import power
from hil_receiver.estimators.adaptive.levels import linearise
from hil_receiver.estimators.adaptive.linear import MOST_POWER, Linear, linear_step
from hil_receiver.estimators.adaptive.prior import NO_PATHS, TRUSTED, Answer, denoise
from hil_receiver.estimators.noise import LEAST_AMPLITUDE_BITS, NOISE_STD_LIMITS, estimate_noise_std
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled

_MOST_ROUNDS = 30
_SETTLED = 0.05  # a round's change, as a share of the predicted error
_STEP, _MOMENTUM = 0.7, 0.2
# Noiseless signs leave the amplitudes free to drift, the more so the fewer the blocks. So σ has a
# floor, which is higher without the geometry. These are for one block.
_NOISE_FLOOR, _UNSTRUCTURED_FLOOR = 0.12, 0.7
_ENOUGH_BLOCKS = 4
# A saturated converter turns a strong path into harmonics, which pass for paths until the belief
# explains them. So the first round assumes enough noise to hide all but the strongest paths: the
# channel's energy is this many times the noise's, and more in each later round.
_FIRST_ENERGY, _ENERGY_GROWTH = 45.0, 2.0
_MOST_SPREAD = 8  # pilots with taps spread a harmonic over the delays, which allows so much more
_SEARCH_ROUNDS, _TRAP_SATURATION = (5, 9, 13), 0.6  # with swept beams; see beam_sweep.py
_NO_EDGES = np.zeros((0, 0, 0, 0, 0))


class Propagation:
    """One frame's belief about G, and the latest round's results.

    mean    the belief about each entry, leaving its own levels out, and `variance` its spread
    sigma   the noise level, as given or as estimated so far
    scale   the channel's size against the nominal norm, if the levels show it to be far from 1
    swept   the pilots are beams, and the levels are `scale_free`: they give only G/σ
    linear  the problem that the prior was given, and `answer` its answer
    g       that answer as a pseudo-channel, and `errors` each entry's variance; 0 if not measured
    """

    linear: Linear
    answer: Answer

    def __init__(self, observation: Observation) -> None:
        self.step, self.rounds = linear_step(observation), 0
        given, amplitude_bits = observation.noise_std, observation.amplitude_bits()
        sigma = estimate_noise_std(observation) if given is None else given
        self.scale_free = amplitude_bits <= LEAST_AMPLITUDE_BITS
        self.swept = self.scale_free and self.step.swept
        self.scale = 1.0 if self.scale_free else _scale(observation, sigma)
        self.phasors = observation.phasors()
        self.edges = np.array(observation.intervals()) if observation.adc.bits > 1 else _NO_EDGES
        if observation.rx_array.has_gains or observation.tx_array.has_gains or self.scale != 1:
            gains = observation.rx_array.gains * math.sqrt(observation.tx_array.mean_power)
            self.phasors *= self.scale * gains[:, None]

        self._unit = self.scale * math.sqrt(observation.power)  # a received pilot's RMS
        self._coarseness = 2**-amplitude_bits
        repeats = observation.training.num_pilots / observation.training.width
        blocks, rounding = min(math.ceil(repeats), _ENOUGH_BLOCKS), self._unit * self._coarseness
        self._least = rounding * max(NOISE_STD_LIMITS[0], _NOISE_FLOOR / blocks)
        self._unstructured_floor = self.scale_free * rounding * _UNSTRUCTURED_FLOOR / blocks**0.5
        self._blind, self._floor, self.sigma = given is None, 0.0, max(sigma, self._least)
        shape = self.phasors.shape[1:]
        self.mean, self.variance = np.zeros(shape, complex), np.ones(shape)
        self._velocity, self.g = np.zeros(shape, complex), np.zeros(self.mean.size, complex)
        self.errors = np.zeros(self.mean.size)

    @property
    def saturation(self) -> float:
        """From 0, where noise makes the converters linear, to 1 without noise."""
        return 1 / (1 + (2 * self.sigma / (self._unit * self._coarseness)) ** 2)

    def converge(self, max_rounds: int, trust_geometry: bool = False) -> None:
        """Run rounds on this frame alone, until the estimate settles."""
        alone = functools.partial(self._alone, trust_geometry)
        last_round = min(_MOST_ROUNDS, max_rounds)
        first_energy = _FIRST_ENERGY * min(self.step.training.num_taps, _MOST_SPREAD)
        while self.rounds < last_round:
            allowed = first_energy * _ENERGY_GROWTH**self.rounds / self.saturation**3
            allowed /= self._coarseness**2
            settled = self.advance(alone, allowed if self.rounds + 1 < last_round else math.inf)
            trapped = self.swept and self.step.by_column and self.saturation > _TRAP_SATURATION
            if trapped and self.rounds in _SEARCH_ROUNDS and self.rounds < last_round:
                belief = self.mean, self.variance, self.sigma
                search_departure(self.phasors, *belief, self.step.axes, self.answer.paths)
                self._velocity[:] = 0
            elif settled and not (trapped and self.rounds < _SEARCH_ROUNDS[-1]):
                break

    def _alone(self, trust_geometry: bool, linear: Linear) -> Answer:
        """The prior for one frame. Paths that the blend does not trust get no company."""
        first = self.rounds == 1
        grow = first or self.swept or self.answer.geometry_share > TRUSTED
        start = NO_PATHS if first else self.answer.paths
        return denoise(linear, start, grow, self.saturation, constants.FITTED, trust_geometry)

    def advance(self, prior: Callable[[Linear], Answer], allowed_energy: float = math.inf) -> bool:
        """Run one round, and say whether the estimate has settled."""
        self.rounds += 1
        first, saturation = self.rounds == 1, self.saturation
        sigma = max(self.sigma, self._floor)
        z, rows, columns, noise_step = linearise(
            self.phasors, self.edges, self.mean, self.variance, sigma, self.step.by_column
        )
        tempered = _temper(z, rows, columns, allowed_energy)
        self.linear = self.step.to_prior(z, rows, columns)
        self.answer = prior(self.linear)
        change, error, scale = _update(
            *self.step.to_levels(self.answer.fit),
            z,
            rows,
            columns,
            self.g,
            self.errors,
            self.mean,
            self.variance,
            self._velocity,
            1.0 if first else _STEP,
            _MOMENTUM * saturation * (self.rounds > 2),
            self.scale_free,
        )
        self._floor = self._unstructured_floor * max(1 - 2 * self.answer.geometry_share, 0)
        # At high SNR the amplitudes creep, so a smaller change still matters.
        settled = not first and not tempered and change <= _SETTLED * (1 - saturation) * error
        if self._blind and not first and not settled:
            found = math.sqrt(max(sigma**2 + noise_step, sigma**2 / 4))
            found = scale * sigma if self.scale_free else found
            self.sigma = min(max(found, self._least), NOISE_STD_LIMITS[1] * self._unit)
        return settled


def _scale(observation: Observation, sigma: float) -> float:
    """Return a power of two near the channel's RMS, which the prior takes to be about 1."""
    levels = (
        observation.levels if observation.mask is None else observation.levels[observation.mask]
    )
    received = np.mean(np.abs(levels) ** 2) * (observation.adc.step / 2) ** 2
    if received < 4 * sigma**2:  # too noisy to tell, unless the noise itself is far off
        received = min(max(observation.power, sigma**2 / 50), 2 * sigma**2)
    octaves = math.log2(received / observation.power) / 2
    return 2.0 ** round(octaves) if abs(octaves) > 1.2 else 1.0


@compiled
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


@compiled
def _update(
    fitted: ComplexArray,
    leverage: RealArray,
    z: ComplexArray,
    rows: RealArray,
    columns: RealArray,
    g: ComplexArray,
    errors: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    velocity: ComplexArray,
    step: float,
    momentum: float,
    rescale: bool,
) -> tuple[float, float, float]:
    """Store a fit in `g` and `errors`, and move the belief towards it, less its Onsager term.

    Return the fit's squared change, its predicted error, and the factor that restored the norm.
    """
    means, variances = np.empty(z.shape, np.complex128), np.empty(z.shape)
    change = error = energy = 0.0
    for i in range(len(rows)):
        for j in range(len(columns)):
            n, weight = i * len(columns) + j, rows[i] * columns[j]
            change += power(fitted[n] - g[n])
            g[n] = means[i, j] = fitted[n]
            errors[n], variances[i, j] = 0.0, 1.0
            if weight > 1e-30:
                own = max(leverage[n], 1e-12)
                rest, errors[n] = 1 / (1 - own), own / weight**2
                means[i, j] = (fitted[n] - z[i, j] * (own / weight)) * rest
                variances[i, j] = errors[n] * rest
                energy += variances[i, j]
            energy += power(means[i, j])
            error += errors[n]
    energy /= z.size
    scale = 1 / math.sqrt(max(energy, 1e-6) if rescale else max(energy / MOST_POWER, 1.0))
    for i in range(len(rows)):
        for j in range(len(columns)):
            velocity[i, j] = step * (scale * means[i, j] - mean[i, j]) + momentum * velocity[i, j]
            mean[i, j] += velocity[i, j]
            spread = (1 - step) * math.sqrt(variance[i, j]) + step * scale * math.sqrt(
                variances[i, j]
            )
            variance[i, j] = spread * spread
    return change, error, scale
