"""The paths that stand out of the noise: found on the grid of beams, then freed from it."""

import math

import numpy as np

from hil_receiver.estimators.adaptive.axes import MAX_AXES, MAX_DIMENSIONS, Axes, Weights
from hil_receiver.estimators.adaptive.beamspace import expand, outer_sum, power
from hil_receiver.estimators.adaptive.path_fit import refine, responses
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import subroutine

_KEPT = 0.8  # of the threshold, so that a path does not come and go
_STEPS = 3
# Peaks are taken together if they are this strong against the highest, and overlap this little.
_COMPARABLE, _APART = 0.15, 0.03
_MOST_PEAKS = 512


@subroutine
def find_paths(
    z: ComplexArray,
    axes: Axes,
    weights: Weights,
    analysis: tuple[ComplexArray, ...],
    entry_weights: RealArray,
    gains: ComplexArray,
    places: RealArray,
    first_threshold: float,
    most: int,
    crowding: float,
    rest_margin: tuple[float, float],
) -> tuple[ComplexArray, RealArray, ComplexArray, ComplexArray, float]:
    """Refit the paths given, and add others, up to `most` in all.

    `first_threshold` is the least energy of a path, in units of the noise. It falls as paths are
    found, since each makes another likelier. Returns the gains, the places, their sum without the
    weights, what they leave of z in each beam, and the level of that. Paths are judged against this
    level where it is higher than the noise's by `rest_margin`.
    """
    gains, places, known = gains.copy(), places.copy(), -1
    judged = 1.0  # the level against which the paths have been judged
    while True:
        threshold = first_threshold - crowding * math.log(max(len(gains), 1))
        gains, places = _settle(z, axes, weights, gains, places, threshold * judged)
        model = superpose(axes, gains, places, len(z))
        residual = np.empty(len(z), np.complex64)
        for n in range(len(z)):
            w = entry_weights[n]
            residual[n] = complex(z[n].real - w * model[n].real, z[n].imag - w * model[n].imag)
        spectrum = expand(residual, analysis)
        floor = max(_level(spectrum) * rest_margin[0], 1.0)
        grew, known = len(gains) > known, len(gains)
        if judged > 1:
            return gains, places, model, spectrum, floor
        if grew and known < most:
            # Paths that are not yet fitted raise the level, so candidates need less than they will.
            least = threshold * max(floor * rest_margin[1], 1.0)
            gains, places = _with_peaks(
                spectrum, axes, weights, analysis, gains, places, least, most
            )
        if len(gains) == known:
            if floor == 1 or not known:
                return gains, places, model, spectrum, floor
            judged = floor


@subroutine
def _level(spectrum: ComplexArray) -> float:
    """Return the mean power of the beams that hold no ray.

    It is the likeliest mean of exponential powers, if those above a cut are known only as such.
    """
    level = 1.0
    for _ in range(12):
        cut, total, below = np.float32(1.5 * level), np.float32(0), np.float32(0.5)
        for n in range(len(spectrum)):
            energy = power(spectrum[n])
            total += min(energy, cut)
            below += np.float32(energy < cut)
        last, level = level, min(total / below, 4 * level)
        if level < 1.1 * last:
            break
    return level


@subroutine
def superpose(axes: Axes, gains: ComplexArray, places: RealArray, size: int) -> ComplexArray:
    """Return the sum of the paths, flat."""
    if not len(gains):
        return np.zeros(size, np.complex128)
    factors = [responses(axes[a], places, a, 1) for a in range(MAX_AXES)]
    return outer_sum(gains, factors)


@subroutine
def _settle(
    z: ComplexArray,
    axes: Axes,
    weights: Weights,
    gains: ComplexArray,
    places: RealArray,
    threshold: float,
) -> tuple[ComplexArray, RealArray]:
    """Fit all paths together, dropping any that the others make needless."""
    faintest = threshold
    for weight in weights:
        energy = 1e-60
        for value in weight:
            energy += value * value
        faintest /= energy
    while len(gains):
        count, ridge = len(gains), np.empty(len(gains))
        for k in range(count):
            # A gain's own size is its prior, up to the whole channel's: close paths could
            # otherwise grow without end while they cancel.
            ridge[k] = 1 / max(min(power(gains[k]), 1.0), faintest)
        significance, gram = refine(z, axes, weights, gains, places, ridge, _STEPS)
        kept = 0
        for k in range(count):
            needless = not significance[k] >= _KEPT * threshold
            for m in range(count):  # of two that stand in for each other, only the weaker goes
                weaker = (significance[m], m) < (significance[k], k)
                if weaker and power(gram[k, m]) > _APART * gram[k, k].real * gram[m, m].real:
                    needless = False
            if not needless:
                gains[kept] = gains[k]
                _copy_place(places, k, places, kept)
                kept += 1
        gains, places = gains[:kept], places[:kept]
        if kept == count:
            break
    return gains, places


@subroutine
def _copy_place(source: RealArray, k: int, target: RealArray, m: int) -> None:
    for number in range(MAX_AXES):
        for d in range(MAX_DIMENSIONS):
            target[m, number, d] = source[k, number, d]


@subroutine
def _with_peaks(
    spectrum: ComplexArray,
    axes: Axes,
    weights: Weights,
    analysis: tuple[ComplexArray, ...],
    gains: ComplexArray,
    places: RealArray,
    threshold: float,
    most: int,
) -> tuple[ComplexArray, RealArray]:
    """Return the paths, and after them a path at each of the spectrum's highest peaks."""
    top, highest = 0.0, 0
    for n in range(len(spectrum)):
        if power(spectrum[n]) > top:
            top, highest = power(spectrum[n]), n
    if not top >= threshold:
        return gains, places
    beams, energies = np.empty((_MOST_PEAKS, MAX_AXES), np.intp), np.empty(_MOST_PEAKS)
    flat, found, least = np.empty(_MOST_PEAKS, np.intp), 0, max(threshold, _COMPARABLE * top)
    for n in range(len(spectrum)):
        if power(spectrum[n]) >= least and (found < _MOST_PEAKS - 1 or n == highest):
            flat[found], energies[found], rest = n, power(spectrum[n]), n
            for number in range(MAX_AXES - 1, -1, -1):
                rest, beams[found, number] = divmod(rest, len(analysis[number]))
            found += 1
            if found == _MOST_PEAKS:
                break
    more_gains = np.empty(most, np.complex128)
    more_places, count = np.empty((most, MAX_AXES, MAX_DIMENSIONS)), len(gains)
    for k in range(count):
        more_gains[k] = gains[k]
        _copy_place(places, k, more_places, k)
    while count < most:
        best = 0
        for c in range(found):
            best = c if energies[c] > energies[best] else best
        if energies[best] == 0:
            break
        gain = complex(spectrum[flat[best]])
        for number in range(MAX_AXES):
            for d in range(MAX_DIMENSIONS):
                more_places[count, number, d] = axes[number].grid[beams[best, number], d]
            u = responses(axes[number], more_places[count : count + 1], number, 1)
            match = 0j
            for n in range(u.shape[1]):
                match += analysis[number][beams[best, number], n] * weights[number][n] * u[0, n]
            gain *= match.conjugate() / (power(match) + 1e-60)
        more_gains[count], count = gain, count + 1
        for c in range(found):
            overlap = 1.0 if energies[c] else 0.0
            for number in range(MAX_AXES):
                if overlap > _APART and beams[c, number] != beams[best, number]:
                    matrix, inner = analysis[number], np.complex64(0)
                    for n in range(matrix.shape[1]):
                        inner += (
                            matrix[beams[c, number], n].conjugate() * matrix[beams[best, number], n]
                        )
                    overlap *= power(inner)
            if overlap > _APART:
                energies[c] = 0
    return more_gains[:count], more_places[:count]
