"""Maximum likelihood in the Frobenius ball: the baseline that assumes no structure.

Ĥ = argmax L(H)  subject to  ‖H‖_F² ≤ num_rx·num_tx
"""

import math

import numpy as np

from hil_receiver.estimators.projected import ascend
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.scale import channel_scale
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(H) over Σ_tap ‖H[tap]‖_F² ≤ num_rx·num_tx."""
    scale = channel_scale(observation)
    radius = scale * math.sqrt(math.prod(observation.shape))
    return ascend(
        observation,
        settings,
        scale,
        lambda h: h * (radius / max(float(np.linalg.norm(h)), radius)),
        lambda gradient: radius * float(np.linalg.norm(gradient)),
    )
