"""Which of the fitted paths are the channel's own, and how they are stated in an `Estimate`."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.axes import ELEMENT, Axes
from hil_receiver.estimators.adaptive.geometry import sum_paths
from hil_receiver.estimators.adaptive.linear import Linear
from hil_receiver.estimators.adaptive.prior import TRUSTED, Answer, Paths
from hil_receiver.estimators.adaptive.waves import (
    suggests_other_layout,
    uneven_amplitudes,
    views_of,
)
from hil_receiver.estimators.result import PropagationPath
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray

_CLEAR_ENERGY = 30.0  # in units of the noise: a weaker channel says nothing of the geometry
_DOUBTFUL = 0.65  # with this share of the blend, several paths may only mimic a low rank
_SMALL_REST = 0.9  # beside a larger rest, its strongest beams would pass for paths
_CHANCE = 0.01  # that random responses would hold as clear a wave


class Geometry(NamedTuple):
    """The fields `geometry_fits`, `paths` and `path_share` of an `Estimate`.

    uneven  the variance of the strongest path's amplitude over the receive antennas, where its
            phases are too true for other paths to be the cause
    """

    fits: bool | None
    paths: tuple[PropagationPath, ...] = ()
    share: float | None = None
    uneven: float = 0.0


def judge_paths(
    observation: Observation,
    linear: Linear,
    answer: Answer,
    channel: ComplexArray,
    scale: float,
    error: float,
) -> Geometry:
    """Return the paths that can be vouched for.

    `channel` is the answer's, times `scale`, and `error` the answer's summed variance.
    """
    (z, axes, _), paths = linear, answer.paths
    if axes[0].kind == axes[1].kind == ELEMENT:
        return Geometry(None)
    if not len(paths.gains):
        return Geometry(_doubted(z, answer))
    arrays = observation.rx_array, observation.tx_array
    if arrays[0].has_gains or arrays[1].has_gains:
        channel = channel / np.outer(arrays[0].gains, arrays[1].gains)
    share = answer.geometry_share
    rough = share <= TRUSTED or (len(paths.gains) > 2 and share < _DOUBTFUL)
    rough = rough or share < _SMALL_REST * answer.path_weight
    uneven, misread = 0.0, False
    if rough or len(paths.gains) > 1:
        views = views_of(channel, axes, paths.places[np.abs(paths.gains).argmax()])
        uneven = uneven_amplitudes(views[0]) if len(axes[0].coordinates) else 0.0
        # A panel taken for a line turns each path into a few sharp ones, which the blend accepts.
        misread = any(map(suggests_other_layout, arrays, views, (rough, rough)))
    if rough:
        paths = _clear(paths, channel, axes)
    if not len(paths.gains):
        return Geometry(False if share > TRUSTED else _doubted(z, answer), uneven=uneven)
    if misread:
        return Geometry(False)
    mean = answer.fit.mean
    rest = mean - sum_paths(axes, *paths, len(mean))
    explained = 1 - (np.vdot(rest, rest).real + error) / (np.vdot(mean, mean).real + error)
    if rough and explained < TRUSTED:
        return Geometry(_doubted(z, answer))
    described = _describe(
        Paths(paths.gains * scale, paths.places), axes, observation, answer.moving
    )
    return Geometry(True, described, max(float(explained), 0.0), uneven)


def _doubted(z: ComplexArray, answer: Answer) -> bool | None:
    """Return False if the levels show a channel clearly, and the paths did not explain it."""
    seen = np.count_nonzero(z)
    clear = np.vdot(z, z).real - seen > _CLEAR_ENERGY + 4 * math.sqrt(seen)
    return False if clear and answer.geometry_share < _DOUBTFUL else None


def _clear(paths: Paths, channel: ComplexArray, axes: Axes) -> Paths:
    """Return the paths that are a clear wave at each end, however much is left beside them.

    On real arrays each element errs, so that low rank fits better than any sum of waves. The best
    of n beams holds a share s of a random response with the chance n·(1 − s)^(size − 1).
    """
    kept = []
    for k, place in enumerate(paths.places):
        chances = [
            2 * len(axis.grid) * (1 - view.share) ** (len(view.response) - 1)
            for axis, view in zip(axes, views_of(channel, axes, place), strict=False)
            if len(axis.coordinates)
        ]
        if chances and max(chances) < _CHANCE ** (1 / len(chances)):
            kept.append(k)
    return Paths(paths.gains[kept], paths.places[kept])


def _describe(
    paths: Paths, axes: Axes, observation: Observation, moving: bool
) -> tuple[PropagationPath, ...]:
    """Return the paths in the public convention, strongest first.

    Their Dopplers are left in the units of the fit, radians per unit of time.
    """
    found, wide = [], observation.training.num_taps > 1
    ends = ((observation.rx_array, 1), (observation.tx_array, -1))
    firsts = [array.coordinates[0].tolist() for array, _ in ends]
    plain = [array.kind == "linear" and array.spacing == (0.5,) for array, _ in ends]
    listed = zip(paths.gains.tolist(), paths.places.tolist(), strict=True)
    for gain, place in listed:
        user = None
        directions: list[Any] = []
        for axis, there, (array, sign), first, is_plain in zip(
            axes, place, ends, firsts, plain, strict=False
        ):
            if axis.kind == ELEMENT:
                user, gain = int(there[0]), gain * math.sqrt(array.size)
            if axis.kind == ELEMENT or not first:
                directions.append((None, None, False))
                continue
            if is_plain:  # a half-wavelength line, in short
                cosine = math.remainder(sign * there[0], 2 * math.tau) / math.tau
                directions.append((math.degrees(math.acos(cosine)), None, False))
                gain *= cmath.exp(1j * there[0] * first[0])
                continue
            frequency = [sign * x for x in there[: len(first)]]
            directions.append(array.direction(frequency))
            if array.grid:  # element 0 is at the origin, where `response` has no phase
                gain *= cmath.exp(1j * sign * sum(map(float.__mul__, frequency, first)))
            else:
                stated = array.response(*np.radians([angle or 0 for angle in directions[-1][:2]]))
                match = complex(np.vdot(stated, np.exp(1j * array.coordinates @ frequency)))
                gain *= (match if sign > 0 else match.conjugate()) / array.size
        (aoa, aoa_elevation, aoa_twice), (aod, aod_elevation, aod_twice) = directions
        doppler = place[3][0] if moving else None
        delay, ambiguous = place[2][0] if wide else None, aoa_twice or aod_twice
        found.append(
            PropagationPath(
                aoa, aod, gain, aoa_elevation, aod_elevation, delay, doppler, user, ambiguous
            )
        )
    return tuple(sorted(found, key=lambda path: -abs(path.gain)))
