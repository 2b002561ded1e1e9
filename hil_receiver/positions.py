"""Reads a file of antenna positions: x, y and perhaps z in wavelengths, an element a line."""

import re
from pathlib import Path

import numpy as np

from hil_receiver.support.array_types import RealArray
from hil_receiver.support.errors import InputError
from hil_receiver.support.text import read_text

_MAX_BYTES = 2**20
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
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
    lines = enumerate(map(_cells, read_text(path, _MAX_BYTES).split("\n")), 1)
    table = [(number, cells) for number, cells in lines if any(cells)]
    if _has_numbered_columns([cells for _, cells in table]):
        table = [(number, cells[not table[0][1][0] :]) for number, cells in table[1:]]
    rows: list[list[float]] = []
    named: dict[str, int] = {}
    for number, cells in table:
        try:
            if len(named) > 1:
                rows.append([float(cells[named[a]]) if a in named else 0.0 for a in "xyz"])
            else:
                rows.append([float(cell) for cell in cells if cell])
        except (ValueError, IndexError):
            # A title may hold one number, but not in a line that is shaped like an antenna's.
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if rows or numbers > (len(cells) != len(table[-1][1])):
                raise InputError(f"line {number} of {path} is not numbers. {_FORM}") from None
            named = _named_columns(cells, path) or named
    if not rows or {len(row) for row in rows} not in ({2}, {3}):
        raise InputError(f"{path} does not hold two or three numbers on every line. {_FORM}")
    return np.array(rows)


def _cells(line: str) -> list[str]:
    """Split a line, less its comment. A spreadsheet's error, such as #DIV/0!, is no comment."""
    line = re.split(r"#(?![A-Z][A-Z/0]+[!?]|N/A)|%", line)[0].replace('"', "").strip(" []()")
    if ";" in line.rstrip(";") or "\t" in line:  # then a comma marks decimals
        return [cell.strip().replace(",", ".") for cell in re.split("[;\t]", line)]
    return [cell.strip() for cell in line.rstrip(";").split("," if "," in line else None)]


def _has_numbered_columns(table: list[list[str]]) -> bool:
    """pandas heads its columns 0, 1, 2, after a blank for its index. Its values have a point."""
    if len(table) < 2 or [cell for cell in table[0] if cell] not in (["0", "1"], ["0", "1", "2"]):
        return False
    return all("." in cell or "e" in cell for cells in table[1:] for cell in cells[-2:])


def _named_columns(cells: list[str], path: Path) -> dict[str, int]:
    named = {}
    for column, cell in enumerate(cells):
        if axis := re.fullmatch(r"([xyz])(?:[\W_]+(\w*)\W*)?", cell.lower()):
            if axis[2] in ("m", "cm", "mm", "in"):
                raise InputError(f"{path} is in {axis[2]}. Divide by the wavelength. {_FORM}")
            named[axis[1]] = column
    return named
