"""The moments of a normal distribution on many intervals at once. Compiled.

`likelihood_kernel` looks them up in tables, one at a time. These polynomials vectorise, and leave
only the extremes to those tables.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from hil_receiver.estimators.likelihood_kernel import interval_moments, log_interval
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.compiled import in_place, inlined, subroutine

_END = 12.0  # standard deviations; an end beyond it is as good as infinite
_FARTHEST, _NARROWEST = 8.0, 0.02  # of the intervals that the polynomials resolve
_PIVOT = 4.0  # Mills's ratio at t is nearly a polynomial in t/(t + this)
_SQUARINGS = 8


def _fit(function: Callable[[float], float], degree: int, *domain: float) -> tuple[float, ...]:
    """Return a polynomial's coefficients, highest power first."""
    fit = Chebyshev.interpolate(np.vectorize(function), degree, domain)
    return tuple(fit.convert(kind=Polynomial).coef[::-1].tolist())


def _mills_ratio(mapped: float) -> float:
    t = _PIVOT * mapped / (1 - mapped)
    return math.erfc(t / math.sqrt(2)) * math.exp(t * t / 2) * math.sqrt(math.pi / 2)


def _density_root(square: float) -> float:
    return math.exp(-(square + math.log(math.tau)) / 2 ** (_SQUARINGS + 1))


# Both are good to about 10⁻⁹.
_MILLS = _fit(_mills_ratio, 11, 0, _END / (_END + _PIVOT))
_DENSITY_ROOT = _fit(_density_root, 6, 0, _END**2)


@inlined
def _density_and_tail(x: float) -> tuple[float, float]:
    """Return φ(x) and Φ(−x), for |x| ≤ _END."""
    mapped, square, ratio, density = 1 - _PIVOT / (abs(x) + _PIVOT), x * x, 0.0, 0.0
    for coefficient in _MILLS:
        ratio = ratio * mapped + coefficient
    for coefficient in _DENSITY_ROOT:
        density = density * square + coefficient
    for _ in range(_SQUARINGS):
        density *= density
    return density, density * ratio if x > 0 else 1 - density * ratio


@inlined
def _clipped(x: float) -> float:
    return -_END if x < -_END else x if x < _END else _END


@subroutine
@in_place
def match_intervals(
    lower: RealArray, upper: RealArray, results: tuple[RealArray, RealArray, RealArray]
) -> float:
    """Write each interval's `interval_moments` and its probability. No `upper` means infinity.

    An extreme interval gets the probability 1, and the sum of their true logarithms is returned.
    """
    gradients, curvatures, chances = results
    count, extremes, nats = len(lower), 0, 0.0
    if len(upper):
        for n in range(count):
            mirrored = lower[n] + upper[n] < 0  # a difference of tails is exact only on this side
            near = _clipped(-upper[n] if mirrored else lower[n])
            far = _clipped(-lower[n] if mirrored else upper[n])
            (first, outer), (second, inner) = _density_and_tail(near), _density_and_tail(far)
            inverse = 1 / (outer - inner)
            mean = (first - second) * inverse
            curvature = mean * mean - (near * first - far * second) * inverse
            gradients[n], chances[n] = -mean if mirrored else mean, outer - inner
            curvatures[n] = curvature if curvature < 1 else 1.0
            extremes += (near > _FARTHEST) | (far - near < _NARROWEST)
    else:
        for n in range(count):
            near = _clipped(lower[n])
            density, chances[n] = _density_and_tail(near)
            mean = gradients[n] = density / chances[n]
            curvatures[n] = mean * (mean - near)
            extremes += near > _FARTHEST
    for n in range(count if extremes else 0):
        low, high = lower[n], upper[n] if len(upper) else math.inf
        if low > _FARTHEST or high < -_FARTHEST or high - low < _NARROWEST:
            gradients[n], curvatures[n] = interval_moments(low, high)
            chances[n], nats = 1.0, nats + log_interval(low, high)
    return nats
