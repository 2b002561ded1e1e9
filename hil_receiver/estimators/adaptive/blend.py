"""Mixes the denoisers by Stein's unbiased estimate of their error. Compiled."""

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.compiled import compiled, inlined
from hil_receiver.estimators.adaptive.beamspace import power

# This share of the risk is each fit's own, not the mixture's. It favours a single good fit, so that
# the shares follow the noise less.
_LOYALTY = 0.3
_MOST_LEVERAGE = 0.95


@compiled
def blend(
    z: ComplexArray,
    weights: RealArray,
    means: ComplexArray,
    leverages: RealArray,
    handicaps: RealArray,
) -> tuple[ComplexArray, RealArray, RealArray, RealArray]:
    """Return the mixture of the rows of `means` with the least ‖z − weights∘X‖² + 2·parameters.

    Its leverage, each fit's share and each fit's own estimated squared error follow. A fit's
    handicap counts as so many more parameters.
    """
    count, size = means.shape
    gram, costs, risks = np.zeros((count, count)), np.empty(count), np.empty(count)
    residuals = np.empty((count, 2 * size))
    for i in range(count):
        parameters = seen = 0.0
        for n in range(size):
            residuals[i, 2 * n] = z[n].real - weights[n] * means[i, n].real
            residuals[i, 2 * n + 1] = z[n].imag - weights[n] * means[i, n].imag
            parameters += leverages[i, n]
            seen += weights[n] > 0
        for j in range(i + 1):
            inner = 0.0
            for n in range(2 * size):
                inner += residuals[i, n] * residuals[j, n]
            gram[i, j] = gram[j, i] = (1 - _LOYALTY) * inner
        own = gram[i, i] / (1 - _LOYALTY)
        costs[i] = parameters + handicaps[i] + _LOYALTY / 2 * own
        risks[i] = own + 2 * parameters - seen
    shares = np.zeros(count)
    _minimise_on_simplex(gram, costs, shares)
    mean, leverage = np.zeros(size, np.complex128), np.zeros(size)
    for i in range(count):
        for n in range(size):
            mean[n] += complex(shares[i] * means[i, n].real, shares[i] * means[i, n].imag)
            leverage[n] += shares[i] * leverages[i, n]
    for n in range(size):
        leverage[n] = min(max(leverage[n], 0.5 / size), _MOST_LEVERAGE)
    return mean, leverage, shares, risks


@compiled
def risk(z: ComplexArray, weights: RealArray, mean: ComplexArray, leverage: RealArray) -> float:
    """Return Stein's estimate of one fit's weighted squared error."""
    total = 0.0
    for n in range(len(z)):
        total += power(z[n] - weights[n] * mean[n]) + 2 * leverage[n] - (weights[n] > 0)
    return total


@inlined
def _minimise_on_simplex(gram: RealArray, costs: RealArray, shares: RealArray) -> None:
    """Minimise xᵀ·gram·x + 2·costs·x, by moving share between each pair in turn."""
    count = len(costs)
    shares[0] = 1
    for _ in range(30):
        for i in range(count):
            for j in range(i):
                slope = costs[i] - costs[j]
                for k in range(count):
                    slope += (gram[i, k] - gram[j, k]) * shares[k]
                curvature = max(gram[i, i] + gram[j, j] - 2 * gram[i, j], 1e-12)
                moved = min(max(-slope / curvature, -shares[i]), shares[j])
                shares[i] += moved
                shares[j] -= moved
