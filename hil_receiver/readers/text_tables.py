"""Cuts text into a table, as MATLAB, Octave, NumPy, pandas and spreadsheets write one."""

import collections
import csv
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError

_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|(?<!\d)%).*")  # #REF! is a cell, not a comment
_MISSING = re.compile(r"\b(?:nan[ij]?|inf[ij]?|na|null|none|true|false)\b|#?n/a", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}|[^\W\d_eEiIjJ]")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) +([+-]) *(?=[\d.][\d.,]*(?:[eE][+-]?\d+)?[ij]\b)")
_PADDED_UNIT = re.compile(r"(?<=[\d.]) +(?=j\b)")
_OCTAVE_PAIR = re.compile(r"\(([-+\d.eE]+),\s*([-+\d.eE]+)\)")
_INNER_SPACE = re.compile(r"(?<![\d ]) +| +(?![\d ])| (?=\d{3}(?!\d))")  # but not as in "1 2"
_SLICE = re.compile(r"\s*\w+\(:,\s*:,\s*\d+\)\s*=\s*")  # how MATLAB shows each page of a stack


@dataclass(frozen=True)
class Table:
    """Numbers [rows, columns], with the evidence around them.

    header  a name for each column, if there is such a line
    labels  the words down the side, if every row starts with one
    blocks  how many rows lie between blank lines, comments or repeated titles
    """

    values: ComplexArray
    header: list[str] | None
    labels: list[str] | None
    blocks: list[int]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Row:
    line: int
    text: str
    after_gap: bool = False
    cells: tuple[str, ...] = ()


def parse_table(text: str) -> Table:
    """Return the one table in `text`, with NaN for an empty cell."""
    lines, comment = _lines(text)
    if any(line.text.lstrip().startswith("[") and not _is_title(line.text) for line in lines[:9]):
        lines = _unbracketed(lines)
    plain = [line.text for line in lines if not _is_title(line.text)]
    split = _splitter(plain or [line.text for line in lines[-1:]])
    rows = [replace(line, cells=tuple(cell.strip() for cell in split(line.text))) for line in lines]
    titles, rows = _without_titles(rows)
    header = titles[-1].cells if titles else tuple(cell.strip() for cell in split(comment))
    top = list(rows[0].cells)
    if len(rows) > 1 and 1 < len(top) == len(rows[1].cells) - 1 and _counts(top, (0,)):
        rows[0] = replace(rows[0], cells=("", *rows[0].cells))  # pandas on screen
    header, rows = _trimmed(header, rows)
    notes: tuple[str, ...] = ()
    if _numbers_the_columns(rows):
        notes = (f"line {rows[0].line} is taken to number the columns, and not as values",)
        header = rows[0].cells
        rows = [
            replace(row, after_gap=True) if above.cells == header else row
            for above, row in itertools.pairwise(rows)
            if row.cells != header
        ] or rows
    if remarks := _remarks(header, rows):
        notes += (f"left out the columns of text: {', '.join(header[k] for k in remarks)}",)
        header = _without(header, remarks)
        rows = [replace(row, cells=_without(row.cells, remarks)) for row in rows]
    width = len(rows[0].cells)
    labelled = width > 1 and all(_is_word(row.cells[0]) for row in rows)
    labels = [row.cells[0] for row in rows] if labelled else None
    one_short = len(header) == width - 1  # R, and pandas on screen, put nothing above the index
    counted = len(rows) > 1 and _counts([row.cells[0] for row in rows])
    if one_short and labelled:
        header = ("", *header)
    elif (one_short and counted) or (len(header) != width and _starts_with_index(rows)):
        header = ("", *header) if one_short else ("",) * width
        notes += ("the first column is taken to number the rows, and not as values",)
    if labelled:
        rows = [replace(row, cells=row.cells[1:]) for row in rows]
    _refuse_mixed_decimal_marks(rows)
    values = np.array([[parse_number(cell, row.line) for cell in row.cells] for row in rows])
    if len(values) > 1 and width > 2 and np.array_equal(values[0], np.arange(width)):
        notes += (f"line {rows[0].line} is taken as values; delete it if it numbers the columns",)
    starts = [k for k, row in enumerate(rows) if row.after_gap or k == 0]
    names = list(header[labelled:]) if len(header) == width else None
    return Table(values, names, labels, np.diff([*starts, len(rows)]).tolist(), notes)


def _lines(text: str) -> tuple[list[_Row], str]:
    """Return the lines that hold something, and the last comment above them."""
    lines: list[_Row] = []
    comment, gap = "", False
    for number, raw in enumerate(text.split("\n"), 1):
        line = re.sub(r"^\s*\w+\s*=\s*(?=\[)", "", _COMMENT.sub("", raw))
        if not line.strip(' \t,;"[]-=|`:') or _SLICE.fullmatch(line):
            if not lines and raw.strip("#% \t"):
                comment = raw.strip("#% \t")  # numpy.savetxt writes its header so
            gap = True
            continue
        if re.fullmatch(r"\s*Columns? \d+( through \d+| and \d+)?:?\s*", line):
            raise InputError(f"line {number} wraps the columns. Save it with writematrix.")
        line = _OCTAVE_PAIR.sub(r"\1+\2j", line)
        lines.append(_Row(number, _SPACED_IMAGINARY.sub(r"\1", _PADDED_UNIT.sub("", line)), gap))
        gap = False
    return lines, comment


def _is_title(line: str) -> bool:
    """Tell a title or header from a first row with a typing error in it."""
    cells = [cell for cell in re.split(r"[\s,;|\"]+", _MISSING.sub("0", line)) if cell]
    words = sum(bool(_WORD.search(cell)) for cell in cells)
    return 2 * words >= len(cells) or words >= 2 or not re.search(r"\d", "".join(cells))


def _is_word(cell: str) -> bool:
    return bool(_WORD.search(_MISSING.sub("0", cell))) and not cell.startswith("#")


def _without_titles(rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """Return the titles above the numbers, and the rows of numbers."""

    def is_labelled(row: _Row) -> bool:
        rest = row.cells[1:]
        return _is_word(row.cells[0]) and any(rest) and not any(map(_is_word, rest))

    def has_remark(row: _Row) -> bool:
        numbers = [bool(re.search(r"\d", cell)) and not _is_word(cell) for cell in row.cells]
        return 2 * sum(numbers) + numbers[0] > len(numbers)

    # "rx 0, 1+2j" looks like a title, but is a row if the table ends in one like it.
    labelled_width = len(rows[-1].cells) if rows and is_labelled(rows[-1]) else None
    titles: list[_Row] = []
    kept: list[_Row] = []
    patterns, gap = set(), False
    for row in rows:
        is_row = (
            not _is_title(row.text)
            or (len(row.cells) == labelled_width and is_labelled(row))
            or (len(row.cells) == len(rows[-1].cells) and has_remark(row))
        )
        pattern = "" if is_row else re.sub(r"\d+", "0", row.text.strip())
        if not is_row and not kept:
            titles.append(row)
            patterns.add(pattern)
        elif pattern in patterns:  # as in "channel 1", "channel 2"
            gap = True
        else:
            kept.append(replace(row, after_gap=True) if gap else row)
            gap = False
    if not kept:
        raise InputError("it holds no table of numbers. See docs/files.md for the formats.")
    return titles, kept


def _trimmed(header: tuple[str, ...], rows: list[_Row]) -> tuple[tuple[str, ...], list[_Row]]:
    """Drop the empty columns at both sides, and refuse rows that are short."""
    filled = {k for row in rows for k, cell in enumerate(row.cells) if cell}
    if len(header) == len(rows[0].cells):  # "tx2" with nothing under it is values that are missing
        filled |= {k for k, name in enumerate(header) if re.search(r"\d|^(im|imag|q)$", name, re.I)}
    first, last = min(filled, default=0), max(filled, default=0) + 1
    for row in rows:
        if len(row.cells) < last:
            raise InputError(
                f"line {row.line} has {len(row.cells)} values where others have {last}. "
                "Every row must be whole; the file may be cut short."
            )
    fits = not any(header[last:]) or len(header) == len(rows[0].cells)
    header = header[first:last] if fits else ()
    return header, [replace(row, cells=row.cells[first:last]) for row in rows]


def _remarks(header: tuple[str, ...], rows: list[_Row]) -> list[int]:
    """Return the named columns, after the first, that hold only words."""
    if len(header) != len(rows[0].cells) or len(rows) < 2:
        return []
    return [
        k
        for k in range(1, len(header))
        if _is_word(header[k])
        and all(_is_word(row.cells[k]) or not row.cells[k] for row in rows)
        and any(row.cells[k] for row in rows)
    ]


def _without(cells: tuple[str, ...], columns: list[int]) -> tuple[str, ...]:
    return tuple(cell for k, cell in enumerate(cells) if k not in columns)


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + k) for k in range(len(cells))] for start in starts)


def _kinds(cells: list[str]) -> collections.Counter[str]:
    return collections.Counter(
        "complex"
        if re.search(r"[\d.][ij]", c)
        else "decimal"
        if re.search(r"[.,e]", c)
        else "whole"
        for c in cells
    )


def _numbers_the_columns(rows: list[_Row]) -> bool:
    """Recognise the 0, 1, 2, … that pandas writes above a table, by how the rest is written."""
    top, rest = list(rows[0].cells), [cell for row in rows[1:] for cell in row.cells]
    if not rest or not top[-1].isdigit():
        return False
    if len(top) > 1 and (not top[0] or _is_word(top[0])):
        # A corner above the row labels; "rx0, 0, 1" over "rx1, 1, 1" is a row of bits.
        like_next = re.sub(r"\d", "", top[0]) == re.sub(r"\d", "", rest[0]) != ""
        return _counts(top[1:]) and not like_next
    kinds = _kinds(rest)
    if not _counts(top, (0,)):
        return _counts(top) and len(top) > 1 and kinds["complex"] == len(rest)
    if kinds["whole"] < len(rest) or len(top) < 3:
        return kinds["whole"] < len(rest)
    if len(top) > 4 or set(rest) <= {"-1", "0", "1"}:
        return True
    raise InputError(
        f"line {rows[0].line} could be values, or could number the columns. Delete it if it is "
        "a header, or else write its first value as 0.0."
    )


def _starts_with_index(rows: list[_Row]) -> bool:
    """Recognise row numbers that have no header, by how the rest is written."""
    side, rest = [row.cells[0] for row in rows], [cell for row in rows for cell in row.cells[1:]]
    if len(rows) < 2 or not rest or not _counts(side):
        return False
    kinds = _kinds(rest)
    return kinds["complex"] == len(rest) or (
        side[0] == "0" and len(rows) > 2 and not kinds["whole"]
    )


def _unbracketed(lines: list[_Row]) -> list[_Row]:
    """Return the rows of NumPy's [[a b] [c d]], which may wrap, or of MATLAB's [a b; c d]."""
    while not lines[0].text.lstrip().startswith("["):
        lines = lines[1:]
    nested = "".join(line.text for line in lines[:2]).replace(" ", "").startswith("[[")
    rows, gap = [], False
    pending: list[str] = []
    for line in [*lines, _Row(lines[-1].line, ";")]:
        gap = gap or line.after_gap or bool(re.match(r"\s*\[\[", line.text))
        for k, piece in enumerate(re.split(r"[\];]", line.text + ("" if nested else ";"))):
            if k and pending:
                rows.append(_Row(line.line, " ".join(pending), gap))
                pending, gap = [], False
            pending += re.sub(r"[\[,]", " ", piece).split()
    return rows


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
    return lambda line: line.rstrip("; \t").replace('"', " ").split() or [""]


def _delimited(mark: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        line = line if mark == ";" else line.rstrip("; ")
        return next(csv.reader([line], delimiter=mark, skipinitialspace=True)) or [""]

    return split


def _refuse_mixed_decimal_marks(rows: list[_Row]) -> None:
    commas = ((row.line, cell) for row in rows for cell in row.cells if "," in cell)
    found = next(commas, None)
    if found and any("." in cell for row in rows for cell in row.cells):
        raise InputError(
            f"line {found[0]}: {found[1]!r:.40} has a comma, but the file also has decimal points. "
            "Save it with one decimal mark and no thousands separators."
        )


def parse_number(cell: str, line: int) -> complex:
    """Return a cell's value, NaN if it is empty. `line` is for the error."""
    if not cell.startswith("(") or cell.endswith("j)"):
        try:
            return complex(cell)  # as most cells are
        except ValueError:
            pass
    plain = _INNER_SPACE.sub("", cell.lstrip("'").replace(",", ".")).replace("+-", "-").lower()
    if plain in ("", "na", "n/a", "#n/a", "null", "none"):
        return complex(np.nan)
    if plain in ("true", "false"):
        return complex(plain == "true")
    try:
        if plain[0] == "(" and plain[-2:-1] not in "ij":
            raise ValueError  # a spreadsheet's way to write a negative number
        return complex(re.sub(r"\*?i(?!nf)", "j", plain))
    except ValueError:
        raise InputError(
            f"line {line}: {cell!r:.40} is not a number. Write values as 1.5, 1+2i or (1+2j)."
        ) from None
