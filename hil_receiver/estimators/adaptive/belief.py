"""What a fit knows of each entry apart from that entry's own measurement. Compiled."""

import math
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.axes import Weights
from hil_receiver.estimators.adaptive.beamspace import power
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled, in_place


class Belief(NamedTuple):
    """Each entry's mean and variance without its own z. Flat."""

    means: ComplexArray
    variances: RealArray


@compiled
def flat_weights(weights: Weights) -> RealArray:
    """Return the weight of each entry of a tensor, or zero where it is not measured."""
    first, second, third, fourth = weights
    product, n = np.empty(len(first) * len(second) * len(third) * len(fourth)), 0
    for a in first:
        for b in second:
            for c in third:
                for d in fourth:
                    product[n] = a * b * c * d if a * b * c * d > 1e-30 else 0.0
                    n += 1
    return product


def leave_own_out(
    fit: tuple[ComplexArray, RealArray],
    z: ComplexArray,
    weights: RealArray,
    unknown: float,
    widest: float,
) -> tuple[Belief, float, float]:
    """Return the fit less its Onsager term, its mean power, and the fit's summed variance.

    `fit` is its mean and leverage. An entry without a measurement gets the variance `unknown`, and
    none is widened past `widest`.
    """
    means, variances = np.empty(len(z), complex), np.empty(len(z))
    energy, error = _leave_own_out(*fit, z, weights, (unknown, widest), means, variances)
    return Belief(means, variances), energy, error


@compiled
@in_place
def _leave_own_out(
    fitted: ComplexArray,
    leverage: RealArray,
    z: ComplexArray,
    weights: RealArray,
    limits: tuple[float, float],
    means: ComplexArray,
    variances: RealArray,
) -> tuple[float, float]:
    size, (unknown, widest) = len(z), limits
    energy = error = match = own_energy = heard = trusted = count = 0.0
    for n in range(size):
        means[n], variances[n], spread = fitted[n], unknown, unknown
        if weights[n] > 0:
            own, inverse = max(leverage[n], 1e-30), 1 / weights[n]
            rest, spread = 1 / (1 - own), own * inverse * inverse
            means[n] = complex(
                (fitted[n].real - z[n].real * own * inverse) * rest,
                (fitted[n].imag - z[n].imag * own * inverse) * rest,
            )
            variances[n] = spread * rest
            trust = 1 / (variances[n] + inverse * inverse)
            match += trust * inverse * (means[n].real * z[n].real + means[n].imag * z[n].imag)
            own_energy += trust * power(means[n])
            heard += trust * inverse * inverse * power(z[n])
            trusted += trust
            count += 1
        error += min(spread, 1.0)
    # A belief can be tested on the very z that it left out. Where it fails, it is scaled down and
    # widened to what it does achieve, and so cannot run away.
    factor, more = 1.0, 0.0
    if own_energy > match and (own_energy - match) ** 2 > own_energy:
        factor = max(match / own_energy, 0.0)
    excess = heard - 2 * factor * match + factor * factor * own_energy - count
    if excess > 2 * math.sqrt(count):
        more = (excess - 2 * math.sqrt(count)) / trusted
    for n in range(size):
        if weights[n] > 0:
            means[n] = complex(factor * means[n].real, factor * means[n].imag)
            variances[n] = max(min(variances[n] + more, widest), variances[n])
        energy += power(means[n]) + variances[n]
    return energy / size, error


@compiled
@in_place
def approach(
    mean: ComplexArray,
    variance: RealArray,
    velocity: ComplexArray,
    goals: ComplexArray,
    goal_variances: RealArray,
    pace: tuple[float, float, float],
) -> None:
    """Move a flat belief towards `scale` times the goals, at the `pace` (scale, step, momentum)."""
    scale, step, momentum = pace
    for n in range(len(mean)):
        velocity[n] = step * (scale * goals[n] - mean[n]) + momentum * velocity[n]
        mean[n] += velocity[n]
        spread = (1 - step) * math.sqrt(variance[n]) + step * scale * math.sqrt(goal_variances[n])
        variance[n] = max(spread * spread, 1e-14)
