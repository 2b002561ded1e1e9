"""What the bits of one entry of G add to a Gaussian belief about it. Compiled."""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.compiled import compiled
from hil_receiver.estimators.likelihood import mills_ratio

_EDGE, _PER_UNIT = 8.0, 64
_POINTS = np.linspace(-_EDGE, _EDGE, int(2 * _EDGE * _PER_UNIT) + 1)
_PULL = mills_ratio(_POINTS)
_BEND = _PULL * (_PULL + _POINTS)


@compiled
def absorb_bits(
    phasors: ComplexArray, mean: ComplexArray, variance: RealArray, sigma: float
) -> tuple[ComplexArray, RealArray]:
    """Return the posterior mean and variance of each entry, given a prior CN(mean, variance).

    Bits are absorbed one at a time by matching moments, with a 2×2 covariance for (Re, Im).
    The entries are the inner loop, so that the processor overlaps their square roots.
    """
    blocks, rows, cols = phasors.shape
    posterior, spread = mean.copy(), np.empty((rows, cols))
    state = np.empty((cols, 3))
    for i in range(rows):
        for j in range(cols):
            state[j, 0], state[j, 1], state[j, 2] = variance[i, j] / 2, 0.0, variance[i, j] / 2
        for bit in range(2 * blocks):
            for j in range(cols):
                w = phasors[bit // 2, i, j]
                if w == 0:
                    continue
                x, y = (w.imag, w.real) if bit % 2 else (w.real, -w.imag)
                cx, cy = state[j, 0] * x + state[j, 1] * y, state[j, 1] * x + state[j, 2] * y
                scale = 1 / math.sqrt(sigma * sigma + cx * x + cy * y)
                g = posterior[i, j]
                pull, bend = _probit((g.real * x + g.imag * y) * scale)
                cx, cy = cx * scale, cy * scale
                posterior[i, j] = complex(g.real + pull * cx, g.imag + pull * cy)
                state[j, 0] -= bend * cx * cx
                state[j, 1] -= bend * cx * cy
                state[j, 2] -= bend * cy * cy
        for j in range(cols):
            spread[i, j] = state[j, 0] + state[j, 2]
    return posterior, spread


@compiled
def _probit(x: float) -> tuple[float, float]:
    """Return the slope of log Φ at x, and its curvature negated."""
    if not x > -_EDGE:
        return -x - 1 / x, 1 - 1 / (x * x)
    position = (min(x, _EDGE - 1) + _EDGE) * _PER_UNIT
    k = int(position)
    f = position - k
    return _PULL[k] + f * (_PULL[k + 1] - _PULL[k]), _BEND[k] + f * (_BEND[k + 1] - _BEND[k])
