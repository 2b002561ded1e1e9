"""The comparators' unknown offsets, as one more part of the model.

Each antenna's offset is a part that all share plus one of its own, and both are Gaussian with
variances that the levels decide. Newton steps on the offsets take turns with the channel's rounds.
"""

from typing import NamedTuple, Self

import numpy as np

from hil_receiver.estimators.adaptive.evidence import APART, CONSTANT, Evidence
from hil_receiver.estimators.adaptive.levels import Levels
from hil_receiver.support.array_types import ComplexArray, RealArray

_SETTLED = 0.03  # a step's mean square, against the offsets' variance


class Offsets(NamedTuple):
    """The posterior: `mean` is complex [num_rx], and `variance` [num_rx, I and Q].

    `cost` is the nats that fitting them to the same levels adds to those levels' evidence.
    `gain` is the nats by which they beat no offsets with the same channel, less that cost.
    """

    mean: ComplexArray
    variance: RealArray
    cost: float = 0.0
    gain: float = 0.0

    @classmethod
    def none(cls, num_rx: int) -> Self:
        return cls(np.zeros(num_rx, complex), np.zeros((num_rx, 2)))

    def improved(self, evidence: Evidence, levels: Levels) -> Self:
        """Return the posterior after a step from here, where `evidence` was taken."""
        evening, parts = levels.evening[:, None], self.mean.view(float).reshape(-1, 2)
        information = np.maximum(evidence.information[:, CONSTANT], 0) * evening**2 + 1e-100
        heard = information * parts - evidence.along[:, CONSTANT] * evening
        # What all antennas share can pass for a path, so it is judged by what no path can mimic.
        total = np.maximum(evidence.information[:, APART] * evening**2, 0).sum(axis=0) + 1e-100
        shared = parts.mean(axis=0) - (evidence.along[:, APART] * evening).sum(axis=0) / total
        if len(parts) == 1 or total.min() < 0.02 * information.sum(axis=0).max():
            shared, total = heard.sum(axis=0) / information.sum(axis=0), information.sum(axis=0)
        shared *= max(1 - 4 / (total @ shared**2 + 1e-100), 0)
        own = heard - information * shared
        spread = max(np.sum(own**2 - information), 1e-100) / np.sum(information**2)
        variance = spread / (1 + spread * information)
        cost = np.sum(variance * information) + 3 * shared.any()
        mean = shared + variance * own
        gain = np.sum(mean * (heard - information * mean / 2)) - cost
        variance += shared.any() / (total + 1) + 1e-12
        return type(self)(mean @ [1, 1j], variance, float(cost), float(gain))

    def is_near(self, other: "Offsets") -> bool:
        return bool(np.sum(np.abs(self.mean - other.mean) ** 2) <= _SETTLED * self.variance.sum())
