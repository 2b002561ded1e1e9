"""Antenna positions from any table or array, in wavelengths or in a unit of length."""

import logging
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from hil_receiver.readers.array_files import (
    Variables,
    choose_variable,
    number_named,
    open_arrays,
)
from hil_receiver.readers.text_tables import Table, parse_table
from hil_receiver.readers.units import HERTZ, METRES, plain_name, split_unit
from hil_receiver.readers.variables import Variable
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.checks import MAX_ANTENNAS
from hil_receiver.support.errors import InputError

_log = logging.getLogger(__name__)
SPEED_OF_LIGHT = 299_792_458.0
WAVELENGTHS = "wavelengths"
USUAL_UNITS = (WAVELENGTHS, "m", "cm", "mm", "in")
_UNITS = METRES | dict.fromkeys([WAVELENGTHS, "wavelength", "lambda", "lambdas", "λ", "wl"], 0.0)
_MAX_TEXT_BYTES = 2**20
_USUAL_NAME = re.compile(r"(element|antenna|ant|array)?(pos|positions?|xyz|xy|coord(inate)?s)")
_COORDINATE = re.compile(r"(?:element|antenna|ant)?(?:pos|position)?([xyz])(?:pos|position|coord)?")
_ROW_NUMBERS = re.compile(r"|unnamed0|index|idx|id|n[or]?|number|ant(enna)?|element|port|chain")
_ROW_IN_BRACKETS = re.compile(r"^[ \t]*[(\[]([^()\[\]\n]*)[)\]][ \t,;]*(?=$|[#%])", re.MULTILINE)
_CARRIER_NAMES = r"fc|f0|carrier|(carrier|center|centre|operating)?freq(uency)?"
_UNIT_PHRASE = re.compile(
    r"(?:\bin\s+|\bunits?\W+(?:(?:of|are|is)\s+)?|[(\[](?=\w+[)\]]))(?=([^\W\d]+))"
)
# Between neighbours, in wavelengths. Real elements overlap below the first, couple strongly below
# the second, and are seldom further apart than the third.
_IMPOSSIBLE, _CLOSE, _FAR = 0.1, 0.2, 2.0
_FORM = "Give each antenna a row of x, y and, if need be, z."
_SETTLE = (
    "State their unit with --array-unit or in the header, as in x_mm or x_wavelengths. A unit of "
    "length also needs --carrier-hz."
)


def positions_path(spec: object) -> Path | None:
    """Return the file that an array's name stands for. Names such as 4x4 have no ending."""
    if not isinstance(spec, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(spec))
    is_name = re.fullmatch(r"linear|separate|\d+\s*[x×]\s*\d+", str(spec).strip().lower())
    return path if not is_name and (path.suffix or path.exists()) else None


def read_positions(
    path: Path, unit: str | None = None, carrier_hz: float | None = None
) -> RealArray:
    """Return [elements, 2 or 3] in wavelengths. `unit` and `carrier_hz` overrule the file's."""
    notes: list[str] = []
    with open_arrays(path, _text_variables, _MAX_TEXT_BYTES) as variables:
        values, labels = _coordinates(variables, notes)
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values).all(axis=1)) + 1
            raise InputError(f"antenna {row} (from 1) has values that are not numbers. {_FORM}")
        unit = unit or _stated_unit(labels)
        positions = _in_wavelengths(values, unit, carrier_hz or _carrier(variables), notes)
    for note in notes:
        _log.warning("%s: %s.", path.name, note)
    return positions


def _text_variables(text: str, _name: str) -> Variables:
    """Named columns become variables, and titles and comments may give the unit and carrier."""
    if not re.search(r"\[\s*\[", text) and (text.count("[") != 1 or "(" in text):
        text = _ROW_IN_BRACKETS.sub(r"\1", text)  # or (0, 0.5) would be a complex number
    table = parse_table(text, counts_are_values=True)
    header = table.header or []
    lines = table.about + [" ".join(header)] * (not any(map(_axis, header)))
    about = "\n".join(lines).lower()
    units = [word for word in _UNIT_PHRASE.findall(about) if word in _UNITS]
    units += [line for line in map(_only_word, lines) if line in _UNITS]
    suffixes = [f" ({unit})" for unit in dict.fromkeys(units)]
    if len({_UNITS[unit] for unit in units}) > 1:
        suffixes = [" (?)"]
    found = {
        name + ("" if split_unit(name, _UNITS)[1] else "".join(suffixes[:1])): variable
        for name, variable in _columns(table).items()
    }
    carriers = set(re.findall(r"(\d+(?:[.,]\d+)?(?:e\+?\d+)?)\s*([kmgt]?hz)\b", about))
    if len(carriers) == 1:
        number, prefix = carriers.pop()
        found["fc"] = Variable.of(np.array(float(number.replace(",", ".")) * HERTZ[prefix]))
    return found


def _only_word(line: str) -> str:
    """Return the word that a row of units repeats, as in "mm,mm,mm"."""
    words = set(re.findall(r"[^\W_]+", line.lower()))
    return words.pop() if len(words) == 1 else ""


def _columns(table: Table) -> Variables:
    if np.any(table.values.imag):
        raise InputError(f"it holds complex numbers. {_FORM}")
    values, width = table.values.real, table.values.shape[1]
    for names, rows in [(table.header, values.T), (table.labels, values)]:
        named = [(n, row) for n, row in zip(names or (), rows, strict=False) if _axis(n)]
        alone = len(named) == 1 and len(rows) - _counts(rows[0]) <= 1
        if alone or 1 < len(named) == len({_axis(name) for name, _ in named}):
            return {name: Variable.of(row, notes=table.notes) for name, row in named}
    header: Sequence[str | None] = table.header or (None,) * width
    kept = [k for k in range(width) if not _numbers_rows(header[k], values[:, k])]
    return {"positions": Variable.of(values[:, kept], block_rows=len(values), notes=table.notes)}


def _axis(label: str) -> str | None:
    stem = re.sub(r"\s*[(\[].*", "", split_unit(split_unit(label, _UNITS)[0], _UNITS)[0])
    found = _COORDINATE.fullmatch(plain_name(stem)) or re.match(r"([xyz])[\W_]", stem.lower())
    return found[1] if found else None


def _numbers_rows(name: str | None, column: RealArray) -> bool:
    return name is not None and bool(_ROW_NUMBERS.fullmatch(plain_name(name))) and _counts(column)


def _counts(column: RealArray) -> bool:
    return column[0] in (0, 1) and np.array_equal(column - column[0], np.arange(len(column)))


def _coordinates(variables: Variables, notes: list[str]) -> tuple[RealArray, list[str]]:
    """Return [elements, 2 or 3], and the labels that may hold a unit."""
    usual = [n for n in variables if _USUAL_NAME.fullmatch(plain_name(split_unit(n, _UNITS)[0]))]
    lists = {n: v for n, v in variables.items() if _axis(n) and v.size == max(v.shape, default=1)}
    if lists and not usual:
        columns = {_axis(name): _real(variable).ravel() for name, variable in lists.items()}
        if len(columns) < len(lists) or len({len(each) for each in columns.values()}) > 1:
            raise InputError(f"its arrays {', '.join(lists)} do not make one list. {_FORM}")
        notes += next(iter(lists.values())).notes
        zeros = np.zeros(len(next(iter(columns.values()))))
        return np.stack([columns.get(axis, zeros) for axis in "xyz"], axis=1), list(lists)
    candidates = {name: variables[name] for name in usual} or variables
    name, chosen = choose_variable(candidates, None, ["positions"], None)
    notes += chosen.notes
    if len(variables) > 1 and chosen.block_rows is None and not usual:
        notes.append(f"its array {name} is taken as the positions")
    return _without_index(_a_row_each(chosen), chosen.block_rows is not None, notes), [name]


def _real(variable: Variable) -> RealArray:
    if variable.size > 8 * MAX_ANTENNAS or not variable.size:
        raise InputError(
            f"its shape is {list(variable.shape)}, and an array has 1 to {MAX_ANTENNAS:,} "
            f"antennas. {_FORM}"
        )
    if variable.is_complex:
        raise InputError(f"it holds complex numbers. {_FORM}")
    return variable.read().astype(float)


def _a_row_each(variable: Variable) -> RealArray:
    """MATLAB's toolboxes and QuaDRiGa keep a column for each antenna."""
    values = _real(variable)
    if values.ndim == 2:
        rows, columns = values.shape
        indexed = columns == 4 and rows > 1 and _counts(values[:, 0])
        readings = [values] * (columns in (2, 3) or indexed)
        if rows in (2, 3) and (variable.column_major or (columns > 1 and not readings)):
            readings.append(values.T)
        readings = [each for each in readings if _all_apart(each)] or readings[:1]
        if len(readings) == 2:
            raise InputError(
                f"it is {rows}×{columns}: is an antenna a row or a column? Save the coordinates "
                "as arrays named x, y and z."
            )
        if readings:
            return readings[0]
    raise InputError(
        f"its shape is {list(values.shape)}. {_FORM} A header can name those among other columns."
    )


def _all_apart(positions: RealArray) -> bool:
    return len(np.unique(positions + 0.0, axis=0)) == len(positions)


def _without_index(values: RealArray, is_text: bool, notes: list[str]) -> RealArray:
    """A first column of 1, 2, 3, … must be x where the others leave antennas in one place."""
    if values.shape[1] == 4:
        notes.append("its first column is taken to number the antennas")
        return values[:, 1:]
    if len(values) > 1 and _counts(values[:, 0]) and _all_apart(values[:, 1:]):
        doubt = f"its first column counts from {values[0, 0]:g}"
        if is_text:
            names = "xyz"[: values.shape[1]]
            raise InputError(
                f"{doubt}: does it number the antennas, or is it x? Add a first line that names "
                f"the columns: `index {' '.join(names[:-1])}` or `{' '.join(names)}`."
            )
        notes.append(f"{doubt}, and is taken as x; delete it if it numbers the antennas")
    return values


def _stated_unit(labels: Iterable[str]) -> str | None:
    units = {split_unit(label, _UNITS)[1] for label in labels} - {None}
    if len({_UNITS[str(u)] for u in units}) > 1 or any(n.endswith("(?)") for n in labels):
        raise InputError("it names several units for the positions. Choose with --array-unit.")
    return next(iter(units), None)


def _carrier(variables: Variables) -> float | None:
    for unit, size in [("", 1.0), *HERTZ.items()]:
        if (found := number_named(variables, f"({_CARRIER_NAMES}){unit}")) is not None:
            return found[1] * size if 1e5 <= found[1] * size <= 1e13 else None
    return None


def _in_wavelengths(
    values: RealArray, unit: str | None, carrier_hz: float | None, notes: list[str]
) -> RealArray:
    spacing, per_metre = _spacing(values), (carrier_hz or 0) / SPEED_OF_LIGHT
    if unit is None:
        if spacing is None or _CLOSE <= spacing <= _FAR:
            if spacing and carrier_hz and _CLOSE <= spacing * per_metre <= _FAR:
                notes.append(f"its positions are taken as wavelengths, not metres. {_SETTLE[:-1]}")
            return values
        fitting = [
            u for u in ("m", "cm", "mm") if _CLOSE <= spacing * METRES[u] * per_metre <= _FAR
        ]
        doubt = f"its antennas would be {spacing:.3g} wavelengths apart"
        if not fitting and spacing < _IMPOSSIBLE:
            raise InputError(f"{doubt}. Are the positions in metres? {_SETTLE}")
        if not fitting:
            notes.append(f"{doubt}, which is unusual; they are taken so. {_SETTLE[:-1]}")
            return values
        unit = fitting[0]
        notes.append(
            f"its positions are taken to be in {unit}, which puts its antennas "
            f"{spacing * METRES[unit] * per_metre:.2f} wavelengths apart at "
            f"{(carrier_hz or 0) / 1e9:g} GHz; see --array-unit"
        )
    if not _UNITS[unit]:
        return values
    if carrier_hz is None:
        raise InputError(
            f"its positions are in {unit}, so the wavelength is needed. Give the carrier with "
            "--carrier-hz, or in a comment such as `# carrier 5.8 GHz`."
        )
    scale = METRES[unit] * per_metre
    if spacing is not None and not _IMPOSSIBLE <= spacing * scale <= 10 * _FAR:
        notes.append(
            f"in {unit} at {carrier_hz / 1e9:g} GHz, its antennas are {spacing * scale:.3g} "
            "wavelengths apart. Check the unit and the carrier"
        )
    return values * scale


def _spacing(positions: RealArray) -> float | None:
    """Return the median distance to the nearest antenna that is in another place."""
    places = np.unique(positions + 0.0, axis=0)
    if not 1 < len(places) <= MAX_ANTENNAS:
        return None
    with np.errstate(over="ignore"):
        distances = np.linalg.norm(places[:, None] - places, axis=2)
    return float(np.median(np.sort(distances, axis=1)[:, 1]))
