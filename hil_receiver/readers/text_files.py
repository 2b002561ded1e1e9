"""What a text table means, going by its header and labels: parts, indices and axes."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.axes import axis_named
from hil_receiver.readers.text_tables import Table, parse_table
from hil_receiver.readers.variables import Scale, Variable, check_entries, complex_from, pair_names
from hil_receiver.support.errors import InputError

_ASSIGNMENT = re.compile(r"^[ \t]*([A-Za-z]\w*)[ \t]*=[ \t]*(?=\[|$)", re.MULTILINE)
_MOST_VARIABLES = 64  # each is parsed, so a larger workspace is refused
_ROW_NUMBERS = re.compile(r"|unnamed: ?0|index|idx|id|no\.?|n|#|rows?|ant(enna)?|sample")
_ROWS_AND_COLUMNS = (("row", "col"), ("row", "column"), ("i", "j"), ("m", "n"))
_MEASURED = re.compile(r"delay|tau|freq")
_POLAR = (r"\b(mag|abs|ampl?|gain)", r"phase|angle|\barg")

_Columns = list[tuple[str, NDArray[Any]]]
_Indices = list[tuple[str | None, NDArray[Any]]]


def table_variables(text: str, name: str) -> dict[str, Variable]:
    """Return the table in `text` under `name`, or each of several such as "H = [...]"."""
    if "azimuth aod" in text[:2000].lower():
        name = "DirPDPInfo"
    starts = list(_ASSIGNMENT.finditer(text))
    if len({start[1] for start in starts}) < max(2, len(starts)):
        return {name: replace(_variable(parse_table(text)), anonymous=True)}
    if len(starts) > _MOST_VARIABLES:
        raise InputError(f"it holds over {_MOST_VARIABLES} variables. Save the array alone.")
    ends = [start.start() for start in starts[1:]] + [len(text)]
    return {
        start[1]: _variable(
            parse_table("\n" * text.count("\n", 0, start.end()) + text[start.end() : end])
        )
        for start, end in zip(starts, ends, strict=True)
    }


def _variable(table: Table) -> Variable:
    header, notes = table.header or _implied_header(table.values), table.notes
    of_rays = header and re.search("(?i)power|azimuth", " ".join(header)) and not pair_names(header)
    if header is None or of_rays:
        return _matrix(table, table.values, (_common_axis(table.labels), None), notes)
    if table.header is None:
        notes += (f"it has no header; its columns are taken as {', '.join(header)}",)
    indices, columns, scale = _split_indices(list(zip(header, table.values.T, strict=True)))
    columns, others = _joined_parts(columns)
    if len(indices) > 1 and (values_only := [c for c in columns if np.any(c[1].imag)]):
        columns, others = values_only, others + [c for c in columns if not np.any(c[1].imag)]
    if ignored := [name for name, column in others if not _added_as_index(column.real, indices)]:
        notes += (f"left out the columns that are neither index nor part: {', '.join(ignored)}",)
    columns = [columns[k] for k in _in_named_order([name for name, _ in columns])]
    names = [name for name, _ in columns]
    if all(any(re.search(word, re.sub(r"_", " ", n.lower())) for n in names) for word in _POLAR):
        raise InputError(
            "its columns are magnitudes and phases, whose units are in doubt. "
            "Save real and imaginary parts."
        )
    values = np.stack([column for _, column in columns], axis=-1)
    grid = _entries_named(names)
    if grid is None and len(indices) < 2 and all(_rises(index) for _, index in indices):
        side = indices[0][0] if indices else _common_axis(table.labels)
        if scale is None:
            return _matrix(table, values, (side, _common_axis(names)), notes)
        matrix = _matrix(replace(table, labels=None), values, (side, _common_axis(names)), notes)
        return replace(matrix, scale=Scale(scale.label, scale.values[:, None]))
    if len(indices) == 1 and indices[0][0] == "count" and grid is None:
        indices.append((None, _place_in_group(indices[0][1])))
    if len(indices) < 2 and grid is None:  # the row numbers start again for each matrix
        indices.insert(0, ("count", _place_in_group(indices[0][1])))
    values, axes = _scattered(values, indices or [("count", np.arange(len(values)))])
    if grid is not None:
        values, axes = values[..., grid], ("count",) * (axes == (None,)) or axes
        axes += ("rx", "tx")
    elif len(names) == 1:
        values = values[..., 0]
    else:
        axes += (_common_axis(names),)
    if scale is not None:
        placed = _scattered(scale.values[:, None], indices)[0][..., 0]
        scale = Scale(
            scale.label, placed.reshape(placed.shape + (1,) * (values.ndim - placed.ndim))
        )
    return Variable.of(_real_if_so(values), axes=axes, notes=notes, scale=scale)


def _matrix(
    table: Table, values: NDArray[Any], axes: tuple[str | None, ...], notes: tuple[str, ...]
) -> Variable:
    """A blank line after every row is only spacing, and one among unequal blocks a slip."""
    if table.labels and len(table.blocks) == 1:
        values = values[_in_named_order(table.labels)]
    rows = table.blocks[0] if len(set(table.blocks)) == 1 and table.blocks[0] > 1 else len(values)
    if len(set(table.blocks)) > 1:
        notes += ("the gaps between its rows are ignored, since the blocks differ in length",)
    return Variable.of(_real_if_so(values), axes=axes, block_rows=rows, notes=notes)


def _real_if_so(values: NDArray[Any]) -> NDArray[Any]:
    return values if np.any(values.imag) else values.real


def _implied_header(values: NDArray[Any]) -> list[str] | None:
    """Recognise a row for each entry by first columns that run through a whole grid."""
    for names in (["rx", "tx"], ["count", "rx", "tx"]):
        left, rest = values[:, : len(names)].real, values[:, len(names) :]
        tail = {1: ["value"], 2: ["real", "imag"]}.get(rest.shape[1])
        if tail is None or np.any(values[:, : -1 if len(tail) == 1 else None].imag):
            continue
        levels = [np.unique(column) for column in left.T]
        whole = all(len(v) > 1 and v[0] in (0, 1) and np.all(np.diff(v) == 1) for v in levels)
        if whole and math.prod(map(len, levels)) == len(np.unique(left, axis=0)) == len(values):
            return [name.replace("rx", "row").replace("tx", "col") for name in names] + tail
    return None


def _split_indices(columns: _Columns) -> tuple[_Indices, _Columns, Scale | None]:
    """Return the columns that say where a row belongs, each with its axis, and the others.

    The scale is each row's delay or frequency, or else the number of its tap or subcarrier.
    """
    lower = [name.lower() for name, _ in columns]
    matrix = next((pair for pair in _ROWS_AND_COLUMNS if set(pair) <= set(lower)), ())
    found = [
        k
        for k, (name, values) in enumerate(columns)
        if (lower[k] in matrix or axis_named(name) not in (None, "part"))
        and lower.count(lower[k]) == 1
        and not np.any(values.imag)
    ]
    if matrix:  # rows before columns, whichever is written first
        found.sort(key=lambda k: matrix.index(lower[k]) if lower[k] in matrix else -1)
    indices: _Indices = [(axis_named(lower[k]), columns[k][1].real) for k in found]
    numbering = (k for k in range(len(columns)) if k not in found and _numbers_rows(columns, k))
    if (k := next(numbering, None)) is not None:
        if not (indices and _rises(columns[k][1].real)):
            indices.append((None, columns[k][1].real))
        found.append(k)
    others = [column for k, column in enumerate(columns) if k not in found]
    if not others:
        return [], columns, None
    places = [k for k in found if axis_named(lower[k]) in ("tap", "subcarrier")]
    if not places:
        return indices, others, None
    k = max(places, key=lambda k: bool(_MEASURED.match(lower[k])))
    scale, at = Scale(columns[k][0], columns[k][1].real), found.index(k)
    axis, rest = indices[at][0], indices[:at] + indices[at + 1 :]
    if any(name in (axis, "path" if axis == "tap" else axis) for name, _ in rest):
        indices = rest  # another column numbers them
    elif axis == "tap" and _MEASURED.match(lower[k]):  # each channel has delays of its own
        indices[at] = ("path", _ranks(scale.values, [index for _, index in rest]))
    return indices, others, scale


def _ranks(values: NDArray[Any], groups: list[NDArray[Any]]) -> NDArray[Any]:
    """Return how many smaller values there are among the rows that agree in all of `groups`."""
    if len(groups) == 0 and len(np.unique(values)) < len(values):
        return values  # they start again for each channel
    keys = np.stack([np.zeros(len(values)), *groups], axis=1)
    order = np.argsort(values, kind="stable")
    ranks = np.empty(len(values))
    ranks[order] = _place_in_group(np.unique(keys, axis=0, return_inverse=True)[1].ravel()[order])
    return ranks


def _numbers_rows(columns: _Columns, k: int) -> bool:
    """A title in the first cell also leaves columns unnamed, so a blank name alone shows little."""
    name, values = columns[k]
    counts = len(values) > 1 and np.array_equal(values - values[0], np.arange(len(values)))
    leads = k == 0 and all(other for other, _ in columns[1:])
    whole = np.array_equal(values, np.round(values.real))
    return whole and (counts or leads) and _ROW_NUMBERS.fullmatch(name.lower()) is not None


def _added_as_index(column: NDArray[Any], indices: _Indices) -> bool:
    """Add a column of any name, such as "user", if it is what tells repeated entries apart."""
    places = np.stack([*(index for _, index in indices), column], axis=1)
    levels = [len(np.unique(index)) for index in places.T]
    if len(indices) < 2 or levels[-1] < 2 or len(np.unique(places, axis=0)) != math.prod(levels):
        return False
    indices.insert(0, (None, column))
    return True


def _in_named_order(names: Sequence[str]) -> list[int]:
    """Return the order that puts names such as tx2, tx0, tx1 right, or leaves others alone."""
    found = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name) for name in names]
    numbers = [int(match[2]) for match in found if match]
    alike = len({(match[1], match[3]) for match in found if match}) == 1
    if alike and len(set(numbers)) == len(names):
        return np.argsort(numbers).tolist()
    return list(range(len(names)))


def _joined_parts(columns: _Columns) -> tuple[_Columns, _Columns]:
    """Return the complex columns that pairs make, if any do, and the rest."""
    names = [name for name, _ in columns]
    pairs = pair_names(names) if not any(np.any(values.imag) for _, values in columns) else []
    if not pairs:
        return columns, []
    used = {k for _, *both in pairs for k in both}
    unpaired = [column for k, column in enumerate(columns) if k not in used]
    for name, _ in unpaired:
        if re.search(r"(?<![a-z])(re|im|real|imag)(?![a-z])|^[iq]_?\d+$", name.lower()):
            raise InputError(f"column {name!r:.40} lacks its other part. Add it, or mend the name.")
    joined = [(stem, complex_from(columns[a][1].real, columns[b][1].real)) for stem, a, b in pairs]
    return joined, unpaired


def _common_axis(labels: Sequence[str] | None) -> str | None:
    """Return the axis that labels such as tx0, tx1, tx2 run along."""
    axes = {axis_named(re.sub(r"\d+", "", label).strip("_ ")) for label in labels or ()}
    return axes.pop() if len(axes) == 1 and "part" not in axes else None


def _entries_named(names: list[str]) -> NDArray[np.intp] | None:
    """Return the column of each entry [rx, tx], where they are named as h12 or rx0_tx1 are."""
    found = [re.findall(r"\d+", name) for name in names]
    joined = all(len(numbers) == 1 and len(numbers[0]) == 2 for numbers in found)
    if len(names) < 2 or not (joined or all(len(numbers) == 2 for numbers in found)):
        return None
    places = np.array([[int(n[:9]) for n in (ns[0] if joined else ns)] for ns in found])
    if re.search("tx.*rx", names[0].lower()):
        places = places[:, ::-1]
    places -= places.min(axis=0)
    rows, columns = places.max(axis=0) + 1
    whole = rows * columns == len(names) == len(np.unique(places, axis=0))
    counting = joined and (rows == 1 or columns == 10 or _common_axis(names))  # as h01, h02, … do
    if not whole or counting:
        return None
    return np.argsort(places[:, 0] * columns + places[:, 1]).reshape(rows, columns)


def _rises(index: NDArray[Any]) -> bool:
    return bool(np.all(np.diff(index) > 0))


def _place_in_group(index: NDArray[Any]) -> NDArray[Any]:
    """Return how many earlier rows have the same index."""
    order = np.argsort(index, kind="stable")
    places = np.empty(len(index))
    places[order] = np.arange(len(index)) - np.searchsorted(index[order], index[order])
    return places


def _scattered(
    values: NDArray[Any], indices: _Indices
) -> tuple[NDArray[Any], tuple[str | None, ...]]:
    """Put each row where its indices say. Every place must be filled exactly once."""
    if not all(np.isfinite(index).all() for _, index in indices):
        raise InputError("a row lacks one of its indices. Fill it in or remove the row.")
    levels, places = zip(*(np.unique(i, return_inverse=True) for _, i in indices), strict=True)
    shape = tuple(map(len, levels))
    check_entries((*shape, values.shape[1]))
    flat = np.ravel_multi_index(places, shape)
    counts = np.bincount(flat, minlength=math.prod(shape))
    if (counts != 1).any():
        wrong = int(np.argmax(counts != 1))
        where = zip(indices, levels, np.unravel_index(wrong, shape), strict=True)
        place = ", ".join(f"{axis or 'index'} {level[k]:g}" for (axis, _), level, k in where)
        raise InputError(
            f"it has {counts[wrong]} rows for {place}. Give each entry once, zeros too, and "
            "number several matrices in a column named count."
        )
    return values[np.argsort(flat)].reshape(*shape, -1), tuple(axis for axis, _ in indices)
