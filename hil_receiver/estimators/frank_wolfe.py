"""Frank-Wolfe over the nuclear-norm ball, compiled. Read `frank_wolfe_reference` first."""

import numpy as np

from hil_receiver.estimators.frank_wolfe_kernel import frank_wolfe
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(G) over ‖G‖_* ≤ β, stopping once a step gains less than ε·|L|."""
    assert observation.noise_std is not None
    training, signs = observation.training, observation.signs
    if observation.phases is not None:
        turns = np.empty_like(signs)
        turns.real, turns.imag = np.cos(observation.phases), -np.sin(observation.phases)
        signs = signs * turns
    if observation.mask is not None:
        signs = signs * observation.mask

    pseudo_channel = np.empty(observation.shape, complex)
    iterations, log_likelihood, duality_gap = frank_wolfe(
        signs,
        training.columns,
        training.offsets,
        settings.likelihood_std(observation.noise_std),
        settings.radius(*observation.shape),
        settings.max_iterations,
        settings.tolerance,
        pseudo_channel,
    )
    return Estimate(
        training.to_channel(pseudo_channel),
        iterations=iterations,
        log_likelihood=log_likelihood,
        duality_gap=duality_gap,
    )
