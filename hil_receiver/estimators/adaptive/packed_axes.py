"""The axes in use and their weights, as two arrays.

Numba is slow to compile and to call whatever takes many arrays. So kernels get one array of data,
and a table with a row for each axis, which has its sizes and says where each of its parts begins.
"""

import functools
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.axes import Axes, Weights
from hil_receiver.estimators.adaptive.products import as_complex, reals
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


class PackedAxes(NamedTuple):
    """Kernels change only a `weighted` copy."""

    table: IntArray
    data: RealArray


@functools.lru_cache(maxsize=8)
def pack(axes: Axes) -> PackedAxes:
    """Return the axes with weights of 1."""
    rows, start = [], 0
    parts: list[RealArray] = []
    for number, axis in enumerate(axes):
        if outline := axis.outline:
            mixing, frame = (x.astype("c8").view(np.float32) for x in (axis.mixing, axis.frame))
            own = [axis.coordinates, axis.grid, mixing, axis.smoothing.T, frame]
            own += [np.zeros_like(frame), np.zeros(axis.frame.shape, "f4"), np.ones(outline.size)]
            rows.append([number, *outline, *np.cumsum([start, *(part.size for part in own)])])
            parts, start = [*parts, *own], rows[-1][-1]
    return PackedAxes(np.array(rows, np.intp), np.concatenate(parts, None, dtype=np.float32))


@subroutine
def weighted(axes: PackedAxes, weights: Weights) -> PackedAxes:
    copy = PackedAxes(axes.table, reals(len(axes.data)))
    for n in range(len(axes.data)):
        copy.data[n] = axes.data[n]
    for a in range(len(axes.table)):
        part, given = real_part(copy, a, WEIGHTS), weights[axes.table[a, NUMBER]]
        for n in range(len(part)):
            part[n] = given[n]
    return copy


@subroutine
def real_part(axes: PackedAxes, a: int, part: int) -> RealArray:
    """Return a part of axis `a`, flat."""
    return axes.data[axes.table[a, part] : axes.table[a, part + 1]]


@subroutine
def complex_part(axes: PackedAxes, a: int, part: int) -> ComplexArray:
    return as_complex(real_part(axes, a, part))
