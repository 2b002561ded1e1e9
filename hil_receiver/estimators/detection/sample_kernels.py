"""The compiled steps of `samples.py`. The samples lie on the last axis, so that loops vectorise."""

import math

import numpy as np
from numpy.typing import NDArray

from hil_receiver.estimators.detection.soft_bits import TINY
from hil_receiver.estimators.likelihood_kernel import interval_moments, log_interval
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.compiled import compiled


@compiled
def invert(matrices: RealArray) -> None:
    """Invert positive definite matrices [n, n, samples] in place, by Gauss-Jordan steps."""
    size, _, samples = matrices.shape
    factors = np.empty(samples)
    for k in range(size):
        pivots = matrices[k, k]
        for t in range(samples):
            factors[t], pivots[t] = 1 / max(pivots[t], TINY), 1.0
        for j in range(size):
            row = matrices[k, j]
            for t in range(samples):
                row[t] *= factors[t]
        for i in range(size):
            if i != k:
                column = matrices[i, k]
                for t in range(samples):
                    factors[t], column[t] = column[t], 0.0
                for j in range(size):
                    row, other = matrices[k, j], matrices[i, j]
                    for t in range(samples):
                        other[t] -= factors[t] * row[t]


@compiled
def match_levels(
    sites: RealArray, ends: RealArray, belief: RealArray, noise: RealArray, step: float
) -> None:
    """Move each level's site towards the moments that it has, given all the other sites.

    `sites` holds precisions and shifts, `ends` the lower and upper ends, and `belief` the signal's
    means and variances. Each is [2, rows, samples]. `belief` is overwritten.
    """
    samples = sites.shape[2]
    scales, gradients, curvatures = np.empty(samples), np.empty(samples), np.empty(samples)
    for m in range(len(noise)):
        precision, shift, lower, upper = sites[0, m], sites[1, m], ends[0, m], ends[1, m]
        centre, variance, floor = belief[0, m], belief[1, m], noise[m]
        for t in range(samples):
            inflation = 1 / max(1 - variance[t] * precision[t], TINY)
            centre[t] = (centre[t] - variance[t] * shift[t]) * inflation
            variance[t] = max(variance[t], 0.0) * inflation
            scales[t] = 1 / math.sqrt(variance[t] + floor)
        for t in range(samples):
            low, high = (lower[t] - centre[t]) * scales[t], (upper[t] - centre[t]) * scales[t]
            sign = math.copysign(1.0, low + high)  # a branch on the sign would be mispredicted
            gradient, curvatures[t] = interval_moments(max(low, -high), max(high, -low))
            gradients[t] = sign * gradient
        for t in range(samples):
            weight = 1 / (floor + variance[t] * (1 - curvatures[t]))
            pull = gradients[t] * (variance[t] + floor) * scales[t] + curvatures[t] * centre[t]
            precision[t] += step * (curvatures[t] * weight - precision[t])
            shift[t] += step * (pull * weight - shift[t])


@compiled
def k_best(
    mean: RealArray, factor: RealArray, amplitudes: RealArray, prior: float, size: int
) -> NDArray[np.int8]:
    """Return `size` likely x under a Gaussian, as indices [size, unknowns, samples], best first.

    The search fixes one x_k after another, and keeps the cheapest beginnings. `factor` [samples,
    unknowns, unknowns] is the Cholesky factor of each precision, which includes `prior`.
    """
    (unknowns, samples), choices = mean.shape, len(amplitudes)
    listed = np.zeros((size, unknowns, samples), np.int8)
    parents, chosen = np.zeros((unknowns, size), np.intp), np.zeros((unknowns, size), np.intp)
    costs, extended, sums = np.empty(size), np.empty(size * choices), np.zeros((2, size, unknowns))
    for t in range(samples):
        count, costs[0], sums[unknowns % 2, 0] = 1, 0.0, 0.0
        for k in range(unknowns - 1, -1, -1):
            old, new = (k + 1) % 2, k % 2
            for choice in range(choices):
                x = amplitudes[choice]
                own = factor[t, k, k] * (x - mean[k, t])
                # The last term takes the Gaussian prior out: all amplitudes are equally likely.
                for c in range(count):
                    extended[choice * count + c] = (
                        costs[c] + (sums[old, c, k] + own) ** 2 - prior * x * x
                    )
            for choice in range(choices):
                for c in range(count):
                    at, rank = choice * count + c, 0  # counting has no branches to mispredict
                    cost = extended[at]
                    for other in range(count * choices):
                        rank += (extended[other] < cost) | (
                            (extended[other] == cost) & (other < at)
                        )
                    if rank < size:
                        costs[rank], parents[k, rank], chosen[k, rank] = cost, c, choice
                        apart = amplitudes[choice] - mean[k, t]
                        for j in range(k):
                            sums[new, rank, j] = sums[old, c, j] + apart * factor[t, k, j]
            count = min(count * choices, size)
        for c in range(size):
            node = c
            for k in range(unknowns):
                listed[c, k, t], node = chosen[k, node], parents[k, node]
    return listed


@compiled
def log_likelihoods(signal: RealArray, turns: RealArray, ends: RealArray) -> RealArray:
    """Return each sample's exact log-likelihood, for a signal [I and Q, antennas, samples].

    `turns` holds each phase's cosine and sine, and `ends` is as for `match_levels`. The signal and
    the ends are in units of the antenna's noise.
    """
    _, num_rx, samples = signal.shape
    total, near, far = np.zeros(samples), np.empty(samples), np.empty(samples)
    for part in range(2):
        for m in range(num_rx):
            own, other, sign = signal[part, m], signal[1 - part, m], 2.0 * part - 1
            cos, sin, lower, upper = turns[0, m], turns[1, m], ends[0, part, m], ends[1, part, m]
            for t in range(samples):
                centre = cos[t] * own[t] + sign * sin[t] * other[t]
                low, high = lower[t] - centre, upper[t] - centre
                near[t], far[t] = max(low, -high), max(high, -low)
            for t in range(samples):
                total[t] += log_interval(near[t], far[t])
    return total
