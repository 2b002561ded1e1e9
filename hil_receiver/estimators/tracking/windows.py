"""The prior over several frames: time as one more axis of the path model, or no motion at all."""

import functools

import numpy as np

from hil_receiver.estimators.adaptive import constants
from hil_receiver.estimators.adaptive.axes import Axes, time_axis
from hil_receiver.estimators.adaptive.geometry import sum_paths
from hil_receiver.estimators.adaptive.linear import Fit, Linear
from hil_receiver.estimators.adaptive.prior import NO_PATHS, Answer, Paths, denoise
from hil_receiver.estimators.tracking.memory import Memory
from hil_receiver.support.array_types import ComplexArray, RealArray

SPARSEST = 3  # a window spans at most this many usual gaps for each of its frames
_TICKS = 8  # times are rounded to this many parts of the usual gap


class Window:
    """The last `count` frames of a memory, as one linear problem with a weight along each axis."""

    def __init__(self, memory: Memory, count: int, axes: Axes) -> None:
        self._axes, self._times = axes, memory.times[-count:]
        cuts = np.cumsum([axis.frame.shape[1] for axis in axes[:2]])
        own = np.split(memory.weights[-count:], cuts, axis=1)
        levels = [np.sqrt(np.mean(part**2, axis=1, keepdims=True)) + 1e-100 for part in own]
        self._shapes = [
            np.sqrt(np.mean((part / level) ** 2, axis=0))
            for part, level in zip(own, levels, strict=True)
        ]
        self._levels: RealArray = np.prod(levels, axis=0)[:, 0]
        # A frame that knows less of an entry than the others fills the rest in from its estimate.
        known = [
            np.minimum((part / level / (shape + 1e-100)) ** 2 + 0.2, 1) * (part > 0)
            for part, level, shape in zip(own, levels, self._shapes, strict=True)
        ]
        self._known = np.einsum("fi,fj,fk->fijk", *known).reshape(len(self._times), -1)
        estimates = memory.estimates[-count:]
        self._raw = estimates + self._known * (memory.raw[-count:] - estimates)
        self._weights = functools.reduce(np.multiply.outer, self._shapes).ravel()

    def pooled(self, start: Paths, saturation: float) -> Answer:
        """Return the last frame's answer, if all the frames saw one channel."""
        precisions = self._levels**2
        total = np.sqrt(precisions.sum())
        z = precisions @ self._raw * (self._weights / total)
        rx, tx, taps = self._shapes
        linear = Linear(z, self._axes, (rx * total, tx, taps, np.ones(1)))
        answer = denoise(linear, start, True, saturation, constants.FITTED)
        leverage = answer.fit.leverage * self._known[-1] * precisions[-1] / total**2
        return answer._replace(fit=Fit(answer.fit.mean, leverage))

    def moving(self, start: Paths, saturation: float) -> tuple[Answer, ComplexArray]:
        """Return the last frame's answer if paths have Dopplers, and every frame's estimate."""
        gaps = np.diff(self._times)
        gap = max(float(np.median(gaps)), gaps.mean() / SPARSEST)  # which bounds the grid
        ticks = np.rint((self._times - self._times[0]) / gap * _TICKS) / _TICKS
        axis = time_axis(tuple(ticks.tolist()))
        # The axis counts half a unit for each usual gap, from its own centre.
        per_radian, last = 2 * gap, axis.coordinates[0, -1]
        places = start.places.copy()
        places[:, 3, 0] *= per_radian
        paths = Paths(start.gains * np.exp(-1j * places[:, 3, 0] * last), places)
        z = (self._raw * self._weights * self._levels[:, None]).T.ravel()
        rx, tx, taps = self._shapes
        linear = Linear(z, (*self._axes[:3], axis), (rx, tx, taps, self._levels))
        answer = denoise(linear, paths, True, saturation, constants.FITTED)
        mean = answer.fit.mean.reshape(-1, len(ticks)).T
        leverage = answer.fit.leverage.reshape(-1, len(ticks)).T
        gains, places = answer.paths
        gains = gains * np.exp(1j * places[:, 3, 0] * last)
        places[:, 3, 0] /= per_radian
        fit = Fit(mean[-1].copy(), leverage[-1] * self._known[-1])
        return answer._replace(fit=fit, paths=Paths(gains, places)), mean


def predictions(memory: Memory, time: float, axes: Axes) -> list[ComplexArray]:
    """Return what the next frame may be: the last one, and that with each window's paths moved."""
    last = memory.estimates[-1]
    found = [last]
    for gains, places in memory.paths:
        if len(gains):
            moved = gains * (np.exp(1j * places[:, 3, 0] * (time - memory.times[-1])) - 1)
            found.append(last + sum_paths(axes, moved, places, len(last)))
    return found


def later(paths: Paths, elapsed: float) -> Paths:
    """Return the paths with their gains after so much more time."""
    if not len(paths.gains):
        return NO_PATHS
    return Paths(paths.gains * np.exp(1j * paths.places[:, 3, 0] * elapsed), paths.places)
