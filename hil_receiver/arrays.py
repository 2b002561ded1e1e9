"""Array aliases for annotations."""

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.integer]
RealArray = NDArray[np.floating]
ComplexArray = NDArray[np.complexfloating]
