"""Channels from files."""

import os

import numpy as np

from hil_receiver.arrays import ComplexArray


def load_channels(
    path: str | os.PathLike[str],
    *,
    axis: int | None = None,
    variable: str | None = None,
    num_rx: int | None = None,
    num_tx: int | None = None,
) -> ComplexArray:
    """Return a file's channels as stored, complex [count, num_rx, num_tx]."""
    loaded = np.load(path)
    return loaded if isinstance(loaded, np.ndarray) else loaded[variable or "H"]
