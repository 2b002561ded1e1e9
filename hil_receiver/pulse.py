"""The pulse through which a path at any delay appears in the taps."""

import numpy as np

from hil_receiver.support.array_types import RealArray

ROLL_OFF = 0.25  # usual in radio links; its tails fade within a few taps


def raised_cosine(taps: RealArray) -> RealArray:
    """Return p(t) = sinc(t)·cos(πβt)/(1 − (2βt)²) at t taps from its peak, with β = ROLL_OFF."""
    scaled = ROLL_OFF * taps  # as a sum of sincs, the fraction has no 0/0
    return np.sinc(taps) * (np.pi / 4) * (np.sinc(scaled + 0.5) + np.sinc(scaled - 0.5))
