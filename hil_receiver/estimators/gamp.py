"""EM-BG-GAMP: message passing with a learnt Bernoulli-Gaussian prior on the 2-D DFT of H.

This is the compressed-sensing baseline of Mo, Schniter and Heath. The unknown is X, with
G = F·X·Fᴴ·S for the unitary DFT F.
"""

import numpy as np
from scipy.special import expit

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.likelihood import mills_ratio
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation

# The blocks repeat the same rows, which makes undamped GAMP oscillate. Many blocks at a high SNR
# can make it diverge even so, and then it starts again with the next step size.
_STEPS = (0.4, 0.2, 0.1, 0.05)
_REVERSAL = 0.02  # of ‖X‖²: two moves whose inner product is further below zero show divergence
_FIRST_DENSITY = 0.02
_SETTLED = 1e-5  # squared relative change of X
_TINY = 1e-12


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Return the approximate posterior mean of H."""
    for step in _STEPS:
        x, iterations, diverged = _pass_messages(observation, settings.max_iterations, step)
        if not diverged:
            break
    channel = np.fft.ifft(np.fft.fft(x, axis=0, norm="ortho"), axis=1, norm="ortho")
    return Estimate(channel, iterations=iterations)


def _pass_messages(
    observation: Observation, max_iterations: int, damped_step: float
) -> tuple[ComplexArray, int, bool]:
    """Return X, the iterations, and whether they were cut short by divergence."""
    assert observation.noise_std is not None
    phasors = observation.phasors()
    noise = max(observation.noise_std, 0.05) ** 2
    mixing = np.fft.ifft(observation.training.block, axis=0, norm="ortho")
    unmixing, spread = mixing.conj().T, np.abs(mixing) ** 2

    x = anchor = move = np.zeros(observation.shape, complex)
    density = max(_FIRST_DENSITY, 0.9 / x.size)
    power = 1 / density
    x_var: RealArray = np.ones(observation.shape)
    score = np.zeros(phasors.shape, complex)
    p_var = curvature = np.zeros(observation.shape[1])
    iterations = 0
    while iterations < max_iterations:
        step = damped_step if iterations else 1.0
        iterations += 1
        # Variances are the same down a column, because F has entries of one magnitude.
        p_var = p_var + step * (x_var.mean(axis=0) @ spread - p_var)
        p = np.fft.fft(x, axis=0, norm="ortho") @ mixing - p_var * score
        new_score, new_curvature = _output_step(phasors, p, p_var, noise)
        score += step * (new_score - score)
        curvature = curvature + step * (new_curvature - curvature)
        anchor = anchor + step * (x - anchor)

        r_var = 1 / (spread @ curvature + _TINY)
        r = anchor + r_var * (np.fft.ifft(score.sum(axis=0), axis=0, norm="ortho") @ unmixing)
        previous = x
        x, x_var, active = _input_step(r, r_var, density, power)
        last_move, move = move, x - previous
        turned = np.vdot(last_move, move).real < -_REVERSAL * np.vdot(previous, previous).real
        if turned and iterations > 2:  # the first move is undamped, and often overshoots
            return previous, iterations, True
        density = float(np.clip(active.mean(), 0.5 / x.size, 1 - 1e-6))
        power = float(np.mean(np.abs(x) ** 2 + x_var)) / density
        if np.vdot(move, move).real <= _SETTLED * np.vdot(x, x).real:
            break
    return x, iterations, False


def _output_step(
    phasors: ComplexArray, p: ComplexArray, p_var: RealArray, noise: float
) -> tuple[ComplexArray, RealArray]:
    """Return each measurement's score, and each column's mean curvature summed over blocks."""
    scale = np.sqrt(p_var / 2 + noise)
    z = phasors * p / scale
    real, imag = mills_ratio(z.real), mills_ratio(z.imag)
    bend = (real * (real + z.real) + imag * (imag + z.imag)) * (phasors != 0)
    score = phasors.conj() * (real + 1j * imag) / (2 * scale)
    return score, bend.sum(axis=0).mean(axis=0) / (4 * scale**2)


def _input_step(
    r: ComplexArray, r_var: RealArray, density: float, power: float
) -> tuple[ComplexArray, RealArray, RealArray]:
    """Return the mean, variance and chance of being non-zero of X, given r = X + CN(0, r_var)."""
    gain = power / (power + r_var)
    energy = np.abs(r) ** 2
    odds = np.log(density / (1 - density)) - np.log1p(power / r_var) + gain * energy / r_var
    active = expit(odds)
    variance = active * (gain * r_var + (1 - active) * gain**2 * energy)
    return active * gain * r, variance, active
