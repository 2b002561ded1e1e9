"""The denoiser that assumes nothing of the arrays: it shrinks singular values.

The rule is Gavish and Donoho's for the least squared error, with its cut at the edge of the noise
rounded off, because in a small matrix a component near that edge still carries signal. Its degrees
of freedom are those of Candès, Sing-Long and Trzasko.
"""

import math

import numpy as np

from hil_receiver.arrays import RealArray
from hil_receiver.estimators.adaptive.compiled import compiled
from hil_receiver.estimators.adaptive.linear import Fit, Linear, power

_SOFTNESS = 0.7  # the width of the rounded cut, on Tracy and Widom's scale
_HEAD_START = 0.7  # widths by which it begins below the edge


def fit_low_rank(linear: Linear, inverse: RealArray) -> Fit:
    """`inverse` undoes the weights, and is zero where nothing was measured."""
    tall = len(linear.rows) > len(linear.columns)
    z = linear.z.T if tall else linear.z
    squares, u = np.linalg.eigh(z @ z.conj().T)
    squares = np.maximum(squares, 1e-9)
    gains, freedom = _gains(
        squares, int(np.count_nonzero(linear.rows)), int(np.count_nonzero(linear.columns))
    )
    components = u.conj().T @ z
    shrunk = (u * gains) @ components
    left, right = (power(u) @ gains)[:, None], (gains / squares) @ power(components)
    leverage = left + right * (1 - left)
    if tall:
        shrunk, leverage = shrunk.T, leverage.T
    leverage *= inverse > 0
    return Fit(shrunk * inverse, leverage * (freedom / (leverage.sum() + 1e-200)))


@compiled
def _gains(squares: RealArray, rows: int, cols: int) -> tuple[RealArray, float]:
    """Return the factor for each of the rising squared singular values, and the divergence."""
    root = math.sqrt(rows * cols)
    edge = rows + cols + 2 * root
    width = _SOFTNESS * (edge**2 / root) ** (1 / 3)
    gains, freedom = np.zeros(len(squares)), 0.0
    first = len(squares) - min(rows, cols)
    for k in range(first, len(squares)):
        x = max((squares[k] - edge) / width + _HEAD_START, -60.0)
        tail = math.log1p(math.exp(-abs(x)))
        excess = width * (max(x, 0.0) + tail)
        product = math.sqrt(excess * (excess + 4 * root))
        slope = (excess + 2 * root) * math.exp(min(x, 0.0) - tail) / product
        if product > squares[k]:
            product, slope = squares[k], 1.0
        gains[k] = product / squares[k]
        freedom += slope + abs(rows - cols) * gains[k]
        for other in range(first, k):
            gap = squares[k] - squares[other]
            tied = gap < 1e-9 * squares[k]
            freedom += 2 * (slope if tied else (product - gains[other] * squares[other]) / gap)
    return gains, freedom
