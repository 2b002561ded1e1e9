"""The first stage: what the levels of each entry of G add to a Gaussian belief about it."""

import math

import numpy as np

from hil_receiver.estimators.likelihood_kernel import interval_moments, probit_moments
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled, subroutine

_MOST_LEARNT = 0.995  # share of a prior variance that one round may remove
_STRETCH = 264  # entries; a power of two would put the scratch rows on the same cache sets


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
    Each takes three passes over a stretch of entries, of which the first and last vectorise.
    """
    blocks, size = len(phasors), mean.size
    posterior, learnt = np.empty(mean.shape, np.complex128), np.empty(mean.shape)
    means, variances = mean.reshape(size), variance.reshape(size)
    ends = edges.reshape(2, blocks, edges.size // (2 * blocks))
    rows = np.empty((10, _STRETCH))
    re, im, xx, xy, yy = rows[0], rows[1], rows[2], rows[3], rows[4]
    cx, cy, scales, gradients, curvatures = rows[5], rows[6], rows[7], rows[8], rows[9]
    score, information = 0.0, 1e-300
    for start in range(0, size, _STRETCH):
        count = min(_STRETCH, size - start)
        for n in range(count):
            re[n], im[n] = means[start + n].real, means[start + n].imag
            xx[n], xy[n], yy[n] = variances[start + n] / 2, 0.0, variances[start + n] / 2
        for level in range(2 * blocks):
            b, part = level >> 1, level & 1
            w = phasors[b].reshape(size)[start:]
            for n in range(count):
                x, y = (w[n].imag, w[n].real) if part else (w[n].real, -w[n].imag)
                u, v = xx[n] * x + xy[n] * y, xy[n] * x + yy[n] * y
                scale = scales[n] = 1 / math.sqrt(sigma * sigma + u * x + v * y)
                cx[n], cy[n], gradients[n] = u * scale, v * scale, (re[n] * x + im[n] * y) * scale
            if not len(edges):
                for n in range(count):
                    gradients[n], curvatures[n] = probit_moments(gradients[n])
            else:
                for n in range(count):
                    at, scale, centre = 2 * (start + n) + part, scales[n], gradients[n]
                    gradient, curvature = gradients[n], curvatures[n] = interval_moments(
                        ends[0, b, at] * scale - centre, ends[1, b, at] * scale - centre
                    )
                    if w[n] != 0:
                        score += (gradient * gradient - curvature) * scale * scale
                        information += (curvature * scale * scale) ** 2
            for n in range(count):  # a missing level has w = 0, and so changes nothing
                re[n] += gradients[n] * cx[n]
                im[n] += gradients[n] * cy[n]
            for n in range(count):
                u, v, curvature = cx[n], cy[n], curvatures[n]
                xx[n] -= curvature * u * u
                xy[n] -= curvature * u * v
                yy[n] -= curvature * v * v
        for n in range(count):
            posterior.flat[start + n] = complex(re[n], im[n])
            learnt.flat[start + n] = max(1 - (xx[n] + yy[n]) / variances[start + n], 0.0)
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
