"""Reads a file of antenna positions: x, y and perhaps z in wavelengths, an element a line."""

import re
from pathlib import Path

import numpy as np

from hil_receiver.arrays import RealArray
from hil_receiver.errors import InputError
from hil_receiver.text import read_text

_MAX_BYTES = 2**20
_FORM = "Give each antenna a line of x, y and, if need be, z, in wavelengths."


def read_positions(path: Path) -> RealArray:
    """Return [elements, 2 or 3] from .npy or text. A header that names x, y, z picks columns."""
    if path.suffix.lower() == ".npy":
        try:
            if path.stat().st_size > _MAX_BYTES:
                raise ValueError("it is too large")
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"cannot read {path}: {error}. {_FORM}") from None
    rows: list[list[float]] = []
    named: dict[str, int] = {}
    for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), 1):
        cells = _cells(line)
        if not any(cells):
            continue
        try:
            if len(named) > 1:
                rows.append([float(cells[named[a]]) if a in named else 0.0 for a in "xyz"])
            else:
                rows.append([float(cell) for cell in cells if cell])
        except (ValueError, IndexError):
            if rows:
                raise InputError(f"line {number} of {path} is not numbers. {_FORM}") from None
            named = _named_columns(cells, path)
    if not rows or {len(row) for row in rows} not in ({2}, {3}):
        raise InputError(f"{path} does not hold two or three numbers on every line. {_FORM}")
    return np.array(rows)


def _cells(line: str) -> list[str]:
    line = re.split("[#%]", line)[0].replace('"', "").strip(" []()")
    if ";" in line.rstrip(";") or "\t" in line:  # then a comma marks decimals
        return [cell.strip().replace(",", ".") for cell in re.split("[;\t]", line)]
    return [cell.strip() for cell in line.rstrip(";").split("," if "," in line else None)]


def _named_columns(cells: list[str], path: Path) -> dict[str, int]:
    named = {}
    for column, cell in enumerate(cells):
        if axis := re.fullmatch(r"([xyz])(?:[\W_]+(\w*)\W*)?", cell.lower()):
            if axis[2] in ("m", "cm", "mm", "in"):
                raise InputError(f"{path} is in {axis[2]}. Divide by the wavelength. {_FORM}")
            named[axis[1]] = column
    return named
