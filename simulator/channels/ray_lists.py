"""NYUSIM's DirPDPInfo: one ray a row, summed here on half-wavelength linear arrays."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError
from simulator.channels.models import Rays
from simulator.channels.variables import check_entries

_log = logging.getLogger(__name__)
_COLUMNS = 11
_RUN, _DELAY, _POWER_DBM, _PHASE, _DEPARTURE_DEG, _ARRIVAL_DEG = 0, 2, 3, 4, 5, 7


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
            f"delay and power; these {table.shape[1]} do not fit. Use the file as NYUSIM wrote it."
        )
    return True


def channels_from_rays(table: NDArray[Any], num_rx: int, num_tx: int) -> ComplexArray:
    """Return one channel for each run, in √mW, shape [runs, num_rx, num_tx]."""
    table = table.real
    if not np.isfinite(table[:, _RUN]).all():
        raise InputError(
            "a ray has no run number in its first column. Fill it in or remove the row."
        )
    runs = np.unique(table[:, _RUN])
    table = table[~np.isnan(table[:, [_DELAY, _POWER_DBM]]).all(axis=1)]  # below NYUSIM's threshold
    broken = ~np.isfinite(table[:, [_POWER_DBM, _PHASE, _DEPARTURE_DEG, _ARRIVAL_DEG]]).all(axis=1)
    if broken.any():
        raise InputError(
            f"a ray of run {table[broken][0, _RUN]:g} lacks its power, phase or an azimuth. "
            "Fill it in or remove the row."
        )
    if not len(table):
        raise InputError("every ray in it is NaN, below NYUSIM's threshold. Shorten the link.")
    table = table[np.argsort(table[:, _RUN], kind="stable")]
    kept, starts = np.unique(table[:, _RUN], return_index=True)
    if len(kept) < len(runs):
        lost = ", ".join(f"{run:g}" for run in np.setdiff1d(runs, kept)[:10])
        _log.warning("left out the runs whose rays are all NaN: %s.", lost)
    check_entries((len(kept), num_rx, num_tx))
    return np.array(
        [
            Rays(
                np.exp(rays[:, _POWER_DBM] * np.log(10) / 20 + 1j * rays[:, _PHASE]).astype(
                    complex
                ),
                np.radians(rays[:, _ARRIVAL_DEG]),
                np.radians(rays[:, _DEPARTURE_DEG]),
            ).channel(num_rx, num_tx)
            for rays in np.split(table, starts[1:])
        ]
    )
