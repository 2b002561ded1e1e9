"""Octave's own text format, which `save` writes by default whatever the file's ending."""

import math
import re

import numpy as np

from hil_receiver.readers.text_cells import parse_number
from hil_receiver.readers.variables import Variable, check_entries, stack_cells
from hil_receiver.support.errors import InputError

_NUMERIC = re.compile(r"(global )?(float )?(complex |bool |u?int\d+ )?(matrix|scalar)|bool")
_PAIR = re.compile(r"\(([^,()]+),\s*([^,()]+)\)")


def is_octave(text: str) -> bool:
    return re.search(r"^[#%] name: .*\n+[#%] type: ", text, re.MULTILINE) is not None


def octave_variables(text: str) -> dict[str, Variable]:
    """Return the numeric variables. A struct's fields go by their own names."""
    found: dict[str, list[Variable]] = {}
    cell, line = "", 1
    for k, entry in enumerate(re.split(r"^[#%] name: ", text, flags=re.MULTILINE)):
        name, _, body = entry.partition("\n")
        keys = dict(re.findall(r"^[#%] (\w+): (.*\S)", body, re.MULTILINE))
        name = cell if name.strip() == "<cell-element>" else name.strip()
        if keys.get("type") == "cell":
            cell = name
        elif k and _NUMERIC.fullmatch(keys.get("type", "")):
            found.setdefault(name, []).append(_variable(name, keys, body, line))
        line += entry.count("\n")
    return {
        name: variable
        for top, parts in found.items()
        for name, variable in stack_cells([{top: part} for part in parts])
    }


def _variable(name: str, keys: dict[str, str], body: str, first_line: int) -> Variable:
    rows = [
        [parse_number(cell, number) for cell in _PAIR.sub(r"\1+\2j", line).split()]
        for number, line in enumerate(body.split("\n"), first_line + 1)
        if line.strip() and line[0] not in "#%"
    ]
    if "ndims" in keys:  # the shape on one line, then the values column by column
        shape = tuple(int(length.real) for length in rows.pop(0))
    else:
        shape = (int(keys.get("rows", len(rows))), int(keys.get("columns") or len(rows[0])))
    check_entries(shape)
    values = np.array([value for row in rows for value in row], complex)
    if values.size != math.prod(shape):
        raise InputError(
            f"{name} has {values.size} values, where its shape {list(shape)} needs "
            f"{math.prod(shape)}. The file may be cut short; save it again."
        )
    values = values.reshape(shape, order="F" if "ndims" in keys else "C")
    return Variable.of(values if "complex" in keys["type"] else values.real, column_major=True)
