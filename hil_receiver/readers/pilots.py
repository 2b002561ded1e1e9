"""The user's own pilot matrix, from a file."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil_receiver.readers.array_files import choose_variable, open_arrays
from hil_receiver.readers.axes import arrange
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError

_log = logging.getLogger(__name__)
PILOT_NAMES = ("pilots", "training", "X", "S", "P", "T")
CONVENTIONS = ("plain", "transpose", "hermitian")  # Y = H·P, H·Pᵀ and H·Pᴴ


@dataclass(frozen=True, eq=False)
class PilotFile:
    """`values` is complex [num_tx, num_pilots].

    may_be_conjugated  they were stored as columns, and Y = H·Pᵀ is only assumed
    """

    values: ComplexArray
    may_be_conjugated: bool

    @property
    def is_square(self) -> bool:
        """Whether the shape leaves the convention open, and the conventions differ."""
        square = self.values.shape[0] == self.values.shape[1]
        turned = (self.values.T, self.values.conj().T) if square else ()
        return not self.may_be_conjugated and not all(np.allclose(self.values, x) for x in turned)


def load_pilots(path: str | os.PathLike[str], num_tx: int | None = None) -> ComplexArray:
    """Return a file's pilots, complex [num_tx, num_pilots]."""
    return read_pilots(Path(path), num_tx).values


def read_pilots(path: Path, num_tx: int | None, convention: str | None = None) -> PilotFile:
    """Turn a matrix with a column for each antenna, if its labels or the arguments show that."""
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
        turned = across == "tx" or down == "pilot"
        if rows != num_tx == columns:
            notes += [f"its {columns} columns are taken as the antennas"] * (
                not turned and not convention
            )
            turned = True
        elif convention is not None and not turned:
            turned = convention != "plain" and (
                rows == columns or (rows > columns and rows != num_tx)
            )
        elif (
            not turned and num_tx is None and rows > columns and down != "tx" and across != "pilot"
        ):
            raise InputError(
                f"it is {rows}×{columns}: are there {rows} antennas, or {rows} pilots? "
                "Say how many antennas with --num-tx."
            )
        values = values.T if turned else values
        if num_tx not in (None, len(values)):
            raise InputError(
                f"its pilots are {rows}×{columns}, which does not suit {num_tx} transmit "
                "antennas. Give a row for each antenna, or change --num-tx."
            )
        if not np.isfinite(values).all():
            raise InputError("its pilots have NaN, infinity or an empty cell. Mend them.")
    for note in notes:
        _log.warning("%s: %s.", path.name, note)
    values = np.ascontiguousarray(values.conj() if convention == "hermitian" else values, complex)
    return PilotFile(values, turned and convention is None and bool(values.imag.any()))
