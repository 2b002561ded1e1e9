"""The denoiser that trusts the arrays' geometry: the paths, plus the faint rays round them.

Rays come in lobes, so a faint one is likelier at an angle where either end already sees power.
Each pair of beams of the residual gets a Bernoulli-Gaussian prior from those two angular profiles,
and is replaced by its posterior mean. That softens the paths' threshold too.
"""

import math

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.arrays import Beams
from hil_receiver.estimators.adaptive.compiled import compiled
from hil_receiver.estimators.adaptive.linear import Fit, power
from hil_receiver.estimators.adaptive.paths import Paths

# The prior's constants, in units of the noise, were fitted to the built-in channel models.
_NOISE_ENERGY = 3.0  # a beam's energy counts as evidence above this
_PATH_ENERGY = 10.0  # a path counts as this much evidence, however strong it is
_LOBE_WEIGHT, _LOBE_KNEE = 0.9, 0.03
_DIFFUSE_WEIGHT, _DIFFUSE_KNEE = 0.05, 1.2
_RAY_ODDS, _RAY_ENERGY, _LEAST_RAY_ENERGY = 1.2, 4.0, 0.1

_PATH_PARAMETERS = 2  # complex: a gain, and two real angles
_PRIOR_LEVERAGE = 1.15  # the prior follows the noise too, which the slopes leave out


def fit_geometry(paths: Paths, spectrum: ComplexArray, rx: Beams, tx: Beams) -> Fit:
    """`spectrum` is what the paths leave of z, in each pair of beams."""
    a, b = rx.array.response(paths.turns[0]), tx.array.response(paths.turns[1])
    unit_a, unit_b = _unit_rows(a * rx.weights), _unit_rows(b * tx.weights)
    energy = power(spectrum)
    evidence = np.maximum(energy - _NOISE_ENERGY, 0)
    evidence += _PATH_ENERGY * power(rx.analysis @ unit_a.T) @ power(unit_b @ tx.analysis.T)
    shrunk, slopes = _shrink(
        spectrum,
        rx.array.smoothing @ evidence.sum(axis=1) / evidence.shape[1],
        tx.array.smoothing @ evidence.sum(axis=0) / evidence.shape[0],
        float(energy.mean()),
    )
    # Beams overlap. Missing entries add to the overlap for diffuse power, but not for one ray.
    seen = np.count_nonzero(rx.weights) * np.count_nonzero(tx.weights)
    share = math.sqrt(seen * len(rx.weights) * len(tx.weights)) / spectrum.size
    g = (a.T * paths.gains) @ b + share * (rx.synthesis.T @ shrunk @ tx.synthesis)
    of_paths = np.minimum(_PATH_PARAMETERS * power(unit_a).T @ power(unit_b), 1)
    of_beams = _PRIOR_LEVERAGE * share * (power(rx.analysis).T @ slopes @ power(tx.analysis))
    return Fit(g, of_paths + of_beams * (1 - of_paths))


def _unit_rows(vectors: ComplexArray) -> ComplexArray:
    return vectors / np.sqrt(power(vectors).sum(axis=1, keepdims=True) + 1e-200)


@compiled
def _shrink(
    spectrum: ComplexArray, arrivals: RealArray, departures: RealArray, mean_energy: float
) -> tuple[ComplexArray, RealArray]:
    """Return each pair of beams' posterior mean, and its slope."""
    level = 0.0
    for value in arrivals:
        level += value / len(arrivals)
    scale = _LOBE_WEIGHT * math.sqrt(level) / (level + _LOBE_KNEE)
    diffuse = _DIFFUSE_WEIGHT * max(mean_energy - _DIFFUSE_KNEE, 0.0) + 1e-4
    shrunk, slopes = np.empty(spectrum.shape, np.complex128), np.empty(spectrum.shape)
    for i in range(len(arrivals)):
        for j in range(len(departures)):
            expected = scale * arrivals[i] * departures[j] + diffuse
            gain = 1 - 1 / (1 + _LEAST_RAY_ENERGY + _RAY_ENERGY * expected)
            energy = spectrum[i, j].real ** 2 + spectrum[i, j].imag ** 2
            odds = _RAY_ODDS * expected * (1 - gain)
            active = odds / (odds + math.exp(-min(gain * energy, 50.0)))
            shrunk[i, j] = active * gain * spectrum[i, j]
            slopes[i, j] = active * gain * (1 + energy * (1 - active) * gain)
    return shrunk, slopes
