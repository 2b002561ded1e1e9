"""Frank-Wolfe as the paper states it (Algorithm 2), in plain float64: slow, for checking.

With u and v the top singular vectors of ∇L(H), step t is

    H ← H + 2/(t + 2) · (β·u·vᴴ − H)
"""

import numpy as np

from hil_receiver.estimators.likelihood import Likelihood
from hil_receiver.estimators.measurement import Measurement
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.scale import channel_scale, likelihood_sigma
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray

_ALTERNATIONS = 10  # over the three vectors of a vertex with taps; more than the kernel takes


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(H) over ‖H‖_* ≤ β, stopping once a step gains less than ε·|L|."""
    likelihood, measurement = Likelihood(observation), Measurement(observation)
    scale = channel_scale(observation)
    sigma = likelihood_sigma(observation, settings, scale)
    beta, taps = settings.radius(*observation.shape, scale), observation.training.num_taps

    def gradient(channel: ComplexArray) -> ComplexArray:
        return measurement.adjoint(likelihood.gradient(measurement.apply(channel), sigma))

    h = np.zeros(measurement.shape, complex)
    value = likelihood.value(measurement.apply(h), sigma)
    for t in range(1, settings.max_iterations + 1):
        h += 2 / (t + 2) * (beta * _best_outer_product(gradient(h), taps) - h)
        previous, value = value, likelihood.value(measurement.apply(h), sigma)
        if 0 < value - previous < settings.tolerance * abs(previous):
            break

    gap = float(beta * np.linalg.norm(gradient(h), 2) - np.vdot(gradient(h), h).real)
    return Estimate(
        measurement.with_gains(h),
        iterations=t,
        log_likelihood=value,
        duality_gap=gap if taps == 1 else None,
    )


def _best_outer_product(gradient: ComplexArray, taps: int) -> ComplexArray:
    """Return the unit a ⊗ b ⊗ c furthest along the gradient; with taps, a local maximum."""
    a = np.linalg.svd(gradient, full_matrices=False)[0][:, 0]
    for _ in range(_ALTERNATIONS if taps > 1 else 1):
        b, _, c = np.linalg.svd((a.conj() @ gradient).reshape(-1, taps), full_matrices=False)
        row = np.kron(b[:, 0], c[0])
        a = gradient @ row.conj()
        a /= np.linalg.norm(a) or 1
    return np.outer(a, row)
