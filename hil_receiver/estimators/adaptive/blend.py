"""Mixes the denoisers by Stein's unbiased estimate of their error. Compiled."""

import numpy as np

from hil_receiver.estimators.adaptive.beamspace import power
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled

# This share of the risk is each fit's own, not the mixture's. It favours a single good fit, so that
# the shares follow the noise less.
_LOYALTY = 0.3


@compiled
def blend(
    z: ComplexArray,
    weights: RealArray,
    means: ComplexArray,
    leverages: RealArray,
    handicaps: RealArray,
) -> tuple[ComplexArray, RealArray, RealArray]:
    """Return the mixture of the rows of `means` with the least ‖z − weights∘X‖² + 2·parameters.

    Its leverage and each fit's share follow. A fit's handicap counts as so many more parameters.
    """
    count, size = means.shape
    gram, costs = np.zeros((count, count)), np.empty(count)
    residuals = np.empty((count, 2 * size))
    for i in range(count):
        costs[i] = handicaps[i]
        for n in range(size):
            residuals[i, 2 * n] = z[n].real - weights[n] * means[i, n].real
            residuals[i, 2 * n + 1] = z[n].imag - weights[n] * means[i, n].imag
            costs[i] += leverages[i, n]
        for j in range(i + 1):
            inner = 0.0
            for n in range(2 * size):
                inner += residuals[i, n] * residuals[j, n]
            gram[i, j] = gram[j, i] = inner
    shares = best_shares(gram, costs)
    mean, leverage = np.zeros(size, np.complex128), np.zeros(size)
    for i in range(count):
        for n in range(size):
            mean[n] += complex(shares[i] * means[i, n].real, shares[i] * means[i, n].imag)
            leverage[n] += shares[i] * leverages[i, n]
    for n in range(size):  # no prior follows the noise much more than a flat one of unit power
        square = weights[n] ** 2
        leverage[n] = min(
            max(leverage[n], min(square, 1.0) * 0.5 / size), (square + 0.3) / (square + 1)
        )
    return mean, leverage, shares


@compiled
def risk(z: ComplexArray, weights: RealArray, mean: ComplexArray, leverage: RealArray) -> float:
    """Return Stein's estimate of one fit's weighted squared error."""
    total = 0.0
    for n in range(len(z)):
        total += power(z[n] - weights[n] * mean[n]) + 2 * leverage[n] - (weights[n] > 0)
    return total


@compiled
def best_shares(gram: RealArray, parameters: RealArray) -> RealArray:
    """Return the shares x with the least xᵀ·gram·x + 2·parameters·x, for the residuals' `gram`.

    Share moves between each pair in turn.
    """
    count = len(parameters)
    shares = np.zeros(count)
    shares[0] = 1
    for _ in range(30):
        for i in range(count):
            for j in range(i):
                slope = parameters[i] - parameters[j] + _LOYALTY / 2 * (gram[i, i] - gram[j, j])
                for k in range(count):
                    slope += (1 - _LOYALTY) * (gram[i, k] - gram[j, k]) * shares[k]
                curvature = (1 - _LOYALTY) * max(gram[i, i] + gram[j, j] - 2 * gram[i, j], 1e-9)
                moved = min(max(-slope / curvature, -shares[i]), shares[j])
                shares[i] += moved
                shares[j] -= moved
    return shares
