"""Products of small matrices and tensors, for kernels. All are flat, in single precision.

At these sizes a call of BLAS costs more than the arithmetic, and each kind of `np.dot` takes Numba
most of a second to compile.
"""

from typing import Any

import numpy as np

from hil_receiver.estimators.simd import LANES, fma, load, load_half, splat, spread, store, times_j
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import in_place, subroutine

PAIRS = LANES // 2  # the complex values in a vector
_ROWS = 8  # vectors that are summed side by side, which hides the latency of each sum


@subroutine
def reals(size: int) -> RealArray:
    """Return an array that is not yet filled."""
    return np.empty(size, np.float32)


@subroutine
def complexes(size: int) -> ComplexArray:
    return as_complex(reals(2 * size))


@subroutine
def filled(size: int, value: float) -> RealArray:
    out = reals(size)
    for n in range(size):
        out[n] = value
    return out


@subroutine
def as_complex(values: RealArray) -> ComplexArray:
    return values.view(np.complex64)


@subroutine
def as_real(values: ComplexArray) -> RealArray:
    return values.view(np.float32)


@subroutine
def product(a: ComplexArray, b: ComplexArray, inner: int, conjugate: bool) -> ComplexArray:
    """Return aᵀ·b, or aᴴ·b, for a [inner, rows] and b [inner, columns]."""
    return as_complex(_product(as_real(a), as_real(b), inner, -1 if conjugate else 1))


@subroutine
def real_product(a: RealArray, b: RealArray, inner: int) -> RealArray:
    return _product(a, b, inner, 0)


@subroutine
def _product(a: RealArray, b: RealArray, inner: int, imaginary_sign: int) -> RealArray:
    """A sign of 0 means real values. Matrices narrower than one block are widened to it."""
    rows, columns, parts = len(a) // inner, len(b) // inner, 1 + abs(imaginary_sign)
    height, width = max(rows, _ROWS), max(columns, LANES)
    out = reals(height // parts * width)
    a, b = _resized(a, inner, rows, height), _resized(b, inner, columns, width)
    _multiply(a, b, reals((inner + 1) * _ROWS), imaginary_sign, out)
    return _resized(out, rows // parts, width, columns)[: rows // parts * columns]


@subroutine
def _resized(matrix: RealArray, rows: int, width: int, new_width: int) -> RealArray:
    if width == new_width:
        return matrix
    out = reals(rows * new_width)
    for i in range(rows):
        for j in range(new_width):
            out[i * new_width + j] = matrix[i * width + j] if j < width else 0
    return out


@subroutine
@in_place
def _multiply(
    whole: RealArray, b: RealArray, a: RealArray, imaginary_sign: int, out: RealArray
) -> None:
    """The last block of the rows, and of the columns, overlaps the one before it.

    Each block is first copied to `a`. In the `whole` matrix, its rows would share a few cache sets.
    """
    inner = len(a) // _ROWS - 1
    height, width, sign = len(whole) // inner, len(b) // inner, splat(imaginary_sign)
    for row in range(0, height, _ROWS):
        top = min(row, height - _ROWS)
        for k in range(inner):
            store(a, k * _ROWS, load_half(whole, k * height + top))
        for column in range(0, width, LANES):
            left = min(column, width - LANES)
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
            for k in range(inner):
                v, at = load(b, k * width + left), k * _ROWS
                s0, s1 = fma(spread(a, at), v, s0), fma(spread(a, at + 1), v, s1)
                s2, s3 = fma(spread(a, at + 2), v, s2), fma(spread(a, at + 3), v, s3)
                s4, s5 = fma(spread(a, at + 4), v, s4), fma(spread(a, at + 5), v, s5)
                s6, s7 = fma(spread(a, at + 6), v, s6), fma(spread(a, at + 7), v, s7)
            if imaginary_sign:  # each pair of sums is from one real and one imaginary part of a
                s0, s1 = fma(sign, times_j(s1), s0), fma(sign, times_j(s3), s2)
                s2, s3 = fma(sign, times_j(s5), s4), fma(sign, times_j(s7), s6)
                at = top // 2 * width + left
            else:
                at = top * width + left
                store(out, at + 4 * width, s4)
                store(out, at + 5 * width, s5)
                store(out, at + 6 * width, s6)
                store(out, at + 7 * width, s7)
            store(out, at, s0)
            store(out, at + width, s1)
            store(out, at + 2 * width, s2)
            store(out, at + 3 * width, s3)


@subroutine
def outer_products(factors: Any, size: int, tensors: Any, count: int, out: Any) -> Any:
    """Fill and return out[k] = (column k of `factors`) ⊗ tensors[k], for each of `count` tensors.

    `factors` has `size` rows, and may have more columns than that.
    """
    width, length = len(factors) // size, len(tensors) // count
    for k in range(count):
        for n in range(size):
            factor = factors[n * width + k]
            source, target = np.uintp(k * length), np.uintp((k * size + n) * length)
            for j in range(np.uintp(length)):  # unsigned indices let the loop vectorise
                out[target + j] = factor * tensors[source + j]
    return out
