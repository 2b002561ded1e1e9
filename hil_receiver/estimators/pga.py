"""Projected gradient ascent over the nuclear-norm ball.

    Ĥ = argmax L(H)  subject to  ‖H‖_* ≤ β

The projection lowers every singular value by one amount, and not below zero, until they sum to β.
"""

import numpy as np

from hil_receiver.estimators.projected import ascend
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.scale import channel_scale
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(H) over ‖H‖_* ≤ β, with any taps side by side in one matrix."""
    scale = channel_scale(observation)
    beta = settings.radius(*observation.shape, scale)
    return ascend(
        observation,
        settings,
        scale,
        lambda channel: project_on_nuclear_ball(channel, beta),
        lambda gradient: beta * float(np.linalg.norm(gradient, 2)),
    )


def project_on_nuclear_ball(matrix: ComplexArray, beta: float) -> ComplexArray:
    """Return the nearest matrix with ‖·‖_* ≤ β: every singular value drops by the same amount."""
    u, values, vh = np.linalg.svd(matrix, full_matrices=False)
    drop = np.max((np.cumsum(values) - beta) / np.arange(1, len(values) + 1))
    return matrix if drop <= 0 else (u * np.maximum(values - drop, 0)) @ vh
