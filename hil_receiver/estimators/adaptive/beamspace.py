"""Takes a tensor to and from the grid of beams, an axis at a time. Compiled, in single precision.

Tensors are flat, with the last axis running fastest. Each product moves an axis to the end.
"""

import math
from typing import Any

import numpy as np

from hil_receiver.estimators.adaptive.constants import LEAST_BEAM_NORM
from hil_receiver.estimators.adaptive.packed_axes import (
    ANALYSIS,
    BEAMS,
    SIZE,
    SQUARES,
    SYNTHESIS,
    WEIGHTS,
    PackedAxes,
    complex_part,
    real_part,
)
from hil_receiver.estimators.adaptive.products import product, real_product, reals
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import inlined, subroutine


@inlined
def power(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@subroutine
def powers(values: ComplexArray) -> RealArray:
    out = reals(len(values))
    for n in range(len(values)):
        out[n] = power(values[n])
    return out


@subroutine
def weigh_beams(axes: PackedAxes, a: int) -> float:
    """Bring an axis's beams to unit weighted norm. The analysis has them conjugated and weighted.

    Return their mean squared norm as it was, without the weights.
    """
    size, beams, weights = axes.table[a, SIZE], axes.table[a, BEAMS], real_part(axes, a, WEIGHTS)
    synthesis, analysis = complex_part(axes, a, SYNTHESIS), complex_part(axes, a, ANALYSIS)
    squares, norms, largest, total = real_part(axes, a, SQUARES), reals(beams), 1e-30, 0.0
    for b in range(beams):
        norm = plain = np.float32(0)
        for n in range(size):
            energy = power(synthesis[b * size + n])
            norm, plain = norm + energy * weights[n] * weights[n], plain + energy
        norms[b], largest, total = norm, max(largest, float(norm)), total + float(plain)
    for b in range(beams):
        scale = np.float32(1 / math.sqrt(max(norms[b], LEAST_BEAM_NORM**2 * largest)))
        for n in range(size):
            beam, weight = synthesis[b * size + n], weights[n]
            re, im = beam.real * scale, beam.imag * scale
            synthesis[b * size + n] = complex(re, im)
            analysis[n * beams + b] = complex(re * weight, -im * weight)
            squares[b * size + n] = power(analysis[n * beams + b])
    return total / beams


@subroutine
def transform(tensor: ComplexArray, axes: PackedAxes, part: int, inner: int) -> ComplexArray:
    """Multiply each axis by that part of it, a matrix with as many rows as column `inner` says."""
    for a in range(len(axes.table)):
        tensor = product(tensor, complex_part(axes, a, part), axes.table[a, inner], False)
    return tensor


@subroutine
def transform_beams(tensor: RealArray, axes: PackedAxes, part: int) -> RealArray:
    """Do that to real values on the grid of beams."""
    for a in range(len(axes.table)):
        tensor = real_product(tensor, real_part(axes, a, part), axes.table[a, BEAMS])
    return tensor
