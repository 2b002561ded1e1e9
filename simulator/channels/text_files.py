"""Tables of real or complex numbers, as MATLAB, Octave, NumPy and spreadsheets write them."""

import csv
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError
from hil_receiver.text import read_text
from simulator.channels.variables import Variable

MAX_TEXT_BYTES = 32 * 2**20

_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|(?<!\d)%).*")  # #REF! is a cell, not a comment
_MISSING = re.compile(r"\b(?:nan[ij]?|inf[ij]?|na|null|none)\b|#?n/a", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}|[^\W\d_eEiIjJ]")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) +([+-]) *(?=[\d.][\d.,]*(?:[eE][+-]?\d+)?[ij]\b)")
_PADDED_UNIT = re.compile(r"(?<=[\d.]) +(?=j\b)")
_OCTAVE_PAIR = re.compile(r"\(([-+\d.eE]+),\s*([-+\d.eE]+)\)")
_Line = tuple[int, str]


def text_variables(path: Path, _stack: ExitStack) -> dict[str, Variable]:
    text = read_text(path, MAX_TEXT_BYTES)
    table = _parse_table(text)
    name = "DirPDPInfo" if "azimuth aod" in text[:2000].lower() else path.stem
    return {name: Variable(table.shape, lambda: table)}


def _parse_table(text: str) -> ComplexArray:
    """Return the one table in `text`, [rows, columns], with NaN for an empty cell."""
    lines = _data_lines(text)
    split = _splitter([line for _, line in lines])
    rows = [(number, [cell.strip() for cell in split(line)]) for number, line in lines]
    rows = _without_labels(rows)
    _refuse_mixed_decimal_marks(rows)
    width = max(len(cells) for _, cells in rows)
    filled = [k for k in range(width) if any(k < len(cells) and cells[k] for _, cells in rows)]
    first, last = filled[0], filled[-1] + 1
    table = np.empty((len(rows), last - first), complex)
    for k, (number, cells) in enumerate(rows):
        if len(cells) < last:
            raise InputError(
                f"line {number} has {len(cells)} values where others have {last}. "
                "Every row must be whole; the file may be cut short."
            )
        table[k] = [_number(cell, number) for cell in cells[first:last]]
    return table


def _data_lines(text: str) -> list[_Line]:
    """Return the numbered lines of numbers, without titles, comments or brackets."""
    if re.search(r"^# ndims: [3-9]", text, re.MULTILINE):
        raise InputError("it is an Octave text file of more than two axes. Use save -v7.")
    lines: list[_Line] = []
    titles = set()
    for number, raw in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", raw)
        line = re.sub(r"^\s*\w+\s*=\s*(?=\[)", "", line)
        if not line.strip(' \t,;"[]-=|`') or line in titles:
            continue
        if not lines and _is_title(line):
            titles.add(line)
            continue
        if re.fullmatch(r"\s*Columns? \d+.*", line):
            raise InputError(f"line {number} wraps the columns. Save it with writematrix.")
        line = _OCTAVE_PAIR.sub(r"\1+\2j", line)
        line = _SPACED_IMAGINARY.sub(r"\1", _PADDED_UNIT.sub("", line))
        lines.append((number, line))
    if not lines:
        raise InputError("it holds no table of numbers. See docs/files.md for the formats.")
    return _unbracketed(lines) if lines[0][1].lstrip().startswith("[") else lines


def _is_title(line: str) -> bool:
    """Tell a title or header from a first row with a typing error in it."""
    cells = [cell for cell in re.split(r"[\s,;|\"]+", _MISSING.sub("0", line)) if cell]
    words = sum(bool(_WORD.search(cell)) for cell in cells)
    return 2 * words >= len(cells) or words >= 2 or not re.search(r"\d", "".join(cells))


def _unbracketed(lines: list[_Line]) -> list[_Line]:
    """Return the rows of NumPy's [[a b] [c d]], which may wrap, or of MATLAB's [a b; c d]."""
    nested = lines[0][1].lstrip().startswith("[[")
    if lines[0][1].lstrip().startswith("[[["):
        raise InputError("it is a printed array of more than two axes. Use numpy.save.")
    rows, pending = [], ""
    for number, line in lines:
        *whole, pending = re.split(r"[\];]", f"{pending} {line}" + ("" if nested else ";"))
        rows += [(number, " ".join(re.sub(r"[\[,]", " ", row).split())) for row in whole]
    rows.append((lines[-1][0], pending.strip(" ,")))
    return [row for row in rows if row[1]]


def _splitter(lines: list[str]) -> Callable[[str], list[str]]:
    """Choose the separator. A comma is one only where nothing else separates the values."""
    for mark in ";|":
        if any(mark in line.strip().rstrip(mark) for line in lines):
            return _delimited(mark)
    lines = [line.rstrip("; ") for line in lines]
    if any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines):
        return _delimited(",")
    if any("\t" in line for line in lines):
        # Tabs mark empty cells too, unless they only pad the columns into line.
        padded = any(re.search(r"\S +\S", line.replace('"', "")) for line in lines)
        if not padded and len({line.count("\t") for line in lines}) == 1:
            return _delimited("\t")
    elif not any(len(line.split()) > 1 for line in lines):
        return _delimited(",")
    return lambda line: line.rstrip("; \t").replace('"', " ").split()


def _delimited(mark: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        line = line if mark == ";" else line.rstrip("; ")
        return next(csv.reader([line], delimiter=mark, skipinitialspace=True))

    return split


def _without_labels(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Drop the 0, 1, 2, … that pandas writes above a table, and down its side."""
    top, rest = rows[0][1], rows[1:]
    counting = [str(k) for k in range(len(top))]
    if rest and len(top) > 1 and top == ["", *counting[:-1]]:
        return [(number, cells[1:]) for number, cells in rest]
    if rest and top == counting and all("(" in cells[-1] or "j" in cells[-1] for _, cells in rest):
        return rest
    return rows


def _refuse_mixed_decimal_marks(rows: list[tuple[int, list[str]]]) -> None:
    commas = ((number, cell) for number, cells in rows for cell in cells if "," in cell)
    found = next(commas, None)
    if found and any("." in cell for _, cells in rows for cell in cells):
        raise InputError(
            f"line {found[0]}: {found[1]!r:.40} has a comma, but the file also has decimal points. "
            "Save it with one decimal mark and no thousands separators."
        )


def _number(cell: str, line: int) -> complex:
    plain = cell.lstrip("'").replace(",", ".").replace("+-", "-").replace(" ", "").lower()
    if plain in ("", "na", "n/a", "#n/a", "null", "none"):
        return complex(np.nan)
    try:
        if plain[0] == "(" and plain[-2:-1] not in "ij":
            raise ValueError  # a spreadsheet's way to write a negative number
        return complex(re.sub(r"\*?i(?!nf)", "j", plain))
    except ValueError:
        raise InputError(
            f"line {line}: {cell!r:.40} is not a number. Write values as 1.5, 1+2i or (1+2j)."
        ) from None
