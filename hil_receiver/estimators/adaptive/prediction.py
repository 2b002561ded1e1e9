"""The error that an estimate expects of itself, or None where it cannot vouch for one."""

import math

import numpy as np

from hil_receiver.estimators.adaptive.faults.diagnosis import Faults
from hil_receiver.estimators.adaptive.gaps import Filled
from hil_receiver.estimators.adaptive.propagation import MOST_ROUNDS, NO_DOUBTS, Propagation
from hil_receiver.metrics import decibels

_MOST_SWEPT_SATURATION = 0.4
# The error, against the belief's variance: rays too faint to find, and what noiseless signs hide.
_UNSEEN_RAYS, _UNSEEN_AMPLITUDES = 0.35, 1.6
_REPAIRED = 1.25  # a model that needed mending is likely to be wrong in other ways too
_AMPLITUDE_SPREAD = 0.2  # the variance of an antenna's relative amplitude, where nothing ties it
_FEW_ANTENNAS, _DEEP_FADE, _CLEAN = 4, 0.02, 0.7  # the last two are shares of the power and the fit
# Two pilots can test nothing. Above 15 dB, even a slight fault outweighs the noise, and the tests
# need some dozens of measurements beyond those that the fit uses up.
_FEWEST_PILOTS, _QUIET, _FEWEST_SPARE = 3, 0.18, 44
_FEWEST_IF_REPAIRED = 8  # with fewer pilots, one fault passes for another
_MOST_UNCHECKED = 4.0  # of the stated noise power
_GAP_ERROR = 0.3  # of the power in directions that the axes cannot set apart as unmeasured
_DIRECTIONS_PER_PATH = 3  # that tell it from the others: one for each of its real parameters
_CLIPPED_ERROR = 0.07  # the variance of a Gaussian part that lies beyond the last threshold
_UNSTRUCTURED = 0.9  # with this leverage, each entry rests on its own levels


def predicted_nmse_db(state: Propagation, filled: Filled, faults: Faults) -> float | None:
    """Return the posterior's variance, widened for all that it does not describe.

    Saturated converters behind swept beams leave errors in amplitude that nothing here describes.
    """
    if (
        faults.unmodelled
        or faults.unsure
        or state.gave_up
        or (state.swept and state.saturation > _MOST_SWEPT_SATURATION)
    ):
        return None
    repaired = bool(faults.stuck or faults.dead) or state.doubts != NO_DOUBTS
    if _is_too_short(state, repaired):
        return None
    share, size = state.answer.geometry_share, len(filled.mean)
    power, error = float(np.vdot(filled.mean, filled.mean).real) / size, state.error / size
    error *= 1 + _UNSEEN_RAYS * share + _UNSEEN_AMPLITUDES * state.scale_free * state.saturation**20
    error *= 1 + (state.rounds / MOST_ROUNDS) ** 2  # a belief that creeps has not arrived
    if (
        state.schedule.unitary
        and not state.scale_free
        and state.answer.fit.leverage.sum() > _UNSTRUCTURED * size
    ):
        error = max(error, _CLIPPED_ERROR * state.levels.clipped_parts())
    error += filled.error / size + _missing_antennas(state)
    if gap := state.step.hidden_gap:
        error += max(_GAP_ERROR * gap, min(abs(1 - power - error), gap))
    error += share * _mistaken_gaps(state)
    if state.offsets is not None:  # what they get wrong goes into the channel, unless paths tie it
        error += (1 - share) * state.offsets.variance.sum(axis=1).mean() / state.unit**2
    if _may_hide_a_dead_antenna(state, faults, error):
        return None
    if state.scale_free:
        error = max(error, power * _amplitude_error(state, faults))
    error *= _REPAIRED if repaired else _unchecked_noise(state, power + error)
    return decibels(max(error / (error + power + 1e-300), _lost_in_noise(state)))


def _is_too_short(state: Propagation, repaired: bool) -> bool:
    """Whether a fault could pass unseen in so few levels, and yet be most of the error."""
    if state.schedule.count < (_FEWEST_IF_REPAIRED if repaired else _FEWEST_PILOTS):
        return True
    if state.sigma > _QUIET * state.unit:
        return False
    spare = np.count_nonzero(state.levels.weights) - state.answer.fit.leverage.sum()
    return bool(spare < _FEWEST_SPARE)


def _lost_in_noise(state: Propagation) -> float:
    """Return the least NMSE for a channel of the nominal norm, however sure the fit is.

    Even one path is lost if noise outweighs it in another beam, whose chance is the union bound.
    A linear estimate is then all there is (Ziv and Zakai, 1969).
    """
    size, ends = len(state.linear.z), (state.step.rx, state.step.tx)
    energy = math.prod(math.hypot(*along.tolist()) for along in state.linear.weights) ** 2
    links = math.prod(end.size for end in ends if end.kind == "separate")  # each has its own paths
    lost = [min(size / n / 2 * math.exp(-energy / n / 2), 1) for n in (1, links)]
    return max(lost[0], state.answer.path_weight * lost[1]) / (1 + energy / size)


def _unchecked_noise(state: Propagation, power: float) -> float:
    """Return how much more noise than stated there may be, where no spare pilot measures it.

    The fit then takes all that it hears for signal, and so has more than the nominal `power`.
    """
    if state.scale_free or state.blind or state.schedule.count > state.schedule.rank:
        return 1.0
    noise = 2 * (state.sigma / state.unit) ** 2
    return min(1 + max(power - 1, 0) * (1 - state.answer.geometry_share) / noise, _MOST_UNCHECKED)


def _mistaken_gaps(state: Propagation) -> float:
    """Return the geometry's error in unmeasured directions, where other paths would fit as well."""
    schedule, paths = state.schedule, len(state.answer.paths.gains)
    gap = 1 - schedule.rank / schedule.training.width
    if not gap or not paths:  # faint rays alone are too unsure to fill a gap
        return gap
    # Paths mimic one another in few directions. Noiseless signs hide half of what those measure.
    doubt = 1.0 if schedule.rank < schedule.count else state.saturation**10
    return _GAP_ERROR * gap * doubt * min(_DIRECTIONS_PER_PATH * paths / schedule.rank, 1) ** 2


def _missing_antennas(state: Propagation) -> float:
    """Return the error of the paths at antennas without a measurement, beyond the belief's."""
    rows = state.linear.weights[0].tolist()
    missing, unknown = rows.count(0), 1.0
    if state.observation.rx_array.kind != "separate" and missing < len(rows):
        unknown = min(_FEW_ANTENNAS / (len(rows) - missing), 1) ** 2
    return state.answer.geometry_share * unknown * missing / len(rows)


def _may_hide_a_dead_antenna(state: Propagation, faults: Faults, error: float) -> bool:
    """Whether an antenna is so faint that it may be dead, which would be most of the error."""
    rows, array = state.linear.weights[0], state.observation.rx_array
    if faults.totals is None or faults.totals.faintest > _DEEP_FADE + error or not rows.all():
        return False
    on_array = array.kind != "separate" and array.size > 2 * _FEW_ANTENNAS
    return error < 0.7 / array.size and not (on_array and state.answer.geometry_share > _CLEAN)


def _amplitude_error(state: Propagation, faults: Faults) -> float:
    """Return the variance of an antenna's relative amplitude, which signs show only through noise.

    Paths on an array tie the amplitudes to the phases, unless the levels show them to be off.
    """
    totals = faults.totals
    if totals is None or len(state.mean) < 2:
        return 0.0
    tied = state.answer.path_weight * (state.observation.rx_array.kind != "separate")
    free = (1 - tied) / (state.real_noise * totals.gains_information + 1 / _AMPLITUDE_SPREAD)
    return max(min(faults.unequal, _AMPLITUDE_SPREAD), free * (totals.gains_information > 1))
