"""From a Gaussian belief about a symbol's I or Q to the constellation's points and their bits."""

from typing import Any

import numpy as np

from hil_receiver.modulation import Modulation
from hil_receiver.support.array_types import RealArray

TINY = 1e-12  # also the least probability of a bit, so a soft bit lies within ±28
NEGLIGIBLE = 40.0  # nats below the best: far under TINY, and far above slow subnormal numbers


def chances_of(amplitudes: RealArray, precision: RealArray, shift: RealArray) -> RealArray:
    """Return each amplitude's probability, on a new first axis. A shift is mean × precision."""
    values = amplitudes.reshape(-1, *[1] * shift.ndim)
    return softmax((shift - precision * (values / 2)) * values)


def softmax(scores: RealArray) -> RealArray:
    """Return the probabilities with these logarithms, but for a constant, along the first axis."""
    weights = np.exp(np.maximum(scores - scores.max(axis=0), -NEGLIGIBLE))
    return weights / weights.sum(axis=0)


def equalised(precision: RealArray, shift: Any) -> Any:
    """Return the belief's mean, or 0 where the levels say nothing of a symbol."""
    return np.where(precision > 1e3 * TINY, shift / precision, 0)


def weighted_sums(values: RealArray, chances: RealArray) -> RealArray:
    """Return the expectation of each row of `values` [rows, amplitudes], on the first axis."""
    return (values @ chances.reshape(len(chances), -1)).reshape(-1, *chances.shape[1:])


def llrs_of(scheme: Modulation, chances: RealArray) -> RealArray:
    """Turn chances [amplitudes, streams, samples, I and Q] into [streams, samples, bits]."""
    ones = scheme.axis_labels.T.astype(float)
    zero, one = weighted_sums(1 - ones, chances), weighted_sums(ones, chances)
    llrs = np.log(np.maximum(zero, TINY) / np.maximum(one, TINY))
    return np.moveaxis(llrs, 0, 2).reshape(*chances.shape[1:3], -1)
