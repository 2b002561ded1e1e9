"""Rays of a 28 GHz urban micro cell, after the statistics of NYUSIM 3.0 (NYU WIRELESS).

Rays come in time clusters and spatial lobes, as in Samimi and Rappaport, "3-D millimeter-wave
statistical channel model for 5G wireless system design", IEEE Trans. MTT, 2016. The order of the
draws is fixed: a seed must give the same channel in every release.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import IntArray, RealArray
from simulator.channels.rays import Rays

_SUBPATH_STEPS_NS = 2.5 * np.arange(30)
_NEPERS_PER_DB = math.log(10) / 10
_CLUSTER_GAP_NS = 27.5


@dataclass(frozen=True)
class Lobes:
    """The directions at one end. Spreads are standard deviations."""

    mean_count: float
    azimuth_spread_deg: float
    mean_elevation_deg: float
    lobe_elevation_spread_deg: float
    elevation_spread_deg: float


@dataclass(frozen=True)
class Scenario:
    line_of_sight: bool
    arrival: Lobes
    departure: Lobes
    max_delay_exponent: float
    mean_cluster_delay_ns: float
    cluster_decay_ns: float
    cluster_shadowing_db: float
    subpath_decay_ns: float
    subpath_shadowing_db: float


LOS = Scenario(
    True,
    Lobes(1.8, 10.5, 10.8, 5.3, 11.5),
    Lobes(1.9, 8.5, -12.6, 5.9, 2.5),
    0.2,
    123,
    25.9,
    1,
    16.9,
    6,
)
NLOS = Scenario(
    False, Lobes(2.1, 7.5, 3.6, 4.8, 6), Lobes(1.5, 11, -4.9, 4.5, 3), 0.5, 83, 51, 3, 15.5, 6
)


def draw_rays(
    scenario: Scenario, bandwidth_hz: float, rng: np.random.Generator, elevations: bool
) -> Rays:
    """Return the rays that a bandwidth resolves, with delays in taps after the first."""
    delays_ns, powers = _subpaths(scenario, rng)
    phases = 2 * np.pi * rng.random(len(powers))
    # Subpaths that the receiver cannot tell apart in time become one ray, which sets the rank.
    firsts, start, times = [], 0, delays_ns.tolist()
    while start < len(times):
        firsts.append(start)
        start = bisect.bisect_right(times, times[start] + 2e9 / bandwidth_hz)
    kept = np.array(firsts)
    phasors = np.exp(1j * phases)
    gains = np.abs(np.add.reduceat(np.sqrt(powers) * phasors, kept)) * phasors[kept]
    ends = scenario.arrival, scenario.departure
    (arrivals, rx_lobes), (departures, tx_lobes) = (
        _azimuths(end, len(powers), kept, rng) for end in ends
    )
    delays = delays_ns[kept] * (bandwidth_hz * 1e-9)
    if not elevations:
        return Rays(gains, arrivals, departures, delays=delays)
    rx_tilts, tx_tilts = _elevations(ends[0], rx_lobes, rng), _elevations(ends[1], tx_lobes, rng)
    return Rays(gains, arrivals, departures, rx_tilts, tx_tilts, delays)


def _subpaths(scenario: Scenario, rng: np.random.Generator) -> tuple[RealArray, RealArray]:
    """Return every subpath's delay in ns, ascending, and its power."""
    waits = sorted(rng.exponential(scenario.mean_cluster_delay_ns, rng.integers(1, 7)).tolist())
    delays: list[RealArray] = []
    powers = []
    earliest = 0.0
    for wait in waits:
        count = int(rng.integers(1, 31))
        within = _SUBPATH_STEPS_NS[:count] ** (1 + scenario.max_delay_exponent * rng.random())
        shadowing = rng.normal(0, _NEPERS_PER_DB * scenario.subpath_shadowing_db, count)
        shares = np.exp(shadowing - within / scenario.subpath_decay_ns)
        if scenario.line_of_sight and not delays:
            strongest = int(shares.argmax())
            shares[0], shares[strongest] = shares[strongest], shares[0]
        onset = earliest + (wait - waits[0])
        power = math.exp(-onset / scenario.cluster_decay_ns)
        power *= 10 ** (scenario.cluster_shadowing_db * rng.standard_normal() / 10)
        delays.append(onset + within)
        powers.append(shares * (power / shares.sum()))
        earliest = onset + float(within[-1]) + _CLUSTER_GAP_NS
    return np.concatenate(delays), np.concatenate(powers)


def _azimuths(
    end: Lobes, count: int, kept: IntArray, rng: np.random.Generator
) -> tuple[RealArray, IntArray]:
    """Return the azimuth and the lobe of the subpaths that are kept."""
    num_lobes = min(max(rng.poisson(end.mean_count), 1), 5)
    places = rng.random(num_lobes)
    lobes = rng.integers(num_lobes, size=count)[kept]
    offsets_deg = rng.normal(0, end.azimuth_spread_deg, count)[kept]
    return np.radians(360 * (lobes + places[lobes]) / num_lobes + offsets_deg), lobes


def _elevations(end: Lobes, lobes: IntArray, rng: np.random.Generator) -> RealArray:
    centres_deg = rng.normal(end.mean_elevation_deg, end.lobe_elevation_spread_deg, lobes.max() + 1)
    offsets_deg = rng.normal(0, end.elevation_spread_deg, len(lobes))
    return np.radians(np.clip(centres_deg[lobes] + offsets_deg, -60, 60))
