"""The normal distribution's φ/Φ and log Φ for compiled code. `likelihood` has their definitions.

They stay finite far into both tails, and are good to about 1e-5.
"""

import math

import numpy as np

from hil_receiver.support.array_types import RealArray
from hil_receiver.support.compiled import inlined

_LOW, _HIGH, _PER_UNIT = -12.0, 8.0, 16  # the tables' range; a series takes over below it
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def _tables() -> tuple[RealArray, RealArray]:
    """Return cubic Hermite pieces of log Φ and of φ/Φ, each [pieces, 4]."""
    x = _LOW + np.arange(int((_HIGH - _LOW) * _PER_UNIT) + 2) / _PER_UNIT
    log_cdf = np.log([math.erfc(-point / math.sqrt(2)) / 2 for point in x])
    ratio = np.exp(-(x**2) / 2 - _LOG_SQRT_2PI - log_cdf)

    def pieces(value: RealArray, derivative: RealArray) -> RealArray:
        rise, left, right = np.diff(value), derivative[:-1] / _PER_UNIT, derivative[1:] / _PER_UNIT
        table = [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        return np.stack(table, 1)

    return pieces(log_cdf, ratio), pieces(ratio, -ratio * (ratio + x))


_LOG_CDF, _RATIO = _tables()


@inlined
def _look_up(table: RealArray, x: float) -> float:
    position = ((x if x < _HIGH else _HIGH) - _LOW) * _PER_UNIT
    whole = np.floor(position)
    k, f = np.uintp(np.intp(whole)), position - whole
    return table[k, 0] + f * (table[k, 1] + f * (table[k, 2] + f * table[k, 3]))


@inlined
def _tail_excess(x: float) -> float:
    """Return φ/Φ(x) + x, for x ≤ _LOW."""
    s = 1 / (x * x)
    return (-1 + s * (2 + s * (-10 + s * (74 - 706 * s)))) / x


@inlined
def probit_moments(x: float) -> tuple[float, float]:
    """Return the gradient φ/Φ of log Φ at x, and its curvature −(log Φ)″, between 0 and 1."""
    if not x > _LOW:
        excess = _tail_excess(x)
        return excess - x, excess * (excess - x)
    ratio = _look_up(_RATIO, x)
    return ratio, ratio * (ratio + (x if x < _HIGH else _HIGH))


@inlined
def log_cdf(x: float) -> float:
    """Return log Φ(x)."""
    if not x > _LOW:
        return -x * x / 2 - _LOG_SQRT_2PI - math.log(_tail_excess(x) - x)
    return _look_up(_LOG_CDF, x)


@inlined
def _is_narrow(lower: float, upper: float) -> bool:
    """Say whether a difference of tails would cancel, so that a series must serve."""
    width = upper - lower
    return width < 0.25 and width * abs(lower + upper) < 0.6


@inlined
def interval_moments(lower: float, upper: float) -> tuple[float, float]:
    """Return the gradient and curvature of log P(lower < μ + n < upper) at μ = 0, for n ~ N(0, 1).

    They are the mean of n cut to the interval, and one less its variance. Either end may be
    infinite. For a prior N(μ, v) and noise σ², pass (edge − μ)/s with s² = v + σ²: the posterior
    mean is then μ + gradient·v/s, and its variance v − curvature·v²/s².
    """
    if upper == math.inf:
        return probit_moments(-lower)
    if _is_narrow(lower, upper):
        centre, spread = (lower + upper) / 2, (upper - lower) ** 2 / 12
        tilt = centre * centre
        mean = centre * (1 - spread * (1 - spread * (0.4 + 0.2 * tilt)))
        return mean, 1 - spread * (1 - spread * (0.4 + 0.6 * tilt))
    # The interval is the tail from its near end, less the tail from its far end.
    sign, near, far = (1.0, lower, upper) if lower + upper > 0 else (-1.0, -upper, -lower)
    mean, curvature = probit_moments(-near)
    if far - near < 40:
        far_mean, far_curvature = probit_moments(-far)
        share = math.exp(log_cdf(-far) - log_cdf(-near))
        odds, apart = share / (1 - share), far_mean - mean
        mean -= odds * apart
        curvature += odds * (curvature - far_curvature + (1 + odds) * apart * apart)
    return sign * mean, curvature if curvature < 1 else 1.0


@inlined
def log_interval(lower: float, upper: float) -> float:
    """Return log P(lower < n < upper), for n ~ N(0, 1). Either end may be infinite."""
    if upper == math.inf:
        return log_cdf(-lower)
    if _is_narrow(lower, upper):
        tilt, width = (lower + upper) ** 2 / 4, upper - lower
        spread = width * width / 12
        return math.log(width) - tilt / 2 - _LOG_SQRT_2PI + (tilt - 1) * spread / 2
    near, far = (lower, upper) if lower + upper > 0 else (-upper, -lower)
    tail = log_cdf(-near)
    return tail + math.log1p(-math.exp(log_cdf(-far) - tail)) if far - near < 40 else tail
