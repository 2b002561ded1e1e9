"""Known directions for self-calibration, as one typed pair or from a file."""

import os
import re
from pathlib import Path

import numpy as np

from hil_receiver.readers.array_files import Variables, choose_variable, open_arrays
from hil_receiver.readers.text_tables import parse_table
from hil_receiver.readers.variables import Variable
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.errors import InputError

_MAX_TEXT_BYTES = 2**23
_FORM = "Give two columns, azimuth and elevation, in degrees, with a row for each user."


def read_directions(given: str | os.PathLike[str]) -> RealArray:
    """Return (azimuth, elevation) in degrees along the last axis, from "60,0" or from a file."""
    try:
        return np.array([float(word) for word in os.fspath(given).split(",")])
    except ValueError:
        path = Path(given).expanduser()
    with open_arrays(path, _text_variables, _MAX_TEXT_BYTES) as variables:
        azimuth, elevation = (_named(variables, stem) for stem in ("az(imuth)?", "el(ev(ation)?)?"))
        if azimuth is None:
            name, chosen = choose_variable(variables, None, ("directions",), None)
            values = _in_degrees(name, chosen)
            if values.ndim > 3 or values.shape[-1:] != (2,):
                raise InputError(f"{name} has shape {list(chosen.shape)}. {_FORM}")
            return values
        if elevation is not None and elevation.shape != azimuth.shape:
            raise InputError(f"its azimuths and elevations differ in number. {_FORM}")
        pairs = np.stack([azimuth, 0 * azimuth if elevation is None else elevation], axis=-1)
        labels = (_named(variables, stem) for stem in ("user", "frame"))
        keys = [key for key in labels if key is not None and key.shape == pairs.shape[:1]]
        return pairs[np.lexsort(keys)] if keys else pairs


def _named(variables: Variables, stem: str) -> RealArray | None:
    for name, variable in variables.items():
        if re.match(f"{stem}s?(deg|rad|$|[^a-z])", name.strip().lower()):
            return np.atleast_1d(_in_degrees(name, variable).squeeze())
    return None


def _in_degrees(name: str, variable: Variable) -> RealArray:
    if variable.is_complex:
        raise InputError(f"it holds complex numbers. {_FORM}")
    values = variable.read().astype(float)
    return np.degrees(values) if "rad" in name.lower() else values


def _text_variables(text: str, _name: str) -> Variables:
    table = parse_table(text, counts_are_values=True)
    values = table.values if np.any(table.values.imag) else table.values.real
    columns = dict(zip(table.header or (), map(Variable.of, values.T), strict=False))
    is_named = _named(columns, "az(imuth)?") is not None
    return columns if is_named else {"directions": Variable.of(values)}
