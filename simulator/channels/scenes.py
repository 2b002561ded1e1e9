"""A moving receiver's rays: each has its own Doppler shift, and appears and fades in its own time.

The path is cut into stretches, and each stretch brings one draw of a model's rays. Any place on
the path needs only the three nearest stretches, so frames can be computed in any order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil_receiver.support.array_types import RealArray
from simulator.channels.rays import Rays

STRETCH = 10.0  # wavelengths
_SCATTERER_DISTANCE = 1000.0  # wavelengths; sets how fast the arrivals drift


@dataclass(frozen=True, eq=False)
class Stretch:
    """Rays that are strongest at `peaks` and gone `reaches` away from there, in wavelengths."""

    rays: Rays
    peaks: RealArray
    reaches: RealArray

    @classmethod
    def draw(cls, number: int, rays: Rays, rng: np.random.Generator) -> "Stretch":
        peaks, reaches = rng.uniform([[-0.5], [0.3]], [[0.5], [1.0]], (2, len(rays.gains)))
        strongest = np.abs(rays.gains).argmax()
        peaks[strongest], reaches[strongest] = 0, 1  # so that no place is left without a ray
        return cls(rays, (number + peaks) * STRETCH, reaches * STRETCH)


def rays_at(place: float, heading: float, stretch: Callable[[int], Stretch]) -> Rays:
    """Return the rays `place` wavelengths along a path whose azimuth is `heading`.

    A ray's gain is g·cos²(πx/2r)·exp(j2πx·cos(azimuth − heading)·cos elevation), at x
    wavelengths from its peak and within its reach r.
    """
    nearest = math.floor(place / STRETCH + 0.5)
    parts = []
    for near in map(stretch, range(nearest - 1, nearest + 2)):
        rays, travelled = near.rays, place - near.peaks
        bearings = rays.arrivals - heading
        doppler = np.cos(bearings) * np.cos(rays.arrival_elevations)
        envelope = np.cos(np.pi / 2 * travelled / near.reaches) ** 2 / np.linalg.norm(rays.gains)
        fields = np.broadcast_arrays(
            rays.gains * envelope * np.exp(2j * np.pi * doppler * travelled),
            rays.arrivals + np.sin(bearings) * travelled / _SCATTERER_DISTANCE,
            *(rays.departures, rays.arrival_elevations, rays.departure_elevations, rays.delays),
        )
        alive = np.abs(travelled) < near.reaches
        parts.append([field[alive] for field in fields])
    return Rays(*map(np.concatenate, zip(*parts, strict=True)))
