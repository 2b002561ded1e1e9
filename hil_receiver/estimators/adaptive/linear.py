"""The linear problem that stands in for the bits in one round, and a denoiser's answer to it."""

import math
from typing import NamedTuple

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.compiled import compiled

_MOST_LEARNT = 0.995  # share of a prior variance that the bits may remove


class Linear(NamedTuple):
    """z[i, j] = rows[i] · G[i, j] · columns[j] + CN(0, 1).

    A weight for each row and column keeps both low rank and paths intact. It is zero where
    nothing was measured, and low where the comparators saturate.
    """

    z: ComplexArray
    rows: RealArray
    columns: RealArray

    @property
    def energy(self) -> float:
        """The channel's energy in z, in units of one entry's noise."""
        noise = np.count_nonzero(self.rows) * np.count_nonzero(self.columns)
        return float(np.vdot(self.z, self.z).real - noise)

    def weakened(self, share: float) -> "Linear":
        """Return the same problem, taken to be so noisy that this share of its energy is left."""
        factor = math.sqrt(share)
        return Linear(self.z * factor, self.rows * factor, self.columns)


class Fit(NamedTuple):
    """An estimate of G, and how strongly each weighted entry follows its own z (0 to 1).

    The sum of `leverage` is the number of complex parameters that were fitted.
    """

    g: ComplexArray
    leverage: RealArray


@compiled
def linearise(
    mean: ComplexArray, variance: RealArray, posterior: ComplexArray, spread: RealArray
) -> tuple[ComplexArray, RealArray, RealArray]:
    """Divide the prior out of the posterior; return the fields of a `Linear`."""
    rows, cols = mean.shape
    values, z = np.empty((rows, cols)), np.empty((rows, cols), np.complex128)
    for i in range(rows):
        for j in range(cols):
            values[i, j] = max(1 - spread[i, j] / variance[i, j], 0.0)
    left, right = _separate(values)
    for i in range(rows):
        for j in range(cols):
            learnt = min(left[i] * right[j], _MOST_LEARNT)
            z[i, j] = mean[i, j] + (posterior[i, j] - mean[i, j]) * (1 / max(learnt, 1e-300))
            values[i, j] = learnt / ((1 - learnt) * variance[i, j])
    left, right = _separate(values)
    for j in range(cols):
        right[j] = math.sqrt(right[j])
    for i in range(rows):
        left[i] = math.sqrt(left[i])
        for j in range(cols):
            z[i, j] *= left[i] * right[j]
    return z, left, right


@compiled
def _separate(values: RealArray) -> tuple[RealArray, RealArray]:
    """Return the vectors whose outer product has the row and column sums of `values`."""
    rows, cols = values.shape
    left, right, total = np.zeros(rows), np.zeros(cols), 1e-300
    for i in range(rows):
        for j in range(cols):
            left[i] += values[i, j]
            right[j] += values[i, j] / rows
        total += left[i]
    for i in range(rows):
        left[i] *= rows / total
    return left, right


def power(values: ComplexArray) -> RealArray:
    return (values * values.conj()).real
