"""The axes in use and their weights, as two arrays.

Numba is slow to compile and to call whatever takes many arrays. So kernels get one array of data,
and a table with a row for each axis, which has its sizes and says where each of its parts begins.
"""

import functools
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.axes import MAX_DIMENSIONS, Axes, Outline, Weights
from hil_receiver.estimators.adaptive.products import as_complex
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import subroutine

# The table's columns. NUMBER is the axis's place among all four, and the rest are its `Outline`.
NUMBER, KIND, SIZE, BEAMS, DIMENSIONS, IS_MIXED = range(6)
# Then where each part begins. The next column says where it ends.
COORDINATES = 6  # [dimensions, size]
GRID = 7  # [beams, MAX_DIMENSIONS]
MIXING = 8  # complex [size, size]
SMOOTHING = 9  # [beams, beams], transposed
SYNTHESIS = 10  # complex [beams, size]: the frame, until `weigh_beams` makes these three of it
ANALYSIS = 11  # complex [size, beams]
SQUARES = 12  # [beams, size]: the analysis's power
WEIGHTS = 13  # [size]

Outlines = tuple[Outline | None, ...]


class PackedAxes(NamedTuple):
    """`data` is a fresh copy, which a kernel may change."""

    table: IntArray
    data: RealArray


def pack(axes: Axes, weights: Weights | None = None) -> PackedAxes:
    """Without weights, each is 1."""
    table, ones = _layout(outlines_of(axes))
    parts: list[RealArray] = []
    for axis, along in zip(axes, weights or ones, strict=True):
        if axis.outline:
            parts += (axis.packed, along)
    return PackedAxes(table, np.concatenate(parts, dtype=np.float32))


def outlines_of(axes: Axes) -> Outlines:
    return axes[0].outline, axes[1].outline, axes[2].outline, axes[3].outline


@functools.lru_cache(maxsize=128)
def _layout(outlines: Outlines) -> tuple[IntArray, list[RealArray]]:
    rows, start = [], 0
    for number, outline in enumerate(outlines):
        if outline:
            _, size, beams, dimensions, is_mixed = outline
            lengths = [dimensions * size, beams * MAX_DIMENSIONS, 2 * size**2 * is_mixed, beams**2]
            lengths += [2 * beams * size, 2 * beams * size, beams * size, size]
            rows.append([number, *outline, *np.cumsum([start, *lengths])])
            start = rows[-1][-1]
    return np.array(rows, np.intp), [np.ones(o.size if o else 1, np.float32) for o in outlines]


@subroutine
def real_part(axes: PackedAxes, a: int, part: int) -> RealArray:
    """Return a part of axis `a`, flat."""
    return axes.data[axes.table[a, part] : axes.table[a, part + 1]]


@subroutine
def complex_part(axes: PackedAxes, a: int, part: int) -> ComplexArray:
    return as_complex(real_part(axes, a, part))
