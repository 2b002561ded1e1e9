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
from hil_receiver.estimators.detection.data import DataLevels, Intervals
from hil_receiver.estimators.detection.sample_belief import (
    PRIOR_PRECISION,
    SampleBelief,
    SharedRows,
)
from hil_receiver.estimators.detection.soft_bits import (
    NEGLIGIBLE,
    TINY,
    chances_of,
    equalised,
    softmax,
)
from hil_receiver.modulation import modulation_named
from hil_receiver.support.array_types import BoolArray, ComplexArray, RealArray
from hil_receiver.support.caching import cached_property

_LIST_SIZE, _LIST_END = 16, 4
_GAUSSIAN_ROUNDS, _MOST_ROUNDS = 2, 4  # before the constellation is imposed, and after
_MOST_TABLED = 256  # candidates; past this, trying them all is slower than the list


class SampleDetector:
    """Detects any samples of `data`, through one tap. `noise` is each antenna's σ²."""

    def __init__(self, taps: ComplexArray, noise: RealArray, data: DataLevels) -> None:
        re, im = taps[0].real, taps[0].imag
        rows = np.array([np.hstack([re, -im]), np.hstack([im, re])])
        self._rows = SharedRows(rows, data.phases is not None or data.mask is not None)
        self._amplitudes, self._noise = modulation_named(data.modulation).amplitudes, noise
        self._scale = noise[:, None] ** -0.5
        self._scaled_rows = rows * self._scale
        self._candidates = len(self._amplitudes) ** rows.shape[2]

    def __call__(self, seen: Intervals) -> tuple[RealArray, ComplexArray]:
        """Return the amplitudes' chances and the equalised symbols, as `detect_blocks` does."""
        ends = np.array([np.moveaxis(end, -1, 0) for end in (seen.lower, seen.upper)], order="C")
        flat = ends.reshape(2, -1, ends.shape[-1])
        belief = SampleBelief(self._rows, seen.phasors, flat, self._noise)
        for _ in range(_GAUSSIAN_ROUNDS):
            belief.match_levels()
        in_phase, quadrature = np.split(equalised(*belief.symbol_cavity()), 2)
        if seen.are_plain_signs and self._candidates <= _MOST_TABLED:
            chances = self._try_all(flat[1] > 0)
        else:
            chances = self._try_list(belief, seen.phasors, ends * self._scale)
        by_stream = np.moveaxis(chances.reshape(len(chances), 2, *in_phase.shape), 1, -1)
        return by_stream, in_phase + 1j * quadrature

    def _try_list(
        self, belief: SampleBelief, phasors: ComplexArray | None, ends: RealArray
    ) -> RealArray:
        amplitudes, size = self._amplitudes, min(self._candidates, _LIST_SIZE)
        factor = np.linalg.cholesky(belief.precision.transpose(2, 0, 1))
        listed = kernels.k_best(belief.mean, factor, amplitudes, PRIOR_PRECISION, size)
        # A complete list needs no further rounds. Otherwise each four bits of a sample get one.
        rounds = min((self._candidates - 1).bit_length() // 4, _MOST_ROUNDS)
        for _ in range(rounds * (self._candidates > size)):
            belief.match_symbols(amplitudes)
            belief.match_levels()
        chances = chances_of(amplitudes, *belief.symbol_cavity())
        decision = chances.argmax(axis=0)
        absent = (listed != decision).any(axis=1).all(axis=0)
        listed[-1][:, absent] = decision[:, absent]

        phasors = np.ones(ends.shape[2:], complex) if phasors is None else phasors
        turns = np.array([phasors.real, phasors.imag])
        signals = (self._scaled_rows @ amplitudes.take(each) for each in listed)
        exact = np.array([kernels.log_likelihoods(signal, turns, ends) for signal in signals])
        chosen = listed == np.arange(len(chances), dtype=np.int8)[:, None, None, None]
        approximate = np.einsum("ackt,akt->ckt", chosen, chances).prod(axis=1)
        shares = softmax(np.maximum(exact, -1e300))
        # Chances that are independent spread too far where two streams are hard to tell apart. An
        # unlisted candidate is hardly likelier than the last listed ones, which bounds that.
        unlisted = np.maximum(1 - approximate.sum(axis=0), TINY)
        bound = shares[-_LIST_END:].mean(axis=0) * min(self._candidates - size, 2**60)
        kept = np.minimum(bound / unlisted, 1)
        moved = (1 - kept * unlisted) * shares - kept * approximate
        return kept * chances + np.einsum("ackt,ct->akt", chosen, moved)

    def _try_all(self, positive: BoolArray) -> RealArray:
        """Return the exact chances of signs. Without phases, all samples share one table."""
        scores, chosen = self._table
        weights = scores @ np.vstack([positive, ~positive], dtype=np.float32)
        weights -= weights.max(axis=0)
        np.exp(np.maximum(weights, -NEGLIGIBLE, out=weights), out=weights)
        chances = (chosen @ weights).reshape(len(self._amplitudes), -1, weights.shape[1])
        return chances / chances.sum(axis=0, dtype=float)

    @cached_property
    def _table(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Each candidate's log-likelihood of each sign, and which amplitudes it holds.

        Single precision is enough, since a sample's score is a sum of terms with one sign.
        """
        unknowns, choices = self._scaled_rows.shape[2], len(self._amplitudes)
        listed = np.indices([choices] * unknowns).reshape(unknowns, -1)
        rising = np.argsort(self._amplitudes)  # so that the list, read backwards, is negated
        clean = self._amplitudes[rising[listed.T]] @ self._scaled_rows.reshape(-1, unknowns).T
        positive = log_ndtr(clean)
        positive[positive > -TINY] = 0  # subnormal numbers would slow the product down
        chosen = rising[listed] == np.arange(choices)[:, None, None]
        scores = np.hstack([positive, positive[::-1]], dtype=np.float32)
        return scores, chosen.reshape(-1, len(clean)).astype(np.float32)
