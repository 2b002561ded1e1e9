"""The Gaussian belief about each sample's x, where the channel has one tap.

Let a and b be an antenna's rows for I and Q before its phase. A phase mixes them, but the sites of
its levels then still sum to multiples of aaᵀ, bbᵀ and (a + b)(a + b)ᵀ. So all samples share those
rows, and a round is a few matrix products. Samples are on the last axis.
"""

import numpy as np

from hil_receiver.estimators.detection import sample_kernels as kernels
from hil_receiver.estimators.detection.soft_bits import TINY, chances_of, weighted_sums
from hil_receiver.support.array_types import ComplexArray, RealArray

PRIOR_PRECISION = 2.0  # I and Q each hold half of a symbol's unit energy
_LEVEL_STEP, _SYMBOL_STEP = 0.85, 0.6  # damping
_LEAST_VARIANCE = 1e-3  # of a symbol's I or Q: a site that is certain could never be corrected
_MOST_PRODUCTS = 2**20  # entries of the table of outer products, which should stay in the cache


class SharedRows:
    """The rows [I and Q, num_rx, unknowns] of a channel, with a + b too if samples are `turned`."""

    def __init__(self, rows: RealArray, turned: bool) -> None:
        self.plain = rows.reshape(-1, rows.shape[2])
        self._rows = np.vstack([*rows, rows[0] + rows[1]]) if turned else self.plain
        self._products = None
        if self._rows.size * rows.shape[2] <= _MOST_PRODUCTS:
            products = self._rows[:, :, None] * self._rows[:, None]
            self._products = products.reshape(len(products), -1)

    def weighted_sum(self, weights: RealArray) -> RealArray:
        """Return Σ weight·row·rowᵀ for each sample."""
        if self._products is None:
            return ((self._rows.T * weights.T[:, None]) @ self._rows).T
        return (self._products.T @ weights).reshape(self._rows.shape[1], -1, weights.shape[1])

    def variances(self, covariance: RealArray) -> RealArray:
        """Return rowᵀ·covariance·row for each row and sample."""
        if self._products is None:
            return np.vecdot(self._rows @ covariance.T, self._rows).T
        return self._products @ covariance.reshape(self._products.shape[1], -1)

    def inverse(self, precision: RealArray) -> RealArray:
        if self._products is None:  # a few large matrices
            return np.linalg.inv(precision.T).T
        covariance = precision.copy()
        kernels.invert(covariance)
        return covariance


class SampleBelief:
    """A site's shift is mean × precision. `ends` is [lower and upper, rows, samples]."""

    precision: RealArray

    def __init__(
        self, rows: SharedRows, phasors: ComplexArray | None, ends: RealArray, noise: RealArray
    ) -> None:
        unknowns, samples = rows.plain.shape[1], ends.shape[-1]
        self._rows, self._ends, self._noise = rows, ends, np.tile(noise, 2)
        self._turns = None if phasors is None else _Turns(phasors)
        self._levels, self._signal = np.zeros(ends.shape), np.empty(ends.shape)
        self.mean: RealArray = np.zeros((unknowns, samples))
        self._symbol_shift = np.zeros((unknowns, samples))
        self._symbol_precision = self._symbol_shift + PRIOR_PRECISION
        self._covariance: RealArray = np.eye(unknowns)[..., None] / PRIOR_PRECISION
        self._level_step = 1.0

    def match_levels(self) -> None:
        """Move each level's site towards the moments that it has, given all the other sites."""
        mean: RealArray = self._rows.plain @ self.mean
        variance = self._rows.variances(self._covariance)
        if self._turns is not None:
            mean, variance = self._turns.apply(mean, variance)
        self._signal[0], self._signal[1] = mean, variance
        kernels.match_levels(self._levels, self._ends, self._signal, self._noise, self._level_step)
        self._level_step = _LEVEL_STEP

        weights, shift = self._levels if self._turns is None else self._turns.undo(*self._levels)
        self.precision, diagonal = self._rows.weighted_sum(weights), np.arange(len(self.mean))
        self.precision[diagonal, diagonal] += self._symbol_precision
        self._covariance = self._rows.inverse(self.precision)
        shift = self._symbol_shift + self._rows.plain.T @ shift
        self.mean = np.einsum("ijt,jt->it", self._covariance, shift, order="C")

    def symbol_cavity(self) -> tuple[RealArray, RealArray]:
        """Return the precision and shift of each x_k without its own site."""
        inverse = 1 / np.diagonal(self._covariance).T
        precision = np.maximum(inverse - self._symbol_precision, TINY)
        return precision, self.mean * inverse - self._symbol_shift

    def match_symbols(self, amplitudes: RealArray) -> None:
        """Move the constellation's sites likewise. The next `match_levels` takes them in."""
        precision, shift = self.symbol_cavity()
        chances = chances_of(amplitudes, precision, shift)
        mean, square = weighted_sums(np.array([amplitudes, amplitudes**2]), chances)
        variance = np.maximum(square - mean**2, _LEAST_VARIANCE)
        # A factor with several modes can ask for a negative precision. Its mean is still matched.
        wanted = np.maximum(1 / variance - precision, PRIOR_PRECISION / 4)
        wanted_shift = mean * (wanted + precision) - shift
        self._symbol_precision += _SYMBOL_STEP * (wanted - self._symbol_precision)
        self._symbol_shift += _SYMBOL_STEP * (wanted_shift - self._symbol_shift)


class _Turns:
    """Each sample's phase, between the shared rows a, b and a + b and the converters' I and Q."""

    def __init__(self, phasors: ComplexArray) -> None:
        cos, sin = phasors.real, phasors.imag
        both, cc, ss = cos * sin, cos**2, sin**2
        self._rotation = np.array([[cos, -sin], [sin, cos]])
        self._shares = np.array([[cc + both, ss + both, -both], [ss - both, cc - both, both]])

    def apply(self, mean: RealArray, variance: RealArray) -> tuple[RealArray, RealArray]:
        return _mixed(self._rotation, mean), _mixed(self._shares, variance)

    def undo(self, precision: RealArray, shift: RealArray) -> tuple[RealArray, RealArray]:
        shares, rotation = self._shares.swapaxes(0, 1), self._rotation.swapaxes(0, 1)
        return _mixed(shares, precision), _mixed(rotation, shift)


def _mixed(factors: RealArray, values: RealArray) -> RealArray:
    mixed = np.einsum("ijmt,jmt->imt", factors, values.reshape(*factors.shape[1:3], -1))
    return mixed.reshape(-1, mixed.shape[2])
