"""What one cell or line of a text table is: a number, a word, a quantity or a title."""

import collections
import re

import numpy as np

from hil_receiver.readers.units import HERTZ, METRES, SECONDS
from hil_receiver.support.errors import InputError

_MISSING = re.compile(r"\b(?:nan[ij]?|inf[ij]?|na|null|none|true|false)\b|#?n/a", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}|[^\W\d_eEiIjJ]")
_NUMBERED_PART = re.compile(r"[eEiIjJ][_\[(]?\d+[\])]?")  # I0 is a name, though i is a number
_INNER_SPACE = re.compile(r"(?<![\d ]) +| +(?![\d ])| (?=\d{3}(?!\d))")  # but not as in "1 2"
UNITS = HERTZ | SECONDS | METRES


def is_title(line: str) -> bool:
    """Tell a title or header from a first row with a typing error in it."""
    cells = [cell for cell in re.split(r"[\s,;|\"]+", _MISSING.sub("0", line)) if cell]
    words = sum(bool(_WORD.search(cell) or _NUMBERED_PART.fullmatch(cell)) for cell in cells)
    return 2 * words >= len(cells) or words >= 2 or not re.search(r"\d", "".join(cells))


def is_quantity(cell: str) -> bool:
    found = re.fullmatch(r"[-+]?[\d.,]+(?:e[-+]?\d+)? ?(\D+)", cell.lower())
    return found is not None and found[1] in UNITS


def is_word(cell: str) -> bool:
    is_name = _WORD.search(_MISSING.sub("0", cell)) or _NUMBERED_PART.fullmatch(cell)
    return bool(is_name) and not cell.startswith("#")


def counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + k) for k in range(len(cells))] for start in starts)


def number_kinds(cells: list[str]) -> collections.Counter[str]:
    return collections.Counter(
        "complex"
        if re.search(r"[\d.][ij]", c)
        else "decimal"
        if re.search(r"[.,e]", c)
        else "whole"
        for c in cells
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
