"""Detection of each sample on its own, where the channel has one tap.

With x the I and Q of the streams' symbols, the posterior of one sample is

    p(x | levels) ∝ Π_k p(x_k) · Π_m P(lower_m ≤ a_m·x + n < upper_m),    n ~ N(0, σ²).

Expectation propagation (Minka, 2001) replaces each factor by a Gaussian site that matches its
moments, given all the others. A round costs O(num_rx·streams² + streams³) a sample, whatever the
constellation. Gaussians can settle on the wrong mode, as when two users share a direction. So a
K-best tree search lists a few candidates, and the probability that the sites give to that list is
shared out again by the exact likelihood.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from hil_receiver.estimators.detection import sample_kernels as kernels
from hil_receiver.estimators.detection.data import Intervals
from hil_receiver.estimators.detection.soft_bits import (
    NEGLIGIBLE,
    TINY,
    chances_of,
    softmax,
    weighted_sums,
)
from hil_receiver.support.array_types import BoolArray, ComplexArray, RealArray

_LIST_SIZE = 16
_PRIOR_PRECISION = 2.0  # I and Q each hold half of a symbol's unit energy
_GAUSSIAN_ROUNDS, _ROUNDS = 2, 4  # before the constellation is imposed, and after
_LEVEL_STEP, _SYMBOL_STEP = 0.85, 0.6  # damping
_LEAST_VARIANCE = 1e-3  # of a symbol's I or Q: a site that is certain could never be corrected
_MOST_TABLED = 256  # candidates; past this, trying them all is slower than the list
_MOST_PRODUCTS = 2**20  # entries of the table of outer products, which stays in the cache


def detect_samples(
    seen: Intervals, channel: ComplexArray, noise: RealArray, amplitudes: RealArray
) -> tuple[RealArray, ComplexArray]:
    """Return the amplitudes' chances and the equalised symbols, as `detect_blocks` does."""
    re, im = channel.real, channel.imag
    rows = np.array([np.hstack([re, -im]), np.hstack([im, re])])
    ends = np.array([np.moveaxis(end, -1, 0) for end in (seen.lower, seen.upper)], order="C")
    sites = _Sites(rows, seen.phasors, ends, noise)
    for count in range(_GAUSSIAN_ROUNDS):
        sites.match_levels(_LEVEL_STEP if count else 1.0)
        sites.combine()
    precision, shift = sites.symbol_cavity()
    equalised = np.where(precision > 1e3 * TINY, shift / precision, 0)

    candidates, scale = len(amplitudes) ** rows.shape[2], noise[:, None] ** -0.5
    if seen.are_plain_signs and candidates <= _MOST_TABLED:
        chances = _try_all(rows * scale, ends[1] > 0, amplitudes)
    else:
        factor = np.linalg.cholesky(sites.precision.transpose(2, 0, 1))
        size = min(candidates, _LIST_SIZE)
        listed = kernels.k_best(sites.mean, factor, amplitudes, _PRIOR_PRECISION, size)
        # A complete list needs no further rounds, and one that holds much of the whole needs few.
        for _ in range(min((candidates - 1).bit_length() // 4, _ROUNDS) * (candidates > size)):
            sites.match_symbols(amplitudes)
            sites.match_levels(_LEVEL_STEP)
            sites.combine()
        chances = chances_of(amplitudes, *sites.symbol_cavity())
        decision = chances.argmax(axis=0)
        absent = (listed != decision).any(axis=1).all(axis=0)
        listed[-1][:, absent] = decision[:, absent]
        phasors = np.ones(ends.shape[2:]) if seen.phasors is None else seen.phasors
        turns, ends = np.array([phasors.real, phasors.imag]), ends * scale
        signals = (rows * scale @ amplitudes.take(each) for each in listed)
        exact = np.array([kernels.log_likelihoods(signal, turns, ends) for signal in signals])
        chances = _share_out(chances, listed, softmax(np.maximum(exact, -1e300)))
    streams = channel.shape[1]
    by_stream = np.moveaxis(chances.reshape(len(chances), 2, streams, -1), 1, -1)
    return by_stream, equalised[:streams] + 1j * equalised[streams:]


def _share_out(chances: RealArray, listed: NDArray[np.int8], shares: RealArray) -> RealArray:
    """Give the candidates these shares of the probability that `chances` gives to them all."""
    chosen = listed == np.arange(len(chances), dtype=np.int8)[:, None, None, None]
    approximate = np.einsum("ackt,akt->ckt", chosen, chances).prod(axis=1)
    moved = approximate.sum(axis=0) * shares - approximate
    return chances + np.einsum("ackt,ct->akt", chosen, moved)


def _try_all(rows: RealArray, positive: BoolArray, amplitudes: RealArray) -> RealArray:
    """Return the exact chances of signs. Without phases, all samples share one table.

    Single precision is enough, since each score is a sum of terms with one sign.
    """
    unknowns, choices = rows.shape[2], len(amplitudes)
    listed = np.indices([choices] * unknowns).reshape(unknowns, -1)
    clean = amplitudes[listed.T] @ rows.reshape(-1, unknowns).T
    table = log_ndtr(np.hstack([clean, -clean]))
    table[table > -TINY] = 0  # subnormal numbers would slow the product down
    signs = np.vstack([*positive, *~positive], dtype=np.float32)
    weights = table.astype(np.float32) @ signs
    weights -= weights.max(axis=0)
    np.exp(np.maximum(weights, -NEGLIGIBLE, out=weights), out=weights)
    chosen = (listed == np.arange(choices)[:, None, None]).astype(np.float32)
    chances = (chosen.reshape(-1, len(weights)) @ weights).reshape(choices, unknowns, -1)
    return chances / chances.sum(axis=0, dtype=float)


class _Sites:
    """The Gaussian belief about each sample's x. A site's shift is its mean times its precision.

    Let a and b be an antenna's rows for I and Q before its phase. A phase mixes them, but the
    sites then still sum to multiples of aaᵀ, bbᵀ and (a + b)(a + b)ᵀ. So all samples share those
    three rows, and a round is a few matrix products. Samples are on the last axis.
    """

    def __init__(
        self, rows: RealArray, phasors: ComplexArray | None, ends: RealArray, noise: RealArray
    ) -> None:
        unknowns, samples = rows.shape[2], ends.shape[-1]
        self._rows, self._noise = rows.reshape(-1, unknowns), np.tile(noise, 2)
        self._ends = ends.reshape(2, -1, samples)
        self._turns = None if phasors is None else _Turns(phasors)
        self._shared = self._rows if phasors is None else np.vstack([*rows, rows[0] + rows[1]])
        self._products = None
        if self._shared.size * unknowns <= _MOST_PRODUCTS:
            products = self._shared[:, :, None] * self._shared[:, None]
            self._products = products.reshape(len(products), -1)
        self._levels, self._belief = np.zeros(self._ends.shape), np.empty(self._ends.shape)
        self._symbol_shift = self.mean = np.zeros((unknowns, samples))
        self._symbol_precision = self._symbol_shift + _PRIOR_PRECISION
        self._covariance = np.eye(unknowns)[..., None] / _PRIOR_PRECISION

    def combine(self) -> None:
        """Find the belief's precision, covariance and mean from the sites."""
        weights, shift = self._levels
        if self._turns is not None:
            weights, shift = self._turns.undo(weights, shift)
        size, diagonal = len(self.mean), np.arange(len(self.mean))
        if self._products is None:
            self.precision = ((self._shared.T * weights.T[:, None]) @ self._shared).T
            self.precision[diagonal, diagonal] += self._symbol_precision
            self._covariance = np.linalg.inv(self.precision.T).T
        else:
            self.precision = (self._products.T @ weights).reshape(size, size, -1)
            self.precision[diagonal, diagonal] += self._symbol_precision
            self._covariance = self.precision.copy()
            kernels.invert(self._covariance)
        shift = self._symbol_shift + self._rows.T @ shift
        self.mean = np.einsum("ijt,jt->it", self._covariance, shift, order="C")

    def match_levels(self, step: float) -> None:
        """Move each level's site towards the moments that it has, given all the other sites."""
        if self._products is None:
            variance = np.vecdot(self._shared @ self._covariance.T, self._shared).T
        else:
            variance = self._products @ self._covariance.reshape(self._products.shape[1], -1)
        mean = self._rows @ self.mean
        if self._turns is not None:
            mean, variance = self._turns.apply(mean, variance)
        self._belief[0], self._belief[1] = mean, variance
        kernels.match_levels(self._levels, self._ends, self._belief, self._noise, step)

    def symbol_cavity(self) -> tuple[RealArray, RealArray]:
        """Return the precision and shift of each x_k without its own site."""
        inverse = 1 / np.diagonal(self._covariance).T
        precision = np.maximum(inverse - self._symbol_precision, TINY)
        return precision, self.mean * inverse - self._symbol_shift

    def match_symbols(self, amplitudes: RealArray) -> None:
        """Do as `match_levels` for the constellation."""
        precision, shift = self.symbol_cavity()
        chances = chances_of(amplitudes, precision, shift)
        mean, square = weighted_sums(np.array([amplitudes, amplitudes**2]), chances)
        variance = np.maximum(square - mean**2, _LEAST_VARIANCE)
        # A factor with several modes can ask for a negative precision. Its mean is still matched.
        wanted = np.maximum(1 / variance - precision, _PRIOR_PRECISION / 4)
        wanted_shift = mean * (wanted + precision) - shift
        self._symbol_precision += _SYMBOL_STEP * (wanted - self._symbol_precision)
        self._symbol_shift = self._symbol_shift + _SYMBOL_STEP * (wanted_shift - self._symbol_shift)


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
