"""Projected gradient ascent on the likelihood (Algorithm 1), over any convex set.

H ← project(H + step·∇L(H))
"""

from collections.abc import Callable

import numpy as np

from hil_receiver.estimators.likelihood import Likelihood
from hil_receiver.estimators.measurement import Measurement
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.scale import likelihood_sigma, pilot_amplitude, silent_columns
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray

_STEP = 0.1  # the paper's, for one block


def ascend(
    observation: Observation,
    settings: Settings,
    scale: float,
    project: Callable[[ComplexArray], ComplexArray],
    support: Callable[[ComplexArray], float],
) -> Estimate:
    """Maximise L over a set by H ← project(H + η·∇L), until a step gains less than ε·|L|.

    η starts at the paper's 0.1/B, over the training's mean gain, and halves whenever L falls.

    scale    the channel's RMS over the nominal one
    project  returns the nearest point of the set, with the taps side by side
    support  returns the largest ⟨D, ∇L⟩ over the set, for the duality gap
    """
    training = observation.training
    likelihood, measurement = Likelihood(observation), Measurement(observation)
    sigma = likelihood_sigma(observation, settings, scale)
    usual = _STEP * (scale * pilot_amplitude(training)) ** 2
    # A level's curvature is at most 1/σ². A sign's falls fast, so it keeps the paper's step.
    stable = np.square(sigma) if observation.adc.bits > 1 else np.maximum(np.square(sigma), usual)
    mean_gain, largest_gains = measurement.power_gains()
    step = min(usual / mean_gain, float(np.min(stable / largest_gains))) / training.num_blocks

    channel: ComplexArray = np.zeros(measurement.shape, complex)
    g = measurement.apply(channel)
    value = likelihood.value(g, sigma)
    constant = likelihood.value(g, sigma, silent_columns(training))
    iterations = 0
    while iterations < settings.max_iterations:
        iterations += 1
        channel = project(channel + step * measurement.adjoint(likelihood.gradient(g, sigma)))
        g = measurement.apply(channel)
        previous, value = value, likelihood.value(g, sigma)
        if value < previous:
            step /= 2
        elif value - previous < settings.tolerance * abs(previous - constant):
            break

    gradient = measurement.adjoint(likelihood.gradient(g, sigma))
    return Estimate(
        measurement.with_gains(channel),
        iterations=iterations,
        log_likelihood=value,
        duality_gap=max(support(gradient) - float(np.vdot(gradient, channel).real), 0.0),
    )
