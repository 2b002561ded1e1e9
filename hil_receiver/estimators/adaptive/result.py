"""From the last round of propagation to an `Estimate`: its paths, and what it can vouch for."""

import cmath
import math
from typing import Any

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.adaptive.axes import ELEMENT, Axes
from hil_receiver.estimators.adaptive.linear import MOST_POWER
from hil_receiver.estimators.adaptive.prior import TRUSTED, Paths
from hil_receiver.estimators.adaptive.propagation import Propagation
from hil_receiver.estimators.result import Estimate, PropagationPath
from hil_receiver.estimators.settings import Settings
from hil_receiver.metrics import decibels
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray

_CLEAR_ENERGY = 30.0  # in units of the noise: a weaker channel says nothing of the geometry
# Another layout of the same elements is believed if one wave on it explains this much of the
# strongest path, and leaves under this share of what one wave on the stated layout leaves.
_EXPLAINED, _LEFT = 0.65, 0.55
_DOUBTFUL = 0.65  # with this share of the blend, several paths only mimic a low rank
_MOST_SWEPT_SATURATION = 0.4
# The error, against the belief's variance: rays too faint to find, and what noiseless signs hide.
_UNSEEN_RAYS, _UNSEEN_AMPLITUDES = 0.35, 1.6


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Return the approximate posterior mean of H, its paths and its predicted error."""
    state = Propagation(observation)
    state.converge(settings.max_iterations)
    return conclude(observation, state)


def conclude(observation: Observation, state: Propagation) -> Estimate:
    """Return the estimate that the latest round holds."""
    mean, (gains, places) = state.answer.fit.mean, state.answer.paths
    scale = state.scale / max(float(np.vdot(mean, mean).real) / len(mean) / MOST_POWER, 1.0) ** 0.5
    channel = state.step.channel(mean * scale)
    fits = _geometry_fits(observation, state, channel)
    return Estimate(
        channel,
        iterations=state.rounds,
        noise_std=state.sigma,
        paths=_describe(Paths(gains * scale, places), state.step.axes, observation) if fits else (),
        predicted_nmse_db=_predicted_nmse_db(state),
        geometry_fits=fits,
    )


def _geometry_fits(
    observation: Observation, state: Propagation, channel: ComplexArray
) -> bool | None:
    (gains, places), z, axes = state.answer.paths, state.linear.z, state.step.axes
    if axes[0].kind == axes[1].kind == ELEMENT:
        return None
    if state.answer.geometry_share <= TRUSTED or not len(gains):
        seen = np.count_nonzero(z)
        clear = np.vdot(z, z).real - seen > _CLEAR_ENERGY + 4 * math.sqrt(seen)
        return False if clear and state.answer.geometry_share <= TRUSTED else None
    if len(gains) == 1:
        return True
    if len(gains) > 2 and state.answer.geometry_share < _DOUBTFUL:
        return False
    # A panel taken for a line turns each path into a few sharp ones, which the blend accepts.
    arrays, place = (observation.rx_array, observation.tx_array), places[np.abs(gains).argmax()]
    if channel.ndim == 3:
        channel = channel[min(max(round(place[2, 0]), 0), len(channel) - 1)]
    channel = channel / np.outer(arrays[0].gains, arrays[1].gains)
    for end, matrix in enumerate((channel, channel.T)):
        other, there = axes[1 - end], place[1 - end]
        if other.kind == ELEMENT:
            response = matrix[:, int(there[0])]
        else:
            response = matrix @ np.exp(-1j * there[: len(other.coordinates)] @ other.coordinates)
        if _suggests_other_layout(arrays[end], response):
            return False
    return True


def _suggests_other_layout(array: AntennaArray, response: ComplexArray) -> bool:
    if not array.grid or array.size < 8:  # a smaller array cannot tell two waves from a panel
        return False
    stated = _one_wave_share(response, array.grid)
    if stated > 0.9:
        return False
    layouts = ((rows, array.size // rows) for rows in range(2, array.size // 2 + 1))
    shares = (_one_wave_share(response, s) for s in layouts if math.prod(s) == array.size)
    best = max(shares, default=0.0)
    return best > _EXPLAINED and 1 - best < _LEFT * (1 - stated)


def _one_wave_share(response: ComplexArray, grid: tuple[int, ...]) -> float:
    """Return the share of the energy that the best single wave explains, on this grid."""
    spectrum = response.reshape(grid)
    for axis, count in enumerate(grid):
        spectrum = np.fft.fft(spectrum, 8 * count, axis)
    return float(np.abs(spectrum).max() ** 2 / len(response) / np.vdot(response, response).real)


def _describe(paths: Paths, axes: Axes, observation: Observation) -> tuple[PropagationPath, ...]:
    """Return the paths in the public convention, strongest first."""
    found, wide = [], observation.training.num_taps > 1
    ends = ((observation.rx_array, 1), (observation.tx_array, -1))
    for gain, place in zip(paths.gains.tolist(), paths.places, strict=True):
        user = None
        directions: list[Any] = []
        for axis, there, (array, sign) in zip(axes, place, ends, strict=False):
            if axis.kind == ELEMENT:
                user, gain = int(there[0]), gain * math.sqrt(array.size)
                directions.append((None, None, False))
                continue
            frequency: RealArray = there[: len(axis.coordinates)]
            gain *= cmath.exp(1j * (frequency @ array.coordinates[0]))  # the phase at element 0
            directions.append(array.direction((sign * frequency).tolist()))
        (aoa, aoa_elevation, aoa_twice), (aod, aod_elevation, aod_twice) = directions
        found.append(
            PropagationPath(
                aoa,
                aod,
                gain,
                aoa_elevation,
                aod_elevation,
                delay_taps=float(place[2, 0]) if wide else None,
                user=user,
                ambiguous=aoa_twice or aod_twice,
            )
        )
    return tuple(sorted(found, key=lambda path: -abs(path.gain)))


def _predicted_nmse_db(state: Propagation) -> float | None:
    """Entries without a measurement are known only as far as the geometry reaches them.

    Saturated signs of swept beams leave errors in amplitude that no variance here describes.
    """
    if state.swept and state.saturation > _MOST_SWEPT_SATURATION:
        return None
    share, mean = state.answer.geometry_share, state.answer.fit.mean
    error = float(np.minimum(state.errors, 1).sum())
    error *= 1 + _UNSEEN_RAYS * share + _UNSEEN_AMPLITUDES * state.scale_free * state.saturation**20
    return decibels(error / (error + np.vdot(mean, mean).real))
