"""Write files as other tools do, and as accidents leave them."""

import h5py
import numpy as np
from scipy.io import savemat


def save_v73(path, variables):
    """Write the layout of MATLAB's -v7.3: a text header, reversed axes, compound complex."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, item in value.items():
                put(inner, key, item)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            for k, item in enumerate(value):
                put(refs, f"{name}{k}", item)
            cells = [[refs[f"{name}{k}"].ref] for k in range(len(value))]
            group.create_dataset(name, data=cells, dtype=h5py.ref_dtype)
        elif np.iscomplexobj(value):
            group[name] = np.ascontiguousarray(value.T, complex).view(
                [("real", "f8"), ("imag", "f8")]
            )
        else:
            group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v7(path, variables):
    def cells(value):
        if not isinstance(value, list):
            return value
        row = np.empty(len(value), object)
        row[:] = value
        return row

    with open(path, "wb") as file:
        savemat(
            file, {name: cells(value) for name, value in variables.items()}, do_compression=True
        )


def damaged(content, rng):
    """Return the bytes cut short, or with some changed, dropped or repeated."""
    data = bytearray(content)
    at = int(rng.integers(min(len(data), rng.choice([64, 400, len(data)]))))
    kind = rng.integers(5)
    if kind == 0:
        return bytes(data[:at])
    span = slice(at, at + int(rng.choice([1, 1, 4, 16])))
    changes = [rng.bytes(len(data[span])), b"\xff" * len(data[span]), b"", data[span] * 2]
    data[span] = changes[kind - 1]
    return bytes(data)
