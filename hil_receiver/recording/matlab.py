"""Export to MATLAB's .mat."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.errors import InputError
from hil_receiver.recording.durable import replacing

VERSION_VARIABLE = "hil_format_version"
FORMAT_VERSION = 1
_MAX_VARIABLE_BYTES = 2**31 - 2**10  # MATLAB's limit before v7.3


def check_variable_size(name: str, size: int) -> None:
    if size > _MAX_VARIABLE_BYTES:
        raise InputError(f"{name} is over the 2 GiB that a .mat variable holds. Use the .npz.")


def write_mat(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Save arrays by name. Stacks [count, num_rx, num_tx] become [num_rx, num_tx, count]."""
    from scipy.io import savemat

    turned = {name: np.moveaxis(a, 0, -1) if a.ndim == 3 else a for name, a in arrays.items()}
    with replacing(path) as file:
        savemat(file, {**turned, VERSION_VARIABLE: float(FORMAT_VERSION)}, oned_as="column")
