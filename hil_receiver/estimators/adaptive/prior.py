"""The third stage: denoise the linear problem in three ways, and blend the answers."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hil_receiver.estimators.adaptive.axes import ELEMENT, MAX_AXES, MAX_DIMENSIONS, Weights
from hil_receiver.estimators.adaptive.blend import blend, risk
from hil_receiver.estimators.adaptive.constants import Constants
from hil_receiver.estimators.adaptive.geometry import fit_geometry
from hil_receiver.estimators.adaptive.linear import Fit, Linear
from hil_receiver.estimators.adaptive.low_rank import fit_low_rank
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled

TRUSTED = 0.3  # below this share of the blend, the paths are not the channel's own
MOST_PATHS, _ENTRIES_PER_PATH = 32, 4
_NEW_PATHS, _ENTRIES_PER_NEW_PATH = 6, 512  # in one round
# A tie goes to low rank, by one parameter. In a tiny array that would rule the geometry out.
_FULL_HANDICAP_ENTRIES = 32
# Separate antennas share no angles, so a beam's own neighbours count for more than the profiles.
_SEPARATE = {"nearby_weight": 0.8, "profile_weight": 0.1}
# Larger arrays have more beams for as many rays, so a lone bright beam is more often noise.
_FITTED_PAIRS, _THINNING = 256, 0.5
# The faint rays' prior follows the noise too, by this share of their parameters. Between separate
# antennas each beam is its own evidence, so there it follows far more.
_UNSEEN = (0.3, 0.8, 2.0)  # by the number of such ends
_REST_MARGIN, _CANDIDATE = 1.5, 0.25
_HOPELESS = 0.6  # low rank is not tried if the paths' error is under this share of rank one's


class Paths(NamedTuple):
    """Gains [paths] at the axes' centres, and places [paths, axes, dimensions]."""

    gains: ComplexArray
    places: RealArray


NO_PATHS = Paths(np.zeros(0, complex), np.zeros((0, MAX_AXES, MAX_DIMENSIONS)))


class Answer(NamedTuple):
    """The blend, and the paths.

    path_weight     the share of the blend that went to the paths and their rest
    geometry_share  that, less the rest's part of the power
    moving          whether the paths' last axis holds their Dopplers
    """

    fit: Fit
    paths: Paths
    path_weight: float
    geometry_share: float
    moving: bool = False


def denoise(
    linear: Linear,
    start: Paths,
    grow: bool,
    saturation: float,
    constants: Constants,
    trust_geometry: bool = False,
) -> Answer:
    """Return the approximate posterior mean. The paths begin at `start`, and may `grow`."""
    z, size = linear.z, len(linear.z)
    means, leverages = np.empty((3, size), complex), np.empty((3, size))
    weights, inverse, seen = _wiener(z, linear.weights, means[1], leverages[1])
    constants, separate, threshold = _adapted(constants, linear)
    threshold += constants.saturated_margin * saturation
    most = len(start.gains) + grow * (_NEW_PATHS + size // _ENTRIES_PER_NEW_PATH)
    most = min(most, MOST_PATHS, seen // _ENTRIES_PER_PATH)
    sure_share = 0.0 if trust_geometry else math.exp(-_REST_MARGIN / math.sqrt(max(seen, 1)))
    means[0], leverages[0], gains, places, floor = fit_geometry(
        *linear, weights, *start, threshold, most, constants, (sure_share, _CANDIDATE)
    )
    dimensions = sum(len(axis.coordinates) for axis in linear.axes)
    faint = max(leverages[0].sum() - len(gains) * (1 + dimensions / 2), 0) / floor
    in_paths = _add_rest(z, weights, floor, means[0], leverages[0]) if floor > 1 else 1.0
    count = 1 if trust_geometry else 2
    rank_one = sum(len(along) - 1 for along in linear.weights) * seen / size + 1
    unseen = _UNSEEN[separate] * faint
    error = risk(z, weights, means[0], leverages[0]) + 2 * unseen
    hopeful = separate or size < 64 or error > _HOPELESS * rank_one
    if hopeful and not trust_geometry:
        (means[2], leverages[2]), count = fit_low_rank(linear, weights, inverse), 3
    tie = min(size / _FULL_HANDICAP_ENTRIES, 1.0)
    handicaps = np.array([tie + unseen, min(0.5 + size / 128, 1.0), 0.0])
    mean, leverage, shares = blend(z, weights, means[:count], leverages[:count], handicaps)
    weight = float(shares[0])
    return Answer(Fit(mean, leverage), Paths(gains, places), weight, weight * in_paths)


def _adapted(constants: Constants, linear: Linear) -> tuple[Constants, int, float]:
    """Return these axes' constants, the count of separate ends, and a path's least energy."""
    size = len(linear.z)
    separate = sum(axis.kind == ELEMENT and len(axis.grid) > 1 for axis in linear.axes[:2])
    pairs = len(linear.weights[0]) * len(linear.weights[1])
    if separate:
        constants, pairs = constants._replace(**_SEPARATE), 1
    # A sparse array resolves far more directions than it has elements.
    cells = math.prod(len(axis.grid) / 2 ** len(axis.coordinates) for axis in linear.axes) / 2
    thinning = (min(_FITTED_PAIRS / pairs, 1) * min(size / cells, 1)) ** _THINNING
    constants = constants._replace(nearby_weight=constants.nearby_weight * thinning)
    dimensions = sum(len(axis.coordinates) for axis in linear.axes)
    margin = constants.margin + constants.margin_per_dimension * (dimensions - 2)
    return constants, separate, math.log(max(size, cells)) + margin


def _add_rest(
    z: ComplexArray, weights: RealArray, floor: float, mean: ComplexArray, leverage: RealArray
) -> float:
    """Add a Wiener estimate of the rest behind `floor`. Return the paths' share of the power."""
    squares = weights**2
    rest = (floor - 1) * squares.sum() / (squares @ squares)
    explained = np.vdot(mean, mean * squares).real / squares.sum()
    gains = rest * weights / (1 + rest * squares)
    mean += gains * (z - weights * mean)
    leverage += gains * weights * (1 - leverage)
    return float(explained / (explained + rest))


def denoise_without_geometry(linear: Linear) -> Answer:
    """Return the blend of the other two priors, which is far quicker to compile."""
    means, leverages = np.empty((2, len(linear.z)), complex), np.empty((2, len(linear.z)))
    weights, inverse, _ = _wiener(linear.z, linear.weights, means[0], leverages[0])
    means[1], leverages[1] = fit_low_rank(linear, weights, inverse)
    mean, leverage, _ = blend(linear.z, weights, means, leverages, np.array([1.0, 0.0]))
    return Answer(Fit(mean, leverage), NO_PATHS, 0.0, 0.0)


def entry_weights(linear: Linear) -> RealArray:
    """Return the weight of each entry of z."""
    return functools.reduce(np.multiply.outer, linear.weights).ravel()


@compiled
def _wiener(
    z: ComplexArray, weights: Weights, mean: ComplexArray, leverage: RealArray
) -> tuple[RealArray, RealArray, int]:
    """Fill in the fit for independent CN(0, 1) entries.

    Return each entry's weight, its inverse or else zero, and how many entries were measured.
    """
    product, inverse, seen, n = np.empty(len(z)), np.empty(len(z)), 0, 0
    for first in weights[0]:
        for second in weights[1]:
            for third in weights[2]:
                for fourth in weights[3]:
                    w = first * second * third * fourth
                    product[n], inverse[n] = (w, 1 / w) if w > 1e-30 else (0.0, 0.0)
                    mean[n], leverage[n] = z[n] * (w / (1 + w * w)), w * w / (1 + w * w)
                    seen += w > 1e-30
                    n += 1
    return product, inverse, seen
