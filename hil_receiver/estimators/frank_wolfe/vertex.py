"""The vertex of the ball that lies furthest along the gradient, by power steps.

A vertex is a channel a ⊗ b ⊗ c of unit vectors over receive antennas, transmit antennas and taps.
Its pseudo-channel is (gains ∘ a)·vᵀ, where the row v is bᵀ·pilots convolved with c. Each step
improves a, c and b in turn: the power method, or with taps its higher-order form (De Lathauwer,
De Moor and Vandewalle, 2000). Behind a unitary block with one tap, b is held as v itself.
"""

from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.frank_wolfe.vectors import (
    add_scaled,
    combine,
    normalise,
    project,
    weigh,
)
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.compiled import in_place, subroutine

# Each step applies AᴴA less this share of its top eigenvalue, which damps the crowd of
# eigenvalues just below. The last step is unshifted, so that b is the best for a.
_SHIFTS, _TWO_STEP_SHIFT = np.array([0.0, 0.3, 0.7]), 0.5


class Search(NamedTuple):
    """The vectors of the power steps."""

    powers: RealArray  # each receive chain's |gain|², as coefficients
    a: RealArray  # times the gains
    b: RealArray
    v: RealArray
    row: RealArray  # the gradient's rows along a, before a margin that delays reach into
    product: RealArray


class Filter(NamedTuple):
    """The way from b to v. Coefficients are held conjugated, as `project` gives them."""

    pilots: RealArray  # a matrix, with cyclic prefixes; empty where v is b
    tap_mask: RealArray  # 1 for a tap that exists
    conjugator: RealArray  # 1 for a real part, and −1 for an imaginary part
    c: RealArray
    spare_taps: RealArray
    beam: RealArray  # bᵀ·pilots, after a margin of len(c) that delays reach back into
    spare_row: RealArray


# Calls for the filter, as a copy at each of its uses would be slow to compile.
@subroutine
@in_place
def _project(a: RealArray, start: int, stride: int, width: int, x: RealArray, y: RealArray) -> None:
    project(a, start, stride, width, x, y)


@subroutine
@in_place
def _combine(a: RealArray, start: int, stride: int, width: int, x: RealArray, y: RealArray) -> None:
    combine(a, start, stride, width, x, y)


@subroutine
@in_place
def find_vertex(gradient: RealArray, width: int, search: Search, way: Filter, steps: int) -> float:
    """Take power steps from the last vertex. Return a's squared length, without the gains.

    With one tap, that is bᴴ·AᴴA·b for the last step's b, and `product` is left as AᴴA·b.
    """
    powers, a, b, v, row, product = search
    length, filtered = 0.0, len(way.pilots) > 0
    for step in range(steps + 1):
        if filtered:
            _combine(way.pilots, 0, 2 * width, width, b, way.beam[len(way.c) :])
            _combine(way.beam, len(way.c), -1, width, way.c, v)
        if step == steps:
            break
        project(gradient, 0, 2 * width, width, v, a)
        length = weigh(a, powers, a)
        combine(gradient, 0, 2 * width, width, a, row)
        if filtered:
            if way.tap_mask[1]:
                _project(way.beam, len(way.c), -1, width, row, way.spare_taps)
                squared = weigh(way.spare_taps, way.tap_mask, way.spare_taps)
                normalise(way.spare_taps, squared, way.c)
            weigh(way.c, way.conjugator, way.spare_taps)
            _combine(row, 0, 1, width, way.spare_taps, way.spare_row)
            _project(way.pilots, 0, 2 * width, width, way.spare_row, product)
        left = steps - 1 - step
        shift = length * (_TWO_STEP_SHIFT * left if steps == 2 else _SHIFTS[left % len(_SHIFTS)])
        normalise(product, add_scaled(product, -shift, b), b)
    return length
