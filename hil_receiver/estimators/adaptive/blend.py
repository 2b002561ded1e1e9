"""Mixes the denoisers by Stein's unbiased estimate of their error."""

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.compiled import compiled
from hil_receiver.estimators.adaptive.linear import Fit

# This share of the risk is each fit's own, not the mixture's. It favours a single good fit, so that
# the shares follow the noise less.
_LOYALTY = 0.3


def blend(
    z: ComplexArray, weights: RealArray, fits: list[Fit], handicaps: RealArray
) -> tuple[Fit, RealArray]:
    """Return the mixture with the least ‖z − weights∘G‖² + 2·parameters, and each fit's share.

    A fit's handicap counts as so many more parameters.
    """
    estimates = np.array([fit.g for fit in fits]).reshape(len(fits), -1)
    leverages = np.array([fit.leverage for fit in fits]).reshape(len(fits), -1)
    residuals = (z.ravel() - estimates * weights.ravel()).view(float)
    gram = residuals @ residuals.T
    costs = leverages.sum(axis=1) + handicaps + _LOYALTY / 2 * gram.diagonal()
    shares = _minimise_on_simplex((1 - _LOYALTY) * gram, costs)
    return Fit((shares @ estimates).reshape(z.shape), (shares @ leverages).reshape(z.shape)), shares


@compiled
def _minimise_on_simplex(gram: RealArray, costs: RealArray) -> RealArray:
    """Minimise xᵀ·gram·x + 2·costs·x, by moving share between each pair in turn."""
    count = len(costs)
    shares = np.zeros(count)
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
    return shares
