"""HDF5 through h5py: MATLAB v7.3 and .bb, Octave's -hdf5, netCDF-4, and anyone else's."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.readers.axes import axis_named
from hil_receiver.readers.variables import Sliced, Variable, from_records, part_fields, stack_cells
from hil_receiver.support.errors import InputError, missing_extra

_MAX_DEPTH = 8  # links between groups may form a loop
_MAX_OBJECTS = 200_000  # bounds the time for walking a file
_MATLAB_NUMBERS = re.compile(r"|double|single|logical|u?int\d+")
_BOOKKEEPING = ("MATLAB_", "OCTAVE_", "H5PATH", "DIMENSION_", "REFERENCE_", "_Netcdf")


def hdf5_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    """Return the datasets, and as "group.attribute" the attributes that are one number."""
    try:
        import h5py
    except ImportError:
        raise missing_extra("An HDF5 or MATLAB v7.3 file", "h5py", "matlab") from None
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    file = stack.enter_context(h5py.File(path, "r"))
    visits = iter(range(_MAX_OBJECTS))

    def walk(name: str, node: Any, depth: int, reverse: bool) -> Iterator[tuple[str, Variable]]:
        if depth > _MAX_DEPTH or next(visits, None) is None:
            raise InputError("it has too many nested cells or structs. Save the array alone.")
        from_octave = "OCTAVE_NEW_FORMAT" in node.attrs
        reverse = reverse or from_octave or "MATLAB_class" in node.attrs
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return
        yield from _numbers_among(name, node.attrs)
        if isinstance(node, h5py.Group):
            for key in ["value"] if from_octave else node:
                # Links and external storage would read other files.
                if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                    inner = name if from_octave else f"{name}.{key}".lstrip(".")
                    yield from walk(inner, node[key], depth + 1, reverse)
        elif not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return
        elif h5py.check_ref_dtype(node.dtype):
            if node.size <= _MAX_OBJECTS:
                cells = (file[ref] for ref in np.ravel(node[()]) if ref)
                yield from stack_cells([dict(walk(name, c, depth + 1, reverse)) for c in cells])
        elif _is_numeric(node):
            yield name, _variable(node, reverse)

    return dict(walk("", file, 0, from_matlab))


def _numbers_among(owner: str, attributes: Any) -> Iterator[tuple[str, Variable]]:
    for key in attributes:
        if not key.startswith(_BOOKKEEPING):
            described = attributes.get_id(key)
            if described.dtype.kind in "iuf" and described.shape in ((), (1,), (1, 1)):
                yield f"{owner}.{key}".lstrip("."), Variable.of(np.array(attributes[key]))


def _is_numeric(dataset: Any) -> bool:
    numbers = dataset.dtype.kind in "biufc" or part_fields(dataset.dtype.names) is not None
    usable = dataset.shape is not None and "MATLAB_empty" not in dataset.attrs
    matlab_class = _text(dataset.attrs.get("MATLAB_class", ""))
    return numbers and usable and _MATLAB_NUMBERS.fullmatch(matlab_class) is not None


def _variable(dataset: Any, reverse: bool) -> Variable:
    """MATLAB and Octave are column-major, so HDF5 lists their axes in reverse."""
    is_complex = dataset.dtype.kind == "c" or dataset.dtype.names is not None
    if reverse:
        turned = Sliced(lambda index: from_records(np.asarray(dataset[index[::-1]])).T)
        return Variable(dataset.shape[::-1], lambda: turned, is_complex, column_major=True)
    plain = Sliced(lambda index: from_records(np.asarray(dataset[index])))
    return Variable(dataset.shape, lambda: plain, is_complex, _axes(dataset))


def _axes(dataset: Any) -> tuple[str | None, ...] | None:
    """Return the axes as labels, an attribute or netCDF's dimensions name them."""
    labels: list[str] = []
    for key in ("DIMENSION_LABELS", "axes", "dims", "dimensions"):
        if key in dataset.attrs and not labels:
            listed = [_text(label) for label in np.ravel(dataset.attrs[key])]
            labels = re.findall(r"\w+", listed[0]) if len(listed) == 1 else listed
    if not labels and "DIMENSION_LIST" in dataset.attrs:
        scales = dataset.attrs["DIMENSION_LIST"]
        labels = [dataset.file[refs[0]].name.split("/")[-1] if len(refs) else "" for refs in scales]
    return tuple(map(axis_named, labels)) if labels and len(labels) == dataset.ndim else None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
