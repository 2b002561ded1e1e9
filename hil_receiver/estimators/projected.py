"""Projected gradient ascent on the likelihood (Algorithm 1), over any convex set.

H ← project(H + step·∇L(H))
"""

from collections.abc import Callable

import numpy as np

from hil_receiver.estimators.likelihood import Likelihood
from hil_receiver.estimators.measurement import Measurement
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray

_STEP = 0.1


def ascend(
    observation: Observation,
    settings: Settings,
    project: Callable[[ComplexArray], ComplexArray],
    support: Callable[[ComplexArray], float],
) -> Estimate:
    """Maximise L over a set by H ← project(H + η·∇L), until a step gains less than ε·|L|.

    η starts at the paper's 0.1/B, over the training's mean gain, and halves whenever L falls.

    project  returns the nearest point of the set, with the taps side by side
    support  returns the largest ⟨D, ∇L⟩ over the set, for the duality gap
    """
    assert observation.noise_std is not None
    likelihood, measurement = Likelihood(observation), Measurement(observation)
    sigma = settings.likelihood_std(observation.noise_std, observation.adc)
    # A level's curvature is at most 1/σ². A sign's falls fast, so it keeps the paper's step.
    stable = sigma**2 if observation.adc.bits > 1 else max(sigma**2, _STEP)
    mean_gain, largest_gain = measurement.power_gains()
    step = min(_STEP / mean_gain, stable / largest_gain) / observation.training.num_blocks

    channel: ComplexArray = np.zeros(measurement.shape, complex)
    g = measurement.apply(channel)
    value = likelihood.value(g, sigma)
    iterations = 0
    while iterations < settings.max_iterations:
        iterations += 1
        channel = project(channel + step * measurement.adjoint(likelihood.gradient(g, sigma)))
        g = measurement.apply(channel)
        previous, value = value, likelihood.value(g, sigma)
        if value < previous:
            step /= 2
        elif value - previous < settings.tolerance * abs(previous):
            break

    gradient = measurement.adjoint(likelihood.gradient(g, sigma))
    return Estimate(
        measurement.with_gains(channel),
        iterations=iterations,
        log_likelihood=value,
        duality_gap=max(support(gradient) - float(np.vdot(gradient, channel).real), 0.0),
    )
