"""The denoiser that trusts the geometry: the paths, plus the faint rays round them.

Rays come in clusters, so a faint one is likelier at an angle, delay or Doppler where power is seen
already. Each beam s of the paths' residual gets a Bernoulli-Gaussian prior from the power profile
along each axis and from the power round that beam, and is replaced by its posterior mean:

    s · g · odds / (odds + exp(−g·|s|²)),    g = v/(1 + v),

where the odds and the variance v both grow with the power expected there.
"""

import math

import numpy as np

from hil_receiver.estimators.adaptive.axes import MAX_AXES, Axes, Weights
from hil_receiver.estimators.adaptive.beamspace import (
    collapse,
    expand,
    outer_sum,
    power,
    weighted_beams,
)
from hil_receiver.estimators.adaptive.constants import Constants
from hil_receiver.estimators.adaptive.path_fit import responses
from hil_receiver.estimators.adaptive.path_search import find_paths, superpose
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled, subroutine

_float = np.float32


@compiled
def fit_geometry(
    z: ComplexArray,
    axes: Axes,
    weights: Weights,
    entry_weights: RealArray,
    gains: ComplexArray,
    places: RealArray,
    threshold: float,
    most: int,
    constants: Constants,
    rest_margin: tuple[float, float],
) -> tuple[ComplexArray, RealArray, ComplexArray, RealArray, float]:
    """Return the fields of a `Fit`, the paths' gains and places, and each beam's level."""
    b = [weighted_beams(axes[a], weights[a]) for a in range(MAX_AXES)]
    analysis, synthesis = (b[0][0], b[1][0], b[2][0], b[3][0]), (b[0][1], b[1][1], b[2][1], b[3][1])
    gains, places, mean, spectrum, floor = find_paths(
        z,
        axes,
        weights,
        analysis,
        entry_weights,
        gains,
        places,
        threshold,
        most,
        constants.crowding,
        rest_margin,
    )
    evidence, of_paths = _path_shares(axes, weights, analysis, places, len(z), len(spectrum))
    slopes = _shrink(spectrum, evidence, axes, len(z), constants, floor)
    faint = collapse(spectrum, synthesis)
    squares = (_squares(b[0][0]), _squares(b[1][0]), _squares(b[2][0]), _squares(b[3][0]))
    of_beams = collapse(slopes, squares)

    seen = 0
    for weight in entry_weights:
        seen += weight > 0
    # Beams overlap. Missing entries add to the overlap for diffuse power, but not for one ray.
    share = math.sqrt(seen / len(z))
    parameters = 1.0  # complex: a gain, and half of one for each real dimension
    for axis in axes:
        share *= _mean_squared_norm(axis.frame)
        parameters += len(axis.coordinates) / 2
    leverage = np.empty(len(z))
    for n in range(len(z)):
        mean[n] += complex(share * faint[n].real, share * faint[n].imag)
        fitted = min(parameters * of_paths[n], 1.0)
        leverage[n] = fitted + constants.prior_leverage * share * of_beams[n] * (1 - fitted)
    return mean, leverage, gains, places, floor


@compiled
def sum_paths(axes: Axes, gains: ComplexArray, places: RealArray, entries: int) -> ComplexArray:
    """Return the sum of these paths alone, flat."""
    return superpose(axes, gains, places, entries)


@subroutine
def _squares(matrix: ComplexArray) -> RealArray:
    out = np.empty(matrix.shape, _float)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i, j] = power(matrix[i, j])
    return out


@subroutine
def _mean_squared_norm(frame: ComplexArray) -> float:
    total = 0.0
    for i in range(frame.shape[0]):
        for j in range(frame.shape[1]):
            total += power(frame[i, j])
    return total / len(frame)


@subroutine
def _path_shares(
    axes: Axes,
    weights: Weights,
    analysis: tuple[ComplexArray, ...],
    places: RealArray,
    entries: int,
    beams: int,
) -> tuple[RealArray, RealArray]:
    """Return the sum, over paths of unit energy, of their power in each beam and in each entry."""
    if not len(places):
        return np.zeros(beams, _float), np.zeros(entries, _float)
    in_beams, in_entries = [], []
    for a in range(MAX_AXES):
        u, weight = responses(axes[a], places, a, 1), weights[a]
        unit = np.empty(u.shape, np.complex64)
        for k in range(len(u)):
            energy = 1e-200
            for n in range(len(weight)):
                energy += power(u[k, n]) * weight[n] ** 2
            for n in range(len(weight)):
                unit[k, n] = u[k, n] * (weight[n] / math.sqrt(energy))
        in_beams.append(_squares(np.dot(unit, analysis[a].T)))
        in_entries.append(_squares(unit))
    ones = np.ones(len(places), _float)
    return outer_sum(ones, in_beams), outer_sum(ones, in_entries)


@subroutine
def _shrink(
    spectrum: ComplexArray,
    evidence: RealArray,
    axes: Axes,
    entries: int,
    c: Constants,
    level_of_rest: float,
) -> RealArray:
    """Replace each beam by its posterior mean, and return the slopes of that map."""
    mean_energy = level = _float(0)
    unit = _float(1 / level_of_rest)
    path_energy = _float(c.path_energy * (entries / 256) ** c.path_growth)
    for n in range(len(spectrum)):
        energy = unit * power(spectrum[n])
        excess = max(energy - _float(c.noise_energy), _float(0))
        evidence[n] = path_energy * evidence[n] + excess
        mean_energy += energy
        level += evidence[n]
    mean_level = level / len(spectrum) + 1e-6
    floor = c.noise_discount * math.exp(-c.noise_energy)  # noise alone gives exp(−noise_energy)
    smoothing = (axes[0].smoothing, axes[1].smoothing, axes[2].smoothing, axes[3].smoothing)
    nearby = expand(evidence, smoothing)
    profiles = [_profile(nearby, smoothing, a, floor) for a in range(MAX_AXES)]
    scale = (
        c.profile_weight
        * (entries / 256) ** -c.dilution
        * mean_level ** (1 + c.profile_growth)
        / (1 + c.knee / mean_level)
    )
    slopes = outer_sum(np.full(1, scale, _float), profiles)
    diffuse = _float(c.diffuse_weight * max(float(mean_energy) / len(spectrum) - 1.2, 0.0) + 1e-4)
    one, least = _float(1), _float(1 + c.least_ray_energy)
    near, ray_energy, ray_odds = _float(c.nearby_weight), _float(c.ray_energy), _float(c.ray_odds)
    parts = spectrum.view(_float)
    for n in range(len(slopes)):
        expected = slopes[n] + near * nearby[n] + diffuse
        lost = one / (least + ray_energy * expected)
        gain, odds = one - lost, ray_odds * expected * lost
        exponent = gain * unit * (parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1])
        inactive = one - min(exponent, _float(50)) * _float(1 / 256)
        for _ in range(8):  # exp(−x) as (1 − x/256)²⁵⁶, which vectorises
            inactive *= inactive
        active = odds / (odds + inactive)
        parts[2 * n] *= active * gain
        parts[2 * n + 1] *= active * gain
        slopes[n] = active * gain * (one + exponent * (one - active))
    return slopes


@subroutine
def _profile(
    values: RealArray, matrices: tuple[RealArray, ...], number: int, floor: float
) -> RealArray:
    """Return the mean over every other axis, less a soft floor, at unit mean: [1, beams]."""
    count, inner = len(matrices[number]), 1
    for later in range(number + 1, MAX_AXES):
        inner *= len(matrices[later])
    if count == 1:
        return np.ones((1, 1), _float)
    cube = values.reshape(len(values) // (count * inner), count, inner)
    out = np.zeros((1, count), _float)
    for i in range(len(cube)):
        if inner == 1:
            for b in range(count):
                out[0, b] += cube[i, b, 0]
            continue
        for b in range(count):
            total = _float(0)
            for j in range(inner):
                total += cube[i, b, j]
            out[0, b] += total
    mean = 0.0
    for b in range(count):
        value = out[0, b] * count / len(values) + 1e-6
        out[0, b] = value * value / (value + floor)
        mean += out[0, b] / count
    for b in range(count):
        out[0, b] /= mean
    return out
