"""Takes a tensor to and from the grid of beams, an axis at a time. Compiled, in single precision.

Tensors are flat, with the last axis running fastest.
"""

import math
from typing import Any

import numpy as np

from hil_receiver.estimators.adaptive.axes import Axis
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import inlined, subroutine

_FAINTEST_BEAM = 0.2  # a beam that the pilots nearly miss is not scaled up past this


@inlined
def power(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@subroutine
def weighted_beams(axis: Axis, weights: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """Return the beams at unit weighted norm, [beams, size]: conjugated and weighted, and plain."""
    frame = axis.frame
    norms, largest = np.zeros(len(frame)), 0.0
    for b in range(len(frame)):
        for n in range(len(weights)):
            norms[b] += power(frame[b, n]) * weights[n] ** 2
        largest = max(largest, norms[b])
    analysis, synthesis = np.empty(frame.shape, np.complex64), np.empty(frame.shape, np.complex64)
    for b in range(len(frame)):
        scale = 1 / math.sqrt(max(norms[b], _FAINTEST_BEAM**2 * largest, 1e-60))
        for n in range(len(weights)):
            re, im = frame[b, n].real * scale, frame[b, n].imag * scale
            synthesis[b, n] = complex(re, im)
            analysis[b, n] = complex(re * weights[n], -im * weights[n])
    return analysis, synthesis


@subroutine
def expand(tensor: Any, matrices: tuple[Any, ...]) -> Any:
    """Multiply each axis by its matrix [beams, size]. Each product moves an axis to the end."""
    for matrix in matrices:
        if matrix.size > 1 or matrix[0, 0] != 1:
            size = matrix.shape[1]
            product = np.dot(tensor.reshape(size, len(tensor) // size).T, matrix.T)
            tensor = product.reshape(product.size)
    return tensor


@subroutine
def collapse(tensor: Any, matrices: tuple[Any, ...]) -> Any:
    """The transpose of `expand`."""
    for matrix in matrices:
        if matrix.size > 1 or matrix[0, 0] != 1:
            product = np.dot(tensor.reshape(len(matrix), len(tensor) // len(matrix)).T, matrix)
            tensor = product.reshape(product.size)
    return tensor


@subroutine
def outer_sum(gains: Any, factors: list[Any]) -> Any:
    """Return Σ_k gains[k] · ⊗_axis factors[axis][k], flat."""
    count = len(gains)
    rest = gains.reshape(count, 1)
    for number in range(1, len(factors)):
        factor, length = factors[number], factors[number].shape[1]
        longer = np.empty((count, rest.shape[1] * length), gains.dtype)
        for k in range(count):
            for i in range(rest.shape[1]):
                for n in range(length):
                    longer[k, i * length + n] = rest[k, i] * factor[k, n]
        rest = longer
    total = np.dot(factors[0].T, rest)
    return total.reshape(total.size)
