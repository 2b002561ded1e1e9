"""Array aliases for annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.integer]
RealArray = NDArray[np.floating]
ComplexArray = NDArray[np.complexfloating]


def read_only(array: Any) -> Any:
    """Lock an array that a frozen value hands out, and return it."""
    array.flags.writeable = False
    return array
