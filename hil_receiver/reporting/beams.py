"""Scans an array over directions, for pictures of where the power comes from."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.reporting.panels import PlotAxis
from hil_receiver.support.array_types import ComplexArray, RealArray

_ENDS = {
    "rx": ("receive antenna", "arrival", "aoa"),
    "tx": ("transmit antenna", "departure", "aod"),
}


@dataclass(frozen=True, eq=False)
class Scan:
    """Unit-norm beams [elevations, cells, antennas] of one end.

    A line is scanned in the cosine of the angle from its axis, and other arrays in azimuth and
    `elevation`. Separate antennas share no direction, so each is a cell of its own.
    """

    end: str
    beams: ComplexArray
    axis: PlotAxis
    elevation: PlotAxis | None = None
    line: RealArray | None = None  # the unit vector along a line

    @property
    def name(self) -> str:
        return _ENDS[self.end][1]

    def power(self, channel: ComplexArray) -> RealArray:
        """Return ‖aᴴ·H‖² [taps, elevations, cells], for H [taps, rx, tx] seen from this end."""
        taps = channel if self.end == "rx" else channel.conj().swapaxes(1, 2)
        beams = self.beams.conj()
        return np.array([np.sum(np.abs(beams @ tap) ** 2, axis=-1) for tap in taps])

    def place(self, path: Mapping[str, Any]) -> float | None:
        """Return where a path lies along `axis`, if it has a place there."""
        if self.axis.whole:
            return 0 if self.beams.shape[1] == 1 else path.get("user")
        angle = path.get(f"{_ENDS[self.end][2]}_deg")
        if angle is None or self.line is None:
            return angle
        azimuth, elevation = np.radians([angle, self.height(path) or 0])
        level = math.cos(azimuth) * self.line[0] + math.sin(azimuth) * self.line[1]
        return float(level * math.cos(elevation) + math.sin(elevation) * self.line[2])

    def height(self, path: Mapping[str, Any]) -> float | None:
        """Return where a path lies along `elevation`."""
        return path.get(f"{_ENDS[self.end][2]}_elevation_deg")


@functools.lru_cache(maxsize=2)
def scan(array: AntennaArray, end: str) -> Scan:
    """Return the scan of the array at end "rx" or "tx", with about four cells to a beamwidth."""
    antenna, name, _ = _ENDS[end]
    if not len(array.axes):
        return Scan(end, np.eye(array.size, dtype=complex)[None], PlotAxis(antenna, whole=True))
    aperture, norm = np.ptp(array.coordinates, axis=0).max(), math.sqrt(array.size)
    if len(array.axes) == 1:
        cells = 2 * round(np.clip(4 * aperture + 2, 32, 512))
        axis = PlotAxis(f"cos({name})", -1, 2 / cells)
        cosines = axis.start + axis.step * np.arange(cells + 1)
        beams: ComplexArray = np.exp(2j * np.pi * np.outer(cosines, array.coordinates[:, 0]))
        return Scan(end, beams[None] / norm, axis, line=array.axes[0])
    step = 180 / (2 * round(np.clip(6 * aperture, 18, 36)))
    first = -180 if array.axes[:, 1].any() else 0  # with no depth, back is the same as front
    azimuths, elevations = np.arange(first, 180.1, step), np.arange(-90, 90.1, step)
    beams = np.array([array.response(np.radians(azimuths), up).T for up in np.radians(elevations)])
    axes = PlotAxis(f"{name} azimuth (°)", first, step), PlotAxis("elevation (°)", -90, step)
    return Scan(end, beams / norm, *axes)
