"""Rays of a 28 GHz urban micro cell, after the statistics of NYUSIM 3.0 (NYU WIRELESS).

Rays come in time clusters and spatial lobes. Their offsets within a lobe are all Gaussian here,
where NYUSIM's arrival elevations are Laplacian. The order of the draws is fixed: a seed must give
the same channel in every release.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hil_receiver.support.array_types import IntArray, RealArray
from simulator.channels.rays import Rays

_SUBPATH_STEP_NS = 2.5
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
    scenario: Scenario, bandwidth_hz: float, rngs: Sequence[np.random.Generator], elevations: bool
) -> tuple[Rays, list[int]]:
    """Return the rays that a bandwidth resolves, with delays in taps after a link's first.

    Each generator draws one link, whose rays lie between two of the bounds that are returned.
    Links are worked out together because NumPy's overhead outweighs the sums for one.
    """
    delays_ns, powers, ends = _subpaths(scenario, rngs)
    counts = np.diff(ends).tolist()
    turns = np.concatenate([rng.random(count) for rng, count in zip(rngs, counts, strict=True)])
    # Subpaths that the receiver cannot tell apart in time become one ray, which sets the rank.
    firsts, bounds, times, resolution_ns = [], [0], delays_ns.tolist(), 2e9 / bandwidth_hz
    for start, end in pairwise(ends):
        while start < end:
            firsts.append(start)
            start = bisect.bisect_right(times, times[start] + resolution_ns, start, end)
        bounds.append(len(firsts))
    kept, phasors = np.array(firsts), np.exp(2j * np.pi * turns)
    gains = np.abs(np.add.reduceat(np.sqrt(powers) * phasors, kept)) * phasors[kept]
    arrivals, rx_lobes = _azimuths(scenario.arrival, rngs, counts, kept)
    departures, tx_lobes = _azimuths(scenario.departure, rngs, counts, kept)
    rays = Rays(gains, arrivals, departures, delays=delays_ns[kept] * (bandwidth_hz * 1e-9))
    if not elevations:
        return rays, bounds
    return replace(
        rays,
        arrival_elevations=_elevations(scenario.arrival, rngs, np.split(rx_lobes, bounds[1:-1])),
        departure_elevations=_elevations(
            scenario.departure, rngs, np.split(tx_lobes, bounds[1:-1])
        ),
    ), bounds


def _subpaths(
    scenario: Scenario, rngs: Sequence[np.random.Generator]
) -> tuple[RealArray, RealArray, list[int]]:
    """Return every subpath's delay in ns and its power, and the bounds of each link's."""
    clusters: list[tuple[int, float, float, float]] = []
    shadowings, ends, leading = [], [0], []
    for rng in rngs:
        waits = sorted(rng.exponential(scenario.mean_cluster_delay_ns, rng.integers(1, 7)).tolist())
        earliest, total = 0.0, ends[-1]
        leading.append(len(clusters))
        for wait in waits:
            count = int(rng.integers(1, 31))
            exponent = 1 + scenario.max_delay_exponent * rng.random()
            shadowings.append(rng.standard_normal(count))
            onset = earliest + (wait - waits[0])
            fading = _NEPERS_PER_DB * scenario.cluster_shadowing_db * rng.standard_normal()
            clusters.append((count, exponent, onset, fading - onset / scenario.cluster_decay_ns))
            earliest = onset + (_SUBPATH_STEP_NS * (count - 1)) ** exponent + _CLUSTER_GAP_NS
            total += count
        ends.append(total)
    sizes, exponents, onsets_ns, log_powers = np.array(clusters).T
    counts = sizes.astype(int)
    starts, cluster = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    within = (_SUBPATH_STEP_NS * (np.arange(len(cluster)) - starts[cluster])) ** exponents[cluster]
    shadowing = _NEPERS_PER_DB * scenario.subpath_shadowing_db * np.concatenate(shadowings)
    shares = np.exp(shadowing - within / scenario.subpath_decay_ns)
    if scenario.line_of_sight:  # the direct path is the first cluster's strongest
        for first, count in zip(starts[leading].tolist(), counts[leading].tolist(), strict=True):
            strongest = first + int(shares[first : first + count].argmax())
            shares[first], shares[strongest] = shares[strongest], shares[first]
    scales = np.exp(log_powers) / np.add.reduceat(shares, starts)
    return onsets_ns[cluster] + within, shares * scales[cluster], ends


def _azimuths(
    end: Lobes, rngs: Sequence[np.random.Generator], counts: list[int], kept: IntArray
) -> tuple[RealArray, IntArray]:
    """Return the azimuth and the lobe of the subpaths that are kept."""
    sizes, places, lobes, offsets = [], [], [], []
    for rng, count in zip(rngs, counts, strict=True):
        sizes.append(size := min(max(rng.poisson(end.mean_count), 1), 5))
        places.append(rng.random(size))
        lobes.append(rng.integers(size, size=count) if size > 1 else np.zeros(count, int))
        offsets.append(rng.standard_normal(count))
    link, lobe = np.repeat(np.arange(len(rngs)), counts)[kept], np.concatenate(lobes)[kept]
    num_lobes = np.array(sizes)
    place = np.concatenate(places)[(np.cumsum(num_lobes) - num_lobes)[link] + lobe]
    offsets_deg = end.azimuth_spread_deg * np.concatenate(offsets)[kept]
    return np.radians(360 * (lobe + place) / num_lobes[link] + offsets_deg), lobe


def _elevations(
    end: Lobes, rngs: Sequence[np.random.Generator], lobes: list[IntArray]
) -> RealArray:
    degrees = [
        rng.normal(end.mean_elevation_deg, end.lobe_elevation_spread_deg, own.max() + 1)[own]
        + rng.normal(0, end.elevation_spread_deg, len(own))
        for rng, own in zip(rngs, lobes, strict=True)
    ]
    return np.radians(np.clip(np.concatenate(degrees), -60, 60))
