"""The phase ramp across an array, which no frame shows: it shifts every direction alike.

Each function returns the shift s that belongs to the waves and not to the chains. The waves' true
frequencies are then frequencies − s, and the gains are gains ∘ exp(j·coordinates·s).
"""

import math

import numpy as np

from hil_receiver.estimators.self_calibration.waves import Beams, WaveFit
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError

# Chains that are nearly ideal, with this |mean phasor|, keep their ramp. But among many beams
# random ones can look so too, and so the waves may lie only this much further from real directions.
_NEARLY_IDEAL, _SLACK = 0.7, 0.2
_MOST_WAVES = 64  # the clearest, which are enough to place the others
_FAR_OUTSIDE = math.pi / 2  # a wave this far from any real direction is a false one
_AGREEMENT = math.radians(5)  # how far a stated direction may be off, if the beams are narrower
_FEWEST_AGREEING = 0.5  # of the waves, by weight; in the others a reflection may be the strongest


def blind_shift(fit: WaveFit, beams: Beams) -> RealArray:
    """Return the shift that leaves the gains nearest to 1, or else keeps every direction real."""
    shift = -beams.nearest(fit.gains[None])[0]
    if np.isfinite(beams.array.periods).all():
        return shift
    # Without a lattice, a real wave's frequency lies on a sphere of radius 2π, or on a flat array
    # inside a circle. Take the middle of the shifts that put the most waves there.
    clearest = np.argsort(-fit.shares)[:_MOST_WAVES]
    frequencies, weights = fit.frequencies[clearest], fit.shares[clearest] ** 2

    def cost(shifts: RealArray) -> RealArray:
        total = np.zeros(len(shifts))
        for frequency, weight in zip(frequencies, weights, strict=True):
            beyond = np.linalg.norm(beams.wrapped(frequency - shifts), axis=1) - 2 * np.pi
            total += weight * np.clip(abs(beyond) if len(shift) == 3 else beyond, 0, _FAR_OUTSIDE)
        return total

    candidates, steps = beams.grid, beams.steps
    for _ in range(3):  # each time on a finer grid round the best
        costs = cost(candidates)
        best = candidates[costs <= costs.min() + 1e-9]
        middle = best[0] + beams.wrapped(best - best[0]).mean(axis=0)
        if len(best) > 1:
            break
        steps = steps / 4
        candidates = middle + steps * (np.indices([9] * len(shift)).reshape(len(shift), -1).T - 4)
    flat = np.exp(1j * np.angle(fit.gains)) * beams.waves(shift)
    is_real = cost(shift[None])[0] < costs.min() + _SLACK * weights.sum()
    return shift if abs(flat.mean()) > _NEARLY_IDEAL and is_real else middle


def known_shift(found: RealArray, weights: RealArray, stated: RealArray, beams: Beams) -> RealArray:
    """Return the shift that takes the most waves to their stated frequencies, or refuse."""
    known = ~np.isnan(stated).any(axis=1)
    offsets, weights = beams.wrapped(found[known] - stated[known]), weights[known]
    reach = np.maximum(np.pi / (np.ptp(beams.places, axis=0) + 0.5), 2 * np.pi * _AGREEMENT)

    def agreeing(shift: RealArray) -> RealArray:
        return weights * (np.linalg.norm(beams.wrapped(offsets - shift) / reach, axis=1) < 1)

    shift = max(offsets[np.argsort(-weights)[:_MOST_WAVES]], key=lambda one: agreeing(one).sum())
    for _ in range(2):
        shift = shift + np.average(beams.wrapped(offsets - shift), 0, agreeing(shift) + 1e-100)
    if agreeing(shift).sum() <= _FEWEST_AGREEING * weights.sum():
        raise InputError(
            f"only {np.count_nonzero(agreeing(shift))} of the {len(offsets)} known directions "
            "agree with the strongest paths in the frames, under any chain gains.\n"
            "Give (azimuth, elevation) in degrees, in the order of the frames and the users. "
            "Azimuth counts from the array's +x axis towards +y, and elevation towards +z."
        )
    return shift


def frequencies_of(directions_deg: RealArray, beams: Beams) -> RealArray:
    """Return the spatial frequency of each (azimuth, elevation)."""
    azimuth, elevation = np.radians(directions_deg).T
    level = np.cos(elevation)
    vectors = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], 1)
    return 2 * np.pi * vectors @ beams.array.axes.T


def without_ramp(logs: ComplexArray, places: RealArray) -> ComplexArray:
    """Remove from log gain + j·phase what no frame can show: their mean, and a phase ramp."""
    centred = logs - logs.mean()
    return centred - 1j * places @ np.linalg.lstsq(places, centred.imag)[0]
