"""Gridless paths and low rank together, with nothing to tune. docs/adaptive.md has the method."""

import numpy as np

from hil_receiver.estimators.adaptive.result import solve
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation, quantize
from hil_receiver.training import Training

__all__ = ["solve"]


def _compile() -> None:
    """Reach the kernels that only some frames need, so that no estimate's time counts them."""
    for training in (Training.dft(4, 8), Training.zadoff_chu(2, 8, num_taps=2)):
        strong_path = training.receive(
            np.ones(training.channel_shape(4)) + 0.1j * np.eye(4, training.num_tx)
        )
        solve(Observation(quantize(strong_path), training, 0.01), Settings(max_iterations=6))


_compile()
