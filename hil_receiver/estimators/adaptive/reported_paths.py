"""Which of the fitted paths are the channel's own, and how they are stated in an `Estimate`."""

import cmath
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.adaptive.axes import ELEMENT, Axes, respond
from hil_receiver.estimators.adaptive.geometry import sum_paths
from hil_receiver.estimators.adaptive.linear import Linear
from hil_receiver.estimators.adaptive.prior import TRUSTED, Answer, Paths
from hil_receiver.estimators.result import PropagationPath
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray

_CLEAR_ENERGY = 30.0  # in units of the noise: a weaker channel says nothing of the geometry
_DOUBTFUL = 0.65  # with this share of the blend, several paths may only mimic a low rank
_SMALL_REST = 0.9  # beside a larger rest, its strongest beams would pass for paths
_EVEN = 0.985  # a wave that explains so much leaves no room for unequal chains
_CHANCE = 0.01  # that random responses would hold as clear a wave
# Another layout of the same elements is believed if one wave on it explains this much of the
# strongest path, and leaves under this share of what one wave on the stated layout leaves.
_EXPLAINED, _LEFT = 0.65, 0.55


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
    tensor, share = channel.reshape(-1, *channel.shape[-2:]), answer.geometry_share
    rough = share <= TRUSTED or (len(paths.gains) > 2 and share < _DOUBTFUL)
    rough = rough or share < _SMALL_REST * answer.path_weight
    uneven, views = 0.0, []
    if rough or len(paths.gains) > 1:
        place = paths.places[np.abs(paths.gains).argmax()]
        views = _ends(tensor, axes, place)
        if views[0][1] < _EVEN and len(axes[0].coordinates):
            uneven = _uneven(views[0][0], respond(axes[0], place[:1], measured=False)[0])
    if rough:
        paths = _clear(paths, tensor, axes)
    if not len(paths.gains):
        return Geometry(False if share > TRUSTED else _doubted(z, answer), uneven=uneven)
    # A panel taken for a line turns each path into a few sharp ones, which the blend accepts.
    if any(_suggests_other_layout(a, *view, rough) for a, view in zip(arrays, views, strict=False)):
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


def _ends(tensor: ComplexArray, axes: Axes, place: RealArray) -> list[tuple[ComplexArray, float]]:
    """Return what each end's antennas hold of a path, given its place on the other axes.

    Each has the norm 1/√size, and comes with the share of it that the path's own wave explains.
    """
    matrix = tensor[0]
    if len(tensor) > 1:
        matrix = np.tensordot(respond(axes[2], place[2:3], measured=False)[0], tensor, 1)
    rx, tx = (respond(axes[a], place[a : a + 1], measured=False)[0].conj() for a in (0, 1))
    views = matrix @ tx, rx @ matrix
    along = abs(rx @ views[0]) ** 2
    energies = [float(np.vdot(view, view).real) * len(view) + 1e-300 for view in views]
    return [(view * e**-0.5, min(along / e, 1.0)) for view, e in zip(views, energies, strict=True)]


def _uneven(view: ComplexArray, wave: ComplexArray) -> float:
    """Other paths disturb a wave's amplitudes and phases alike; unequal chains only the first."""
    ratios = view * wave.conj()
    ratios *= len(ratios) / (ratios.sum() + 1e-100)
    amplitudes = float(ratios.real @ ratios.real) / len(ratios) - 1
    phases = float(ratios.imag @ ratios.imag) / len(ratios)
    # The log of such a ratio of variances has a standard deviation near 2/√(antennas − 2).
    clear = len(ratios) > 5 and amplitudes > phases * math.exp(7 / math.sqrt(len(ratios) - 2))
    return amplitudes - phases if clear else 0.0


def _clear(paths: Paths, tensor: ComplexArray, axes: Axes) -> Paths:
    """Return the paths that are a clear wave at each end, however much is left beside them.

    On real arrays each element errs, so that low rank fits better than any sum of waves. The best
    of n beams holds a share s of a random response with the chance n·(1 − s)^(size − 1).
    """
    kept = []
    for k, place in enumerate(paths.places):
        chances = [
            2 * len(axis.grid) * (1 - share) ** (len(view) - 1)
            for axis, (view, share) in zip(axes, _ends(tensor, axes, place), strict=False)
            if len(axis.coordinates)
        ]
        if chances and max(chances) < _CHANCE ** (1 / len(chances)):
            kept.append(k)
    return Paths(paths.gains[kept], paths.places[kept])


def _suggests_other_layout(
    array: AntennaArray, view: ComplexArray, stated: float, rough: bool
) -> bool:
    # An array of under eight cannot tell two waves from a panel.
    if not array.grid or array.size < 8 or stated > 0.9:
        return False
    unit = view.astype(np.complex64)
    others = [grid for grid in _layouts(array.size) if grid != array.grid]
    least = max(_EXPLAINED, 1 - (_LEFT**0.5 if rough else _LEFT) * (1 - stated))
    best = max((_one_wave_share(unit, grid) for grid in others), default=0.0)
    if best <= least:
        return False
    stated = _one_wave_share(unit, array.grid)  # the path may be one of several there
    return 1 - best < (_LEFT**0.5 if rough else _LEFT) * (1 - stated)


@functools.lru_cache(maxsize=16)
def _layouts(size: int) -> list[tuple[int, int]]:
    return [(rows, size // rows) for rows in range(2, size // 2 + 1) if size % rows == 0]


def _one_wave_share(unit: ComplexArray, grid: tuple[int, ...]) -> float:
    """Return the share of the energy that the best single wave explains, on this grid."""
    spectrum = unit.reshape(-1, grid[-1]) @ _fine_beams(grid[-1])
    if len(grid) > 1:
        spectrum = spectrum.T @ _fine_beams(grid[0])
    return float(np.abs(spectrum).max()) ** 2


@functools.lru_cache(maxsize=32)
def _fine_beams(size: int) -> ComplexArray:
    steps = np.arange(size)[:, None] * np.arange(6 * size)
    return np.exp(-2j * np.pi / (6 * size) * steps).astype(np.complex64)


def _describe(
    paths: Paths, axes: Axes, observation: Observation, moving: bool
) -> tuple[PropagationPath, ...]:
    """Return the paths in the public convention, strongest first.

    Their Dopplers are left in the units of the fit, radians per unit of time.
    """
    found, wide = [], observation.training.num_taps > 1
    ends = ((observation.rx_array, 1), (observation.tx_array, -1))
    firsts = [array.coordinates[0].tolist() for array, _ in ends]
    for gain, place in zip(paths.gains.tolist(), paths.places.tolist(), strict=True):
        user = None
        directions: list[Any] = []
        for axis, there, (array, sign), first in zip(axes, place, ends, firsts, strict=False):
            if axis.kind == ELEMENT:
                user, gain = int(there[0]), gain * math.sqrt(array.size)
            if axis.kind == ELEMENT or not first:
                directions.append((None, None, False))
                continue
            if array.kind == "linear" and array.spacing == (0.5,):  # the usual case, in short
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
