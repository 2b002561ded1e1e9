"""What a receive array sees as it slides through a channel that is known only as a matrix.

The channel is split into the plane waves that stand out in it, at their exact directions, and a
diffuse rest. Each wave turns with its own Doppler shift, and the rest turns beam by beam.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.support.array_types import ComplexArray, RealArray
from simulator.impairments import phasors

_MOST_WAVES = 12  # bounds the cost; later ones are faint
_EXACT = 1e-10  # a rest with this share of the energy is rounding
_STEPS, _SETTLED = 25, 1e-4  # Gauss-Newton stops at this relative gain
# Waves that mostly cancel each other only imitate a cluster, and would swell once they move.
_MOST_CANCELLING = 4.0
_NEARLY_STILL = 0.003  # wavelengths: within this, beams alone err by under −45 dB


class _PlaneWaves(NamedTuple):
    frequencies: RealArray  # [waves, dimensions]
    responses: ComplexArray  # [antennas, waves]
    inverse: ComplexArray  # their pseudo-inverse
    gains: ComplexArray  # [waves, columns]
    rest: ComplexArray
    energy: float  # of the rest


class Slide:
    """Moves `array` along x, or a line along itself, through `channel` [..., num_rx, num_tx]."""

    def __init__(self, array: AntennaArray, channel: ComplexArray) -> None:
        self._array, self.channel = array, channel

    def moved(self, rows: ComplexArray, wavelengths: RealArray) -> ComplexArray:
        """Return `rows`, which came through the channel, with each column taken so far along."""
        beams, cosines = _beams(self._array)
        waves = self._waves if np.abs(wavelengths).max() > _NEARLY_STILL else None
        if waves is None:
            return _turned(beams, beams.conj().T, cosines, rows, wavelengths)
        shifts = _cosines(self._array, waves.frequencies)
        basis = np.hstack([waves.responses, beams])
        of_rest = beams.conj().T - beams.conj().T @ waves.responses @ waves.inverse
        analysis = np.vstack([waves.inverse, of_rest])
        return _turned(basis, analysis, np.concatenate([shifts, cosines]), rows, wavelengths)

    @functools.cached_property
    def _waves(self) -> _PlaneWaves | None:
        """Add one wave at a time, and keep the number with the best information criterion."""
        array, size = self._array, self._array.size
        if not len(array.axes) or array.beam_grid is None or not self.channel.any():
            return None
        columns = np.moveaxis(self.channel, -2, 0).reshape(size, -1).astype(complex)
        if columns.shape[1] > size:  # as many columns with the same covariance
            columns = np.linalg.qr(columns.conj().T).R.conj().T
        total, values = _energy(columns), columns.size
        grid, scan = _scan(array)
        frequencies, rest, best, lowest = grid[:0], columns, None, 0.0
        for count in range(1, min(size - 1, _MOST_WAVES) + 1):
            strongest = np.linalg.norm(scan @ rest, axis=1).argmax()
            fit = _refined(array.coordinates, np.vstack([frequencies, grid[strongest]]), columns)
            frequencies, rest, share = fit.frequencies, fit.rest, max(fit.energy / total, _EXACT)
            criterion = values * math.log(share * size / (size - count))
            criterion += 2 * count * math.log(2 * values)
            if criterion < lowest and size * _energy(fit.gains) < _MOST_CANCELLING * total:
                best, lowest = fit, criterion
            if share == _EXACT:
                break
        return best


def _turned(
    basis: ComplexArray,
    analysis: ComplexArray,
    cosines: RealArray,
    rows: ComplexArray,
    wavelengths: RealArray,
) -> ComplexArray:
    turns = phasors(np.outer((2 * np.pi * cosines).astype(wavelengths.dtype), wavelengths))
    return basis.astype(turns.dtype) @ (analysis.astype(turns.dtype) @ rows * turns)


def _fit(places: RealArray, frequencies: RealArray, columns: ComplexArray) -> _PlaneWaves:
    responses = np.exp(1j * places @ frequencies.T)
    inverse = np.asarray(np.linalg.pinv(responses), complex)
    gains = inverse @ columns
    rest = columns - responses @ gains
    return _PlaneWaves(frequencies, responses, inverse, gains, rest, _energy(rest))


def _refined(places: RealArray, frequencies: RealArray, columns: ComplexArray) -> _PlaneWaves:
    """Move all the waves together by Gauss-Newton steps, with their gains projected out."""
    fit, length = _fit(places, frequencies, columns), 1.0
    for _ in range(_STEPS):
        slopes = (1j * fit.responses[:, :, None] * places[:, None]).reshape(len(places), -1)
        slopes -= fit.responses @ (fit.inverse @ slopes)
        gains = np.repeat(fit.gains, places.shape[1], axis=0)
        curvature = (slopes.conj().T @ slopes * (gains.conj() @ gains.T)).real
        descent = np.sum(slopes.conj().T @ fit.rest * gains.conj(), axis=1).real
        step = np.linalg.lstsq(curvature, descent)[0].reshape(frequencies.shape)
        tried = _fit(places, fit.frequencies + length * step, columns)
        if abs(tried.energy - fit.energy) <= _SETTLED * fit.energy:
            break
        fit, length = (tried, 1.0) if tried.energy < fit.energy else (fit, length / 4)
    return fit


def _energy(values: ComplexArray) -> float:
    return float(np.vdot(values, values).real)


@functools.lru_cache(maxsize=4)
def _scan(array: AntennaArray) -> tuple[RealArray, ComplexArray]:
    """Return spatial frequencies a quarter of a beamwidth apart, and the beam towards each."""
    assert array.beam_grid is not None
    coarse, steps = array.beam_grid
    halves = np.array(list(itertools.product((0, 0.5), repeat=len(steps)))) * steps
    grid = (coarse[:, None] + halves).reshape(-1, len(steps))
    return grid, np.exp(-1j * grid @ array.coordinates.T)


@functools.lru_cache(maxsize=4)
def _beams(array: AntennaArray) -> tuple[ComplexArray, RealArray]:
    """Return the array's beams, and the cosine of each one's angle from x.

    Antennas with no geometry in common are each a beam, and move each in their own way.
    """
    beams = array.beamspace()
    if not len(array.axes) or array.beam_grid is None:
        return beams, 2 * np.fft.fftfreq(array.size)
    grid = array.beam_grid[0]
    pointing = grid[np.abs(np.exp(-1j * grid @ array.coordinates.T) @ beams).argmax(axis=0)]
    return beams, _cosines(array, pointing)


def _cosines(array: AntennaArray, frequencies: RealArray) -> RealArray:
    directions = map(array.direction, frequencies.tolist())
    angles = np.radians([(one.azimuth_deg or 0, one.elevation_deg or 0) for one in directions])
    return np.cos(angles).prod(axis=1)
