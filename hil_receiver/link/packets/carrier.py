"""What earlier packets say about the next one's carrier offset.

An oscillator changes slowly, so a packet probably has the last one's offset. That sharpens a short
packet's offset. It also settles a chirp's, in which a delay looks almost like an offset. A packet
may come from another transmitter, though, and how often that happens is learnt on the way.
"""

import math
from collections.abc import Sequence

import numpy as np

from hil_receiver.link.packets.fit import Match

_WANDER = 0.003  # of one packet's variance; the offset is then averaged over about twenty packets
_KEPT = 8  # offsets that are held possible, which is twice the guesses of one packet
_SURE = 0.97  # the probability above which a start is given without a warning


class CarrierMemory:
    """A Gaussian mixture over the offset, in cycles per sample, within ±`largest`."""

    def __init__(self, largest: float) -> None:
        self._width = 2 * largest
        self._weights = self._means = self._variances = np.zeros(0)
        self._changes, self._packets = 1.0, 2.0  # Laplace's rule: at first, a change is as likely

    def choose(self, matches: Sequence[Match]) -> tuple[Match, Match | None]:
        """Return the likeliest match with its offset sharpened, and its rival if that is close."""
        if not self._width:
            return max(matches, key=lambda match: match.evidence), None
        found = np.array([[match.frequency] for match in matches])
        own = np.minimum([[match.variance] for match in matches], self._width**2)
        evidence = np.array([[match.evidence] for match in matches])
        change = self._changes / self._packets if len(self._means) else 1.0
        before = self._variances + _WANDER * own
        apart, spread = found - self._means, before + own
        density = np.exp(-(apart**2) / (2 * spread)) / np.sqrt(2 * math.pi * spread)
        # A row for each match; a column for each remembered offset, and the last for a new one.
        new = np.full(found.shape, change / self._width)
        weights = np.hstack([(1 - change) * self._weights * density, new])
        weights *= np.exp(evidence - evidence.max())
        weights /= weights.sum()
        means = np.hstack([found - apart * own / spread, found])
        variances = np.hstack([before * own / spread, own])

        if len(self._means):
            self._changes, self._packets = self._changes + weights[:, -1].sum(), self._packets + 1
        kept = np.argsort(-weights, axis=None)[:_KEPT]
        self._means, self._variances = means.ravel()[kept], variances.ravel()[kept]
        self._weights = weights.ravel()[kept] / weights.ravel()[kept].sum()

        shares = weights.sum(axis=1)
        best, *others = np.argsort(-shares).tolist()
        frequency = float(weights[best] @ means[best] / shares[best])
        rival = matches[others[0]] if shares[best] < _SURE else None
        return matches[best]._replace(frequency=frequency), rival
