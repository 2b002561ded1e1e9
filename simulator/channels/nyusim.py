"""Rays of a 28 GHz urban micro cell, after the statistics of NYUSIM 3.0 (NYU WIRELESS)."""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray

_SUBPATH_STEPS_NS = 2.5 * np.arange(30)
_NEPERS_PER_DB = math.log(10) / 10
_CLUSTER_GAP_NS = 27.5


@dataclass(frozen=True)
class Scenario:
    """NYUSIM's parameters. Pairs are (arrival, departure)."""

    line_of_sight: bool
    mean_lobes: tuple[float, float]
    azimuth_std_deg: tuple[float, float]
    max_delay_exponent: float
    mean_cluster_delay_ns: float
    cluster_decay_ns: float
    cluster_shadowing_db: float
    subpath_decay_ns: float
    subpath_shadowing_db: float


LOS = Scenario(True, (1.8, 1.9), (10.5, 8.5), 0.2, 123, 25.9, 1, 16.9, 6)
NLOS = Scenario(False, (2.1, 1.5), (7.5, 11), 0.5, 83, 51, 3, 15.5, 6)


def draw_rays(
    scenario: Scenario, bandwidth_mhz: float, rng: np.random.Generator
) -> tuple[ComplexArray, RealArray, RealArray]:
    """Return the gains, arrival and departure azimuths of the rays that a bandwidth resolves."""
    delays_ns, powers = _subpaths(scenario, rng)
    turns = rng.random(len(powers))
    gains = np.sqrt(powers) * np.exp(2j * np.pi * turns)
    arrivals, departures = (
        _azimuths(lobes, spread, len(powers), rng)
        for lobes, spread in zip(scenario.mean_lobes, scenario.azimuth_std_deg, strict=True)
    )
    # Subpaths that the receiver cannot tell apart in time become one ray, which sets the rank.
    firsts, start, times = [], 0, delays_ns.tolist()
    while start < len(times):
        firsts.append(start)
        start = bisect.bisect_right(times, times[start] + 2000 / bandwidth_mhz)
    kept = np.array(firsts)
    merged = np.abs(np.add.reduceat(gains, kept)) * np.exp(2j * np.pi * turns[kept])
    return merged, arrivals[kept], departures[kept]


def _subpaths(scenario: Scenario, rng: np.random.Generator) -> tuple[RealArray, RealArray]:
    """Return every subpath's delay in ns, ascending, and its power."""
    waits = np.sort(rng.exponential(scenario.mean_cluster_delay_ns, rng.integers(1, 7)))
    delays: list[RealArray] = []
    powers = []
    earliest = 0.0
    for wait in (waits - waits[0]).tolist():
        count = rng.integers(1, 31)
        exponent = 1 + rng.uniform(0, scenario.max_delay_exponent)
        within = _SUBPATH_STEPS_NS[:count] ** exponent
        shadowing = rng.normal(0, _NEPERS_PER_DB * scenario.subpath_shadowing_db, count)
        shares = np.exp(shadowing - within / scenario.subpath_decay_ns)
        if scenario.line_of_sight and not delays:
            strongest = int(shares.argmax())
            shares[[0, strongest]] = shares[[strongest, 0]]
        onset = earliest + wait
        power = math.exp(-onset / scenario.cluster_decay_ns)
        power *= 10 ** (rng.normal(0, scenario.cluster_shadowing_db) / 10)
        delays.append(onset + within)
        powers.append(shares * (power / shares.sum()))
        earliest = onset + within[-1] + _CLUSTER_GAP_NS
    return np.concatenate(delays), np.concatenate(powers)


def _azimuths(
    mean_lobes: float, spread_deg: float, count: int, rng: np.random.Generator
) -> RealArray:
    lobes = min(max(rng.poisson(mean_lobes), 1), 5)
    centres_deg = 360 * (np.arange(lobes) + rng.random(lobes)) / lobes
    return np.radians(
        centres_deg[rng.integers(lobes, size=count)] + rng.normal(0, spread_deg, count)
    )
