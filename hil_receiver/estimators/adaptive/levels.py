"""The first stage: what the levels of each entry of G add to a Gaussian belief about it."""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.compiled import compiled, subroutine
from hil_receiver.estimators.likelihood_kernel import interval_moments, probit_moments

_MOST_LEARNT = 0.995  # share of a prior variance that one round may remove


@compiled
def linearise(
    phasors: ComplexArray,
    edges: RealArray,
    mean: ComplexArray,
    variance: RealArray,
    sigma: float,
    by_column: bool,
) -> tuple[ComplexArray, RealArray, RealArray, float]:
    """Return z, rows and columns such that z = rows·G·columns + CN(0, 1) stands in for the levels.

    This is the posterior for the prior CN(mean, variance), with that prior divided out again. A
    weight for each row and column keeps both low rank and paths intact. It is zero where nothing
    was measured, and low where the converters saturate. Last comes a scoring step for σ².

    `edges` is [lower and upper, blocks, rows, columns, I and Q], or empty for one bit.
    """
    z, values, noise_step = _absorb(phasors, edges, mean, variance, sigma)
    left, right = _separate(values, by_column)
    for i in range(len(left)):
        for j in range(len(right)):
            learnt = min(left[i] * right[j], _MOST_LEARNT)
            z[i, j] = mean[i, j] + (z[i, j] - mean[i, j]) * (1 / max(learnt, 1e-300))
            values[i, j] = learnt / ((1 - learnt) * variance[i, j])
    left, right = _separate(values, by_column)
    for j in range(len(right)):
        right[j] = math.sqrt(right[j])
    for i in range(len(left)):
        left[i] = math.sqrt(left[i])
        for j in range(len(right)):
            z[i, j] *= left[i] * right[j]
    return z, left, right, noise_step


@subroutine
def _absorb(
    phasors: ComplexArray, edges: RealArray, mean: ComplexArray, variance: RealArray, sigma: float
) -> tuple[ComplexArray, RealArray, float]:
    """Return each entry's posterior mean, the share of its variance that went, and the step.

    Levels are absorbed one at a time by matching moments, with a 2×2 covariance for (Re, Im).
    The entries are the inner loop, so that the processor overlaps their square roots.
    """
    blocks, rows, cols = phasors.shape
    posterior, learnt = mean.copy(), np.empty((rows, cols))
    xx, xy, yy = np.empty(cols), np.empty(cols), np.empty(cols)
    score, information = 0.0, 1e-300
    for i in range(rows):
        for j in range(cols):
            xx[j], xy[j], yy[j] = variance[i, j] / 2, 0.0, variance[i, j] / 2
        for level in range(2 * blocks):
            b, part = level >> 1, level & 1
            for j in range(cols):
                w, g = phasors[b, i, j], posterior[i, j]
                if w.real == 0 and w.imag == 0:
                    continue
                x, y = (w.imag, w.real) if part else (w.real, -w.imag)
                cx, cy = xx[j] * x + xy[j] * y, xy[j] * x + yy[j] * y
                scale = 1 / math.sqrt(sigma * sigma + cx * x + cy * y)
                centre = g.real * x + g.imag * y
                if len(edges):
                    gradient, curvature = interval_moments(
                        (edges[0, b, i, j, part] - centre) * scale,
                        (edges[1, b, i, j, part] - centre) * scale,
                    )
                    score += (gradient * gradient - curvature) * scale * scale
                    information += (curvature * scale * scale) ** 2
                else:
                    gradient, curvature = probit_moments(centre * scale)
                cx, cy = cx * scale, cy * scale
                posterior[i, j] = complex(g.real + gradient * cx, g.imag + gradient * cy)
                xx[j] -= curvature * cx * cx
                xy[j] -= curvature * cx * cy
                yy[j] -= curvature * cy * cy
        for j in range(cols):
            learnt[i, j] = max(1 - (xx[j] + yy[j]) / variance[i, j], 0.0)
    return posterior, learnt, score / information


@subroutine
def _separate(values: RealArray, by_column: bool) -> tuple[RealArray, RealArray]:
    """Return the vectors whose outer product has the row sums of `values`, and its column sums."""
    rows, cols = values.shape
    left, right, total = np.zeros(rows), np.zeros(cols), 1e-300
    for i in range(rows):
        for j in range(cols):
            left[i] += values[i, j] / cols
            right[j] += values[i, j]
        total += left[i]
    for j in range(cols):
        right[j] = right[j] / total if by_column else 1.0
    return left, right
