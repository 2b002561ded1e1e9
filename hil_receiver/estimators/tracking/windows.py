"""The prior over several frames: time as one more axis of the path model, or no motion at all."""

import itertools
import statistics
from collections.abc import Sequence

import numpy as np

from hil_receiver.estimators.adaptive import constants
from hil_receiver.estimators.adaptive.axes import Axes, time_axis
from hil_receiver.estimators.adaptive.geometry import sum_paths
from hil_receiver.estimators.adaptive.linear import ONE, Fit, Linear
from hil_receiver.estimators.adaptive.prior import Answer, Paths, denoise
from hil_receiver.estimators.tracking.constants import MOST_SPAN, PRECISION_SLACK, TICKS
from hil_receiver.estimators.tracking.memory import Memory
from hil_receiver.support.array_types import ComplexArray, RealArray


class Windows:
    """A memory's frames as one linear problem, with a weight along each axis and for each frame."""

    def __init__(self, memory: Memory, axes: Axes, saturation: float) -> None:
        self._axes, self._times, self._saturation = axes, memory.times.tolist(), saturation
        sizes = [axis.frame.shape[1] for axis in axes[:3]]
        squares, starts = memory.weights**2, [0, sizes[0], sizes[0] + sizes[1]]
        levels = np.add.reduceat(squares, starts, axis=1) / sizes + 1e-90
        squares /= levels.repeat(sizes, axis=1)
        usual = squares.sum(axis=0) / len(squares)
        parts = [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
        shape = np.sqrt(usual)
        self._shapes = rx, tx, taps = [shape[part] for part in parts]
        self.precisions: RealArray = levels[:, 0] * levels[:, 1] * levels[:, 2]
        self._levels = np.sqrt(self.precisions)
        # A frame that knows less of an entry than the others fills the rest in from its estimate.
        known = np.minimum(squares / (usual + 1e-200) + PRECISION_SLACK, 1) * (squares > 0)
        shares = _outer(*(known[:, part].astype(np.float32) for part in parts))
        filled = memory.estimates + shares * (memory.raw - memory.estimates)
        self._known = shares[-1]
        self._z = np.array(filled.T, complex, order="C")  # [entries, frames]
        self._z *= _outer(rx[None], tx[None], taps[None]).T * self._levels

    def pooled(self, start: Paths) -> Answer:
        """Return the last frame's answer, if all the frames saw one channel."""
        total = self.precisions.sum() ** 0.5
        rx, tx, taps = self._shapes
        linear = Linear(self._z @ (self._levels / total), self._axes, (rx * total, tx, taps, ONE))
        answer = denoise(linear, start, True, self._saturation, constants.FITTED)
        leverage = answer.fit.leverage * self._known * (self.precisions[-1] / total**2)
        return answer._replace(fit=Fit(answer.fit.mean, leverage))

    def moving(self, count: int, start: Paths, low_rank: bool) -> tuple[Answer, ComplexArray]:
        """Return the last frame's answer if paths have Dopplers over the last `count` frames.

        Each of those frames' estimates follows.
        """
        times = self._times[-count:]
        gap = max(usual_gap(times), (times[-1] - times[0]) / (len(times) - 1) / MOST_SPAN)
        axis = time_axis(tuple(round((time - times[0]) / gap * TICKS) / TICKS for time in times))
        # The axis counts half a unit for each usual gap, from its own centre.
        per_radian, last = 2 * gap, axis.coordinates[0, -1]
        places = start.places.copy()
        places[:, 3, 0] *= per_radian
        rx, tx, taps = self._shapes
        weights = rx, tx, taps, self._levels[-count:]
        linear = Linear(self._z[:, -count:].ravel(), (*self._axes[:3], axis), weights)
        paths = later(Paths(start.gains, places), -last)
        answer = denoise(linear, paths, True, self._saturation, constants.FITTED, low_rank=low_rank)
        paths = later(answer.paths, last)
        paths.places[:, 3, 0] /= per_radian
        means = answer.fit.mean.reshape(-1, len(times)).T
        leverage = answer.fit.leverage[len(times) - 1 :: len(times)] * self._known
        return Answer(Fit(means[-1], leverage), paths, *answer[2:4], moving=True), means


def _outer(rx: RealArray, tx: RealArray, taps: RealArray) -> RealArray:
    """Return each row's outer product, flat."""
    inner = (tx[:, :, None] * taps[:, None]).reshape(len(rx), 1, -1)
    return (rx[:, :, None] * inner).reshape(len(rx), -1)


def usual_gap(times: Sequence[float]) -> float:
    return statistics.median(b - a for a, b in itertools.pairwise(times))


def predictions(memory: Memory, time: float, axes: Axes) -> ComplexArray:
    """Return what the next frame may be: the last one, and that with each window's paths moved."""
    moves = [np.zeros(memory.estimates.shape[1], complex)]
    for paths in memory.paths:
        if len(paths.gains):
            change = later(paths, time - memory.times[-1]).gains - paths.gains
            moves.append(sum_paths(axes, change, paths.places, len(moves[0])))
    return np.array(moves) + memory.estimates[-1]


def later(paths: Paths, elapsed: float) -> Paths:
    """Return the paths with their gains after so much more time."""
    return Paths(paths.gains * np.exp(paths.places[:, 3, 0] * (1j * elapsed)), paths.places)
