"""The noise's σ at each receive antenna, as a typed list or from a file."""

import os
from pathlib import Path

import numpy as np

from hil_receiver.readers.array_files import choose_variable, open_arrays
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.errors import InputError

_USUAL_NAMES = ("noise_std", "sigma", "sigmas", "std")


def read_noise_stds(given: str | os.PathLike[str]) -> RealArray:
    """Return the numbers in "0.5,0.7", or the one list of real numbers in a file."""
    try:
        return np.array([float(word) for word in os.fspath(given).split(",")]).squeeze()
    except ValueError:
        path = Path(given).expanduser()
    if not path.suffix and not path.exists():
        raise InputError(
            f"--noise-std must be a number, a list such as 0.5,0.7, a file, or 'auto', not "
            f"{os.fspath(given)!r:.60}."
        )
    with open_arrays(path) as variables:
        usual = [name for name in _USUAL_NAMES if name in variables]
        if len(variables) > 1 and not usual:  # a variance or an SNR would pass for σ
            raise InputError("it holds several arrays. Name the right one noise_std.")
        name, chosen = choose_variable(variables, None, _USUAL_NAMES, None)
        if chosen.is_complex or chosen.size != max(chosen.shape, default=1):
            raise InputError(
                f"{name} of shape {list(chosen.shape)} is not one real σ for each antenna."
            )
        return chosen.read().astype(float).squeeze()
