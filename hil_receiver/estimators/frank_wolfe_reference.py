"""Frank-Wolfe as the paper states it (Algorithm 2), in plain float64: slow, for checking."""

import numpy as np

from hil_receiver.estimators.likelihood import gradient, log_likelihood
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(G) over ‖G‖_* ≤ β, stopping once a step gains less than ε·|L|."""
    assert observation.noise_std is not None
    phasors = observation.phasors()
    sigma = settings.likelihood_std(observation.noise_std)
    beta = settings.radius(*observation.shape)

    g = np.zeros(observation.shape, complex)
    value = log_likelihood(phasors, g, sigma)
    for t in range(1, settings.max_iterations + 1):
        u, _, vh = np.linalg.svd(gradient(phasors, g, sigma))
        vertex = beta * np.outer(u[:, 0], vh[0])
        g += 2 / (t + 2) * (vertex - g)
        previous, value = value, log_likelihood(phasors, g, sigma)
        if 0 < value - previous < settings.tolerance * abs(previous):
            break

    slope = gradient(phasors, g, sigma)
    return Estimate(
        observation.training.to_channel(g),
        iterations=t,
        log_likelihood=value,
        duality_gap=float(beta * np.linalg.norm(slope, 2) - np.vdot(slope, g).real),
    )
