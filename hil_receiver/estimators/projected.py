"""Projected gradient ascent on the likelihood (Algorithm 1), over any convex set."""

from collections.abc import Callable

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.likelihood import gradient, log_likelihood
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


def ascend(
    observation: Observation,
    settings: Settings,
    project: Callable[[ComplexArray], ComplexArray],
    support: Callable[[ComplexArray], float],
) -> Estimate:
    """Maximise L(G) over a set, stopping once a step gains less than ε·|L|.

    project  returns the nearest point of the set
    support  returns the largest ⟨D, G⟩ over the set, for the duality gap
    """
    assert observation.noise_std is not None
    phasors = observation.phasors()
    sigma = settings.likelihood_std(observation.noise_std)
    step = 0.1 / observation.training.num_blocks

    g: ComplexArray = np.zeros(observation.shape, complex)
    value = log_likelihood(phasors, g, sigma)
    iterations = 0
    while iterations < settings.max_iterations:
        iterations += 1
        g = project(g + step * gradient(phasors, g, sigma))
        previous, value = value, log_likelihood(phasors, g, sigma)
        if value < previous:
            step /= 2
        elif value - previous < settings.tolerance * abs(previous):
            break

    slope = gradient(phasors, g, sigma)
    return Estimate(
        observation.training.to_channel(g),
        iterations=iterations,
        log_likelihood=value,
        duality_gap=max(support(slope) - float(np.vdot(slope, g).real), 0.0),
    )
