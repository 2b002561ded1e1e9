"""Expectation propagation between the bits and the channel's structure.

Each round turns the bits and the current belief into a linear problem, denoises that in three
ways, blends the answers by their estimated risk, and takes the blend as the next belief.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.arrays import receive_array, transmit_array
from hil_receiver.estimators.adaptive.blend import blend
from hil_receiver.estimators.adaptive.geometry import fit_geometry
from hil_receiver.estimators.adaptive.linear import Fit, Linear, linearise, power
from hil_receiver.estimators.adaptive.low_rank import fit_low_rank
from hil_receiver.estimators.adaptive.paths import NO_PATHS, Paths, PathSearch
from hil_receiver.estimators.adaptive.probit import absorb_bits
from hil_receiver.estimators.noise import NOISE_STD_LIMITS, estimate_noise_std
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.metrics import decibels
from hil_receiver.observation import Observation
from hil_receiver.training import Training

_MOST_ROUNDS = 30
_SETTLED = 0.05  # a round's change, as a share of the predicted error
_STEP, _MOMENTUM = 0.7, 0.2

# A path must exceed the noise's highest peak, near log(entries), by this margin. It is wider at
# high SNR, where the errors of saturated comparators look like paths.
_MARGIN, _SATURATED_MARGIN = 6.0, 3.0
_NEW_PATHS_A_ROUND = 6
_TRUSTED = 0.3  # below this share of the blend, the paths are not the channel's own
# A tie goes to low rank, by one parameter. In a tiny array that would rule the geometry out.
_FULL_HANDICAP_ENTRIES = 32
# Noiseless bits leave the amplitudes free to drift, the more so the fewer the blocks. So σ has a
# floor, which is higher without the geometry. These are for one block.
_NOISE_FLOOR, _UNSTRUCTURED_NOISE_FLOOR = 0.12, 0.7
_ENOUGH_BLOCKS = 4
# A saturated comparator turns a strong path into harmonics, which pass for paths until the belief
# explains them. So the first round assumes enough noise to hide all but the strongest paths: the
# channel's energy is this many times the noise's, and more in each later round.
_FIRST_ENERGY, _ENERGY_GROWTH = 45.0, 2.0


class _Answer(NamedTuple):
    """One round's result. `errors` is each entry's variance, and zero where none was measured."""

    g: ComplexArray
    errors: RealArray
    leverage: RealArray
    raw: ComplexArray
    paths: Paths
    geometry_share: float


@dataclass(eq=False)
class _Belief:
    """What each entry of G is thought to be, leaving its own bits out."""

    mean: ComplexArray
    variance: RealArray
    velocity: ComplexArray | None = None

    def update(self, answer: _Answer, saturation: float) -> float:
        """Move towards the answer at the nominal norm; return the factor that restored the norm."""
        seen, rest = answer.errors > 0, 1 - answer.leverage
        mean = (answer.g - answer.leverage * answer.raw) / rest  # less the Onsager term
        variance = np.where(seen, answer.errors / rest, 1.0)
        energy = np.where(seen, power(mean) + variance, power(answer.g)).sum() / mean.size
        scale = 1 / math.sqrt(max(energy, 1e-6))
        if self.velocity is None:
            self.mean, self.variance = scale * mean, scale**2 * variance
            self.velocity = np.zeros_like(mean)
        else:
            self.velocity = (
                _STEP * (scale * mean - self.mean) + _MOMENTUM * saturation * self.velocity
            )
            self.mean = self.mean + self.velocity
            spread = (1 - _STEP) * np.sqrt(self.variance) + _STEP * scale * np.sqrt(variance)
            self.variance = spread**2
        return scale


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Return the approximate posterior mean of H, its paths and its predicted error."""
    phasors, shape = observation.phasors(), observation.shape
    given = observation.noise_std
    blocks = min(observation.training.num_blocks, _ENOUGH_BLOCKS)
    least, most = max(NOISE_STD_LIMITS[0], _NOISE_FLOOR / blocks), NOISE_STD_LIMITS[1]
    unstructured_floor = _UNSTRUCTURED_NOISE_FLOOR / math.sqrt(blocks)
    last_round = min(_MOST_ROUNDS, settings.max_iterations)
    sigma = max(estimate_noise_std(observation) if given is None else given, least)
    belief = _Belief(np.zeros(shape, complex), np.ones(shape))
    answer, floor, rounds = None, 0.0, 0
    while True:
        rounds += 1
        saturation = 1 / (1 + 4 * sigma**2)
        posterior = absorb_bits(phasors, belief.mean, belief.variance, max(sigma, floor))
        linear = Linear(*linearise(belief.mean, belief.variance, *posterior))
        allowed = _FIRST_ENERGY * _ENERGY_GROWTH ** (rounds - 1) / saturation**3
        energy = linear.energy
        tempered = rounds < last_round and energy > allowed
        if tempered:
            linear = linear.weakened(allowed / energy)
        previous, answer = answer, _denoise(linear, observation.training, answer, saturation)
        # At high SNR the amplitudes creep, so a smaller change still matters.
        enough = _SETTLED * (1 - saturation) * answer.errors.sum()
        settled = previous is not None and power(answer.g - previous.g).sum() <= enough
        if (settled and not tempered) or rounds == last_round:
            break
        scale = belief.update(answer, saturation)
        # The bits give G/σ, so what restores the norm corrects σ, once there is a belief.
        if given is None and rounds > 1:
            sigma = min(max(scale * max(sigma, floor), least), most)
        floor = unstructured_floor * max(1 - 2 * answer.geometry_share, 0)
    return Estimate(
        observation.training.to_channel(answer.g),
        iterations=rounds,
        noise_std=sigma,
        paths=answer.paths.describe(*shape) if answer.geometry_share > _TRUSTED else (),
        predicted_nmse_db=_predicted_nmse_db(answer),
    )


def _denoise(
    linear: Linear, training: Training, previous: _Answer | None, saturation: float
) -> _Answer:
    z = linear.z
    weights = linear.rows[:, None] * linear.columns
    inverse = (weights > 1e-30) / (weights + 1e-150)
    raw = z * inverse

    rx = receive_array(len(z)).weighted(linear.rows)
    tx = transmit_array(training).weighted(linear.columns)
    search = PathSearch(z, rx, tx, math.log(z.size) + _MARGIN + _SATURATED_MARGIN * saturation)
    paths, spectrum = search.run(
        NO_PATHS if previous is None else previous.paths,
        _NEW_PATHS_A_ROUND if previous is None or previous.geometry_share > _TRUSTED else 0,
    )
    wiener = weights**2 / (1 + weights**2)
    fits = [
        fit_geometry(paths, spectrum, rx, tx),
        fit_low_rank(linear, inverse),
        Fit(wiener * raw, wiener),
    ]
    handicaps = np.array([min(z.size / _FULL_HANDICAP_ENTRIES, 1), 0, 1])
    fit, shares = blend(z, weights, fits, handicaps)
    leverage = np.minimum(np.maximum(fit.leverage, 0.5 / z.size), 0.95)
    return _Answer(fit.g, leverage * inverse**2, leverage, raw, paths, float(shares[0]))


def _predicted_nmse_db(answer: _Answer) -> float:
    """Entries without a measurement are known only as far as the geometry reaches them."""
    seen = answer.errors > 0
    if not seen.any():
        return 0.0
    error = answer.errors[seen].mean()
    measured = error / (error + power(answer.g[seen]).mean())
    lost = (1 - seen.mean()) * (1 - answer.geometry_share)
    return decibels(lost + (1 - lost) * measured)
