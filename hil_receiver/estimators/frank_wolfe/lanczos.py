"""The gradient's spectral norm, for the duality gap, by the Lanczos iteration.

At the optimum its top singular values coincide, and power steps would fall short. The state is the
current and the previous vector, then the tridiagonal matrix T: each row's diagonal entry, and its
coupling to the next.
"""

import math

from hil_receiver.estimators.frank_wolfe.vectors import add_scaled, copy, normalise
from hil_receiver.support.array_types import RealArray
from hil_receiver.support.compiled import inlined

MOST_STEPS = 40  # bounds the gap's cost on large arrays, where the top value has settled by then


@inlined
def advance(state: RealArray, step: int, diagonal: float, product: RealArray, b: RealArray) -> bool:
    """Take in AᴴA times the current vector, and put the next in b. Say whether there is a next."""
    current, previous, row = state[: len(b)], state[len(b) : 2 * len(b)], 2 * (len(b) + step)
    add_scaled(product, -1.0 * state[row - 1] if step else 0.0, previous)
    squared = add_scaled(product, -diagonal, current)
    state[row], state[row + 1] = diagonal, math.sqrt(squared)
    normalise(product, squared, b)
    copy(current, previous)
    copy(b, current)
    return squared > 1e-12 * diagonal * diagonal


@inlined
def largest_singular_value(tridiagonal: RealArray, size: int) -> float:
    """Return the root of T's top eigenvalue. It is below x if every pivot of x − T is positive."""
    low = high = coupling = 0.0
    for k in range(size):
        diagonal = tridiagonal[2 * k]
        bound = diagonal + coupling + tridiagonal[2 * k + 1]  # Gershgorin's
        low, high = diagonal if diagonal > low else low, bound if bound > high else high
        coupling = tridiagonal[2 * k + 1]
    for _ in range(18):
        x, pivot, coupling = (low + high) / 2, 1.0, 0.0
        for k in range(size):
            pivot = x - tridiagonal[2 * k] - coupling * coupling / pivot
            coupling = tridiagonal[2 * k + 1]
            if pivot <= 0:
                break
        low, high = (low, x) if pivot > 0 else (x, high)
    return math.sqrt(high)
