"""Complex linear algebra on flat float32 arrays, padded with zeros to whole vectors.

A row of `width` columns is its real parts, then its imaginary parts; a matrix is its rows in turn.
A list of coefficients, one for each row, comes in groups: GROUP real parts, then GROUP imaginary.
"""

import math

import numpy as np

from hil_receiver.estimators.simd import (
    LANES,
    Lanes,
    fma,
    fold_halves,
    fold_neighbours,
    fold_quarters,
    load,
    negate,
    splat,
    store,
    total,
)
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.compiled import inlined

GROUP = LANES // 2


@inlined
def place(index: int) -> int:
    """Return where a coefficient's real part is. Its imaginary part is GROUP further on."""
    return index + index // GROUP * GROUP


@inlined
def _row_terms(matrix: RealArray, at: int, width: int, vr: Lanes, vi: Lanes) -> Lanes:
    re, im = load(matrix, at), load(matrix, at + width)
    return fold_halves(fma(re, vr, im * vi), fma(negate(re), vi, im * vr))


@inlined
def _four_rows(a: RealArray, at: int, stride: int, width: int, vr: Lanes, vi: Lanes) -> Lanes:
    later = at + 2 * stride
    return fold_neighbours(
        fold_neighbours(
            _row_terms(a, at, width, vr, vi), _row_terms(a, at + stride, width, vr, vi)
        ),
        fold_neighbours(
            _row_terms(a, later, width, vr, vi), _row_terms(a, later + stride, width, vr, vi)
        ),
    )


@inlined
def project(
    matrix: RealArray, start: int, stride: int, width: int, row: RealArray, out: RealArray
) -> None:
    """Set out[i] = Σ_n matrix[i, n]·conj(row[n]), where row i begins at start + i·stride."""
    for group in range(len(out) // LANES):
        first, sums = start + group * GROUP * stride, splat(0.0)
        for tile in range(width // LANES):
            j = tile * LANES
            vr, vi = load(row, j), load(row, j + width)
            sums = sums + fold_quarters(
                _four_rows(matrix, first + j, stride, width, vr, vi),
                _four_rows(matrix, first + j + 4 * stride, stride, width, vr, vi),
            )
        store(out, group * LANES, sums)


@inlined
def combine(
    matrix: RealArray, start: int, stride: int, width: int, weights: RealArray, out: RealArray
) -> None:
    """Set out[n] = Σ_i conj(weights[i])·matrix[i, n], with rows as in `project`."""
    for tile in range(width // LANES):
        at = start + tile * LANES
        re = im = cross_re = cross_im = splat(0.0)
        for group in range(len(weights) // LANES):
            for i in range(GROUP):
                k = np.uintp(group * LANES + i)
                wr, wi = splat(weights[k]), splat(weights[k + np.uintp(GROUP)])
                ar, ai = load(matrix, at), load(matrix, at + width)
                re, cross_re = fma(ar, wr, re), fma(ai, wi, cross_re)
                im, cross_im = fma(ai, wr, im), fma(ar, wi, cross_im)
                at += stride
        store(out, tile * LANES, re + cross_re)
        store(out, tile * LANES + width, im - cross_im)


@inlined
def clear(array: RealArray) -> None:
    for k in range(len(array) // LANES):
        store(array, k * LANES, splat(0.0))


@inlined
def copy(source: RealArray, out: RealArray) -> None:
    for k in range(len(out) // LANES):
        store(out, k * LANES, load(source, k * LANES))


@inlined
def dot(a: RealArray, b: RealArray) -> float:
    """Return the real part of the inner product."""
    sums = splat(0.0)
    for k in range(len(a) // LANES):
        sums = fma(load(a, k * LANES), load(b, k * LANES), sums)
    return np.float64(total(sums))


@inlined
def weigh(values: RealArray, weights: RealArray, out: RealArray) -> float:
    """Set out = weights ∘ values, and return Σ weights·values²."""
    sums = splat(0.0)
    for k in range(len(values) // LANES):
        value = load(values, k * LANES)
        weighted = value * load(weights, k * LANES)
        store(out, k * LANES, weighted)
        sums = fma(value, weighted, sums)
    return np.float64(total(sums))


@inlined
def add_scaled(target: RealArray, factor: float, other: RealArray) -> float:
    """Add factor·other to the target, and return its new squared length."""
    sums = splat(0.0)
    for k in range(len(other) // LANES):
        value = fma(splat(factor), load(other, k * LANES), load(target, k * LANES))
        store(target, k * LANES, value)
        sums = fma(value, value, sums)
    return np.float64(total(sums))


@inlined
def normalise(vector: RealArray, squared_length: float, out: RealArray) -> None:
    """Set `out` to the vector at unit length, unless it has none."""
    if squared_length > 1e-36:
        scale = splat(1 / math.sqrt(squared_length))
        for k in range(len(out) // LANES):
            store(out, k * LANES, scale * load(vector, k * LANES))
