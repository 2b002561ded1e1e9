"""The Numba options of this package.

A kernel calls only kernels of its own file, because Numba's cache does not see a change in another.
"""

from numba import njit

compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
