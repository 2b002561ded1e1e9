"""Export to MATLAB's .mat."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.recording.durable import replacing
from hil_receiver.recording.run_folder import MATLAB, RunFolder
from hil_receiver.support.errors import InputError

VERSION_VARIABLE = "hil_format_version"
FORMAT_VERSION = 2  # 1, where no stack has a tap axis
_COLUMNS = ("frame", "nmse_db", "nmse_vs_reference_db", "predicted_nmse_db")
_PAYLOAD_COLUMNS = ("payload_bits", "bit_errors")
_DATA_AIDED_COLUMNS = ("pilots_nmse_db", "pilots_nmse_vs_reference_db", "pilots_bit_errors")
_MAX_VARIABLE_BYTES = 2**31 - 2**10  # MATLAB's limit before v7.3


def check_variable_size(name: str, size: int) -> None:
    if size > _MAX_VARIABLE_BYTES:
        raise InputError(f"{name} is over the 2 GiB that a .mat variable holds. Use the .npz.")


def write_mat(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Save arrays by name. Stacks [count, (taps,) rx, tx] become [rx, tx, (taps,) count]."""
    from scipy.io import savemat

    turned = {name: np.swapaxes(a.T, 0, 1) if a.ndim >= 3 else a for name, a in arrays.items()}
    version = FORMAT_VERSION if any(a.ndim > 3 for a in arrays.values()) else 1
    with replacing(path) as file:
        savemat(file, {**turned, VERSION_VARIABLE: float(version)}, oned_as="column")


def export_run(folder: RunFolder) -> Path:
    """Write the folder's estimates.mat: its stacks, and each frame's number and scores."""
    check_variable_size("H_hat", 16 * folder.count * math.prod(folder.info.channel_shape))
    with folder.stacks() as stacks:
        arrays: dict[str, Any] = {name: rows.read(folder.count) for name, rows in stacks.items()}
    names = _COLUMNS + (_PAYLOAD_COLUMNS if folder.info.payload else ())
    names += _DATA_AIDED_COLUMNS if folder.info.data_aided else ()
    table = [[record.get(name) for name in names] for record in folder.records()]
    arrays.update(zip(names, np.array(table, float).reshape(-1, len(names)).T, strict=True))
    write_mat(folder.path / MATLAB, arrays)
    return folder.path / MATLAB
