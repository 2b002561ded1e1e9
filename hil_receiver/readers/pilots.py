"""The user's own pilot matrix, from a file."""

import logging
import os
from pathlib import Path

import numpy as np

from hil_receiver.readers.array_files import choose_variable, open_arrays
from hil_receiver.readers.axes import arrange
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError

_log = logging.getLogger(__name__)
PILOT_NAMES = ("pilots", "training", "X", "S", "P", "T")


def load_pilots(path: str | os.PathLike[str], num_tx: int | None = None) -> ComplexArray:
    """Return a file's pilots, complex [num_tx, num_pilots].

    A matrix with a column for each antenna is turned, if its labels or `num_tx` show that.
    """
    path = Path(path)
    with open_arrays(path) as variables:
        name, chosen = choose_variable(variables, None, PILOT_NAMES, None)
        values, notes = np.atleast_2d(chosen.read()), list(chosen.notes)
        if values.ndim == 3 and not chosen.is_complex and values.shape[-1] == 2:
            values = arrange(values, ("tx", "pilot", "part"), ("tx", "pilot"))
            notes.append("its last axis is taken as real and imaginary parts")
        if values.ndim != 2 or not values.size:
            raise InputError(
                f"{name} has shape {list(chosen.shape)}. Pilots are one matrix "
                "[num_tx, num_pilots]."
            )
        rows, columns = values.shape
        down, across = chosen.axes if chosen.axes and len(chosen.axes) == 2 else (None, None)
        if across == "tx" or down == "pilot":
            values = values.T
        elif rows != num_tx == columns:
            values = values.T
            notes.append(f"its {columns} columns are taken as the antennas")
        elif num_tx is None and rows > columns and down != "tx" and across != "pilot":
            raise InputError(
                f"it is {rows}×{columns}: are there {rows} antennas, or {rows} pilots? "
                "Say how many antennas with --num-tx."
            )
        if num_tx not in (None, len(values)):
            raise InputError(
                f"its pilots are {rows}×{columns}, which does not suit {num_tx} transmit "
                "antennas. Give a row for each antenna, or change --num-tx."
            )
        if not np.isfinite(values).all():
            raise InputError("its pilots have NaN, infinity or an empty cell. Mend them.")
    for note in notes:
        _log.warning("%s: %s.", path.name, note)
    return np.ascontiguousarray(values, complex)
