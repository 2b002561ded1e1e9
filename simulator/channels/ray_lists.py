"""NYUSIM's DirPDPInfo: one ray a row, summed here on any arrays, with or without taps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.antennas import AntennaArray
from hil_receiver.readers.variables import check_entries
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError
from simulator.channels.models import has_elevation
from simulator.channels.rays import Rays, joined, lead_taps, link_ends
from simulator.channels.taps import check_ray_energy

_DEFAULT_BANDWIDTH_HZ = 100e6  # a tap is then 10 ns, or 3 m of path
_COLUMNS = 11
_RUN, _DELAY, _POWER_DBM, _PHASE, _DEPARTURE_DEG, _ARRIVAL_DEG = 0, 2, 3, 4, 5, 7
_DEPARTURE_ELEVATION_DEG, _ARRIVAL_ELEVATION_DEG = 6, 8


def is_ray_list(name: str, table: NDArray[Any]) -> bool:
    """Recognise a ray list by its name or, since files get renamed, by what its columns hold."""
    if table.ndim != 2 or np.any(table.imag):
        return False
    recognised = _ARRIVAL_DEG < table.shape[1] <= _COLUMNS
    if recognised:
        runs, distances, delays, powers = table.real[:, : _POWER_DBM + 1].T
        # Each comparison is false for NaN, which is dealt with later.
        wrong = (runs < 1) | (runs > np.floor(runs)) | (distances <= 0) | (delays < 0)
        recognised = not wrong.any() and not np.any(powers > 60)
    if "dirpdpinfo" not in name.lower():
        return recognised and bool(np.any(powers < -20))
    if not recognised:
        raise InputError(
            f"a DirPDPInfo ray list has {_COLUMNS} columns, starting with run number, distance, "
            f"delay and power, and these {table.shape[1]} are others. Use NYUSIM's own file."
        )
    return True


def channels_from_rays(
    table: NDArray[Any],
    rx: AntennaArray,
    tx: AntennaArray,
    num_taps: int,
    bandwidth_hz: float | None,
    notes: list[str],
) -> tuple[ComplexArray, list[Rays]]:
    """Return a channel for each run, in √mW, [runs, num_taps, num_rx, num_tx], and its rays.

    The antennas of a `separate` end take consecutive runs, at equal power.
    """
    if rx.kind == tx.kind == "separate":
        raise InputError("its rays need an array at one end at least; both are `separate`.")
    if num_taps > 1 and bandwidth_hz is None:
        notes.append(f"its taps are at {_DEFAULT_BANDWIDTH_HZ / 1e6:g} MHz; see --bandwidth-hz")
    elif num_taps == 1 and bandwidth_hz is not None:
        notes.append("--bandwidth-hz has no effect on a ray list without --taps")
    used = [_DELAY] * (num_taps > 1)
    used += [_ARRIVAL_ELEVATION_DEG] * has_elevation(rx)
    used += [_DEPARTURE_ELEVATION_DEG] * has_elevation(tx)
    if max(used, default=0) >= table.shape[1]:
        raise InputError("it has no column of arrival elevations. Use the file as NYUSIM wrote it.")
    needed = [_POWER_DBM, _PHASE, _DEPARTURE_DEG, _ARRIVAL_DEG, *used]
    links = [
        _rays(rows, used, (bandwidth_hz or _DEFAULT_BANDWIDTH_HZ) * 1e-9, lead_taps(num_taps))
        for rows in _runs(table.real.astype(float), needed, notes)
    ]
    link_rx, link_tx, users = link_ends(rx, tx)
    if len(links) < users:
        raise InputError(f"{users} separate antennas need a run each, and it has {len(links)}.")
    if num_taps > 1:
        check_ray_energy(links[:200], num_taps, notes)
    count = len(links) // users
    check_entries((count, num_taps, rx.size, tx.size))
    channels = np.reshape(
        [rays.channel(link_rx, link_tx, num_taps) for rays in links[: count * users]],
        (-1, num_taps, link_rx.size, link_tx.size),
    )
    return joined(channels, rx, tx) if users > 1 else channels, links


def _runs(table: RealArray, needed: list[int], notes: list[str]) -> list[RealArray]:
    """Return the rows of each run."""
    if not np.isfinite(table[:, _RUN]).all():
        raise InputError(
            "a ray has no run number in its first column. Fill it in or remove the row."
        )
    runs = np.unique(table[:, _RUN])
    table = table[~np.isnan(table[:, [_DELAY, _POWER_DBM]]).all(axis=1)]  # below NYUSIM's threshold
    broken = ~np.isfinite(table[:, needed]).all(axis=1)
    if broken.any():
        raise InputError(
            f"a ray of run {table[broken][0, _RUN]:g} lacks its power, phase, delay or an angle. "
            "Fill it in or remove the row."
        )
    if not len(table):
        raise InputError("every ray in it is NaN, below NYUSIM's threshold. Shorten the link.")
    table = table[np.argsort(table[:, _RUN], kind="stable")]
    kept, starts = np.unique(table[:, _RUN], return_index=True)
    if len(kept) < len(runs):
        lost = ", ".join(f"{run:g}" for run in np.setdiff1d(runs, kept)[:10])
        notes.append(f"left out the runs whose rays are all NaN: {lost}")
    return np.split(table, starts[1:])


def _rays(rows: RealArray, used: list[int], taps_per_ns: float, lead: int) -> Rays:
    """Whole taps of the time of flight are dropped, as a synchroniser would drop them."""
    angles, delays = np.radians(rows), rows[:, _DELAY] * taps_per_ns
    return Rays(
        10 ** (rows[:, _POWER_DBM] / 20) * np.exp(1j * rows[:, _PHASE]),
        angles[:, _ARRIVAL_DEG],
        angles[:, _DEPARTURE_DEG],
        angles[:, _ARRIVAL_ELEVATION_DEG] if _ARRIVAL_ELEVATION_DEG in used else 0.0,
        angles[:, _DEPARTURE_ELEVATION_DEG] if _DEPARTURE_ELEVATION_DEG in used else 0.0,
        delays - np.floor(delays.min() + 1e-9) + lead if _DELAY in used else 0.0,
    )
