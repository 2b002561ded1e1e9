"""`self_calibrate()`: each chain's gain and phase, from the levels of ordinary frames.

Paths come and go, while the chains stay. So the right gains are those under which every frame is a
few plane waves:

    argmax over d_rx, d_tx of  Σ_frames max over paths of  L(diag(d_rx)·H(paths)·diag(d_tx))

The phases start from the frames' strongest singular vectors. Then path fits alternate with Newton
steps on the likelihood of the gains, and last the correction is shrunk towards none by James and
Stein's rule, so that arrays that are already right stay so.

A phase ramp across an array cannot be seen: it shifts every angle alike.
"""

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.request import subject_of
from hil_receiver.observation import Captured, Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError

if TYPE_CHECKING:
    from hil_receiver.estimators.adaptive.propagation import Propagation

FEWEST_FRAMES, MOST_FRAMES, MOST_MEASUREMENTS = 5, 400, 2**21
_ENDS = ("receive", "transmit")
_MOST_STEPS, _ROUNDS = 25, 12
_SETTLED = 0.02  # a step's mean square, against the gains' own variance
_LARGEST_STEP = 0.3
_MOST_ALIKE = 0.4  # 1 for one static scene, and 0 for scenes that have nothing in common
_STARTS = 12


def self_calibrate(
    observations: Iterable[Observation | Captured],
) -> tuple[AntennaArray, AntennaArray]:
    """Return the receive and transmit arrays, with the gains that the levels reveal.

    Give it some fifty frames of different scenes, from the same arrays; it reads up to 400. Pass
    the results as `rx_array` and `tx_array` for later frames. An end of `separate` antennas keeps
    its gains. Angles are then right up to one unknown shift at each end.

    Raises `InputError` if the frames have too few distinct directions, or are not made of paths.
    """
    frames = _checked(observations)
    given = frames[0].rx_array, frames[0].tx_array
    ends = [end for end, array in enumerate(given) if len(array.axes) and array.beam_grid]
    if not ends:
        raise InputError(
            "self-calibration needs an array with a geometry at one end at least. "
            "For separate cables, use `hil-rx calibrate` with its fixture."
        )
    factors = [np.ones(array.size, complex) for array in given]
    states = [_propagate(frame, given, False) for frame in frames]
    for end in ends:
        unfolded = [_unfolded(state, end, given) for state in states]
        _check_directions(unfolded, _ENDS[end])
        factors[end] = _first_phases(unfolded, given[end])

    variances = [np.ones((2, array.size)) for array in given]
    for _ in range(_MOST_STEPS):
        arrays = _applied(given, factors)
        terms = [_derivatives(frame, _propagate(frame, arrays, True)) for frame in frames]
        settled = True
        for end in ends:
            gradient, curvature = np.sum([term[end] for term in terms], axis=0)
            variances[end] = 1 / (curvature + 1 / _LARGEST_STEP**2)
            step = np.clip(gradient * variances[end], -_LARGEST_STEP, _LARGEST_STEP)
            step = _visible(step, given[end])
            factors[end] *= np.exp(step[0] + 1j * step[1])
            settled &= bool(np.mean(step**2 / variances[end]) < _SETTLED)
        if settled:
            break
    for end in ends:
        factors[end] = _shrunk(factors[end], variances[end], given[end])
    arrays = _applied(given, factors)
    _check_fit([_propagate(frame, arrays, False) for frame in frames[:: -(-len(frames) // 20)]])
    return arrays


def _checked(observations: Iterable[Observation | Captured]) -> list[Observation]:
    if not isinstance(observations, Iterable):
        raise InputError("self_calibrate takes a list of frames.")
    locked = (item for item in observations if getattr(item, "observation", item) is not None)
    frames, size = [], 0
    for item in itertools.islice(locked, MOST_FRAMES):
        frames.append(subject_of(item).observation)
        size += frames[-1].levels.size
        if size > MOST_MEASUREMENTS and len(frames) >= 50:
            break
    if len(frames) < FEWEST_FRAMES:
        raise InputError(
            f"self-calibration needs at least {FEWEST_FRAMES} frames of distinct directions, and "
            f"has {len(frames)}. Record about fifty, while an antenna or the scene moves."
        )
    if len({(frame.rx_array, frame.tx_array) for frame in frames}) > 1:
        raise InputError("the frames have different arrays. Calibrate each bench by itself.")
    return frames


def _applied(
    given: tuple[AntennaArray, AntennaArray], factors: list[ComplexArray]
) -> tuple[AntennaArray, AntennaArray]:
    """Return the arrays with their gains corrected, at the mean power that they had."""
    found = []
    for array, factor in zip(given, factors, strict=True):
        gains = array.gains * factor
        found.append(
            array.with_gains(gains * math.sqrt(array.mean_power / np.mean(abs(gains) ** 2)))
        )
    return found[0], found[1]


def _propagate(
    frame: Observation, arrays: tuple[AntennaArray, AntennaArray], trust_geometry: bool
) -> "Propagation":
    from hil_receiver.estimators.adaptive.propagation import Propagation

    state = Propagation(frame.replace(rx_array=arrays[0], tx_array=arrays[1]))
    state.converge(_ROUNDS, trust_geometry)
    return state


def _unfolded(
    state: "Propagation", end: int, arrays: tuple[AntennaArray, AntennaArray]
) -> ComplexArray:
    """Return the linear problem with a row for each element at this end, and noise near unity."""
    sizes = [len(weights) for weights in state.linear.weights]
    z = np.moveaxis(state.linear.z.reshape(sizes), end, 0).reshape(sizes[end], -1)
    if end and len(state.linear.axes[1].mixing):
        phasors = np.exp(-1j * np.angle(arrays[1].gains))
        z = state.step.training.unmix(z.T).T * phasors[:, None]
    return z


def _check_directions(unfolded: list[ComplexArray], end: str) -> None:
    """Compare the frames' covariances A = H·Hᴴ: tr(A_f·A_g) equals tr(A_f²) in a static scene."""
    size = len(unfolded[0])
    total, own, unbiased = np.zeros((size, size), complex), 0.0, 0.0
    for z in unfolded:
        samples = np.count_nonzero(z) / size
        covariance = z @ z.conj().T - samples * np.eye(size)
        square, energy = np.vdot(covariance, covariance).real, covariance.trace().real
        weight = 1 / max(energy, 0.1 * size * samples)
        total += weight * covariance
        own += weight**2 * square
        unbiased += weight**2 * (square - 2 * size * energy - size**2 * samples)
    shared = (np.vdot(total, total).real - own) / (len(unfolded) - 1)
    if not shared < unbiased * (1 / size + (1 - 1 / size) * _MOST_ALIKE):
        raise InputError(
            f"the {len(unfolded)} frames show too few distinct directions at the {end} end, as one "
            "static scene does, or one without clear paths. The scene cannot then be told from the "
            "chains.\n"
            "Record again while the arrays turn or move."
        )


def _first_phases(unfolded: list[ComplexArray], array: AntennaArray) -> ComplexArray:
    """Return the phasors under which the frames' strongest singular vectors look most like waves.

    A frame of one path shows the chains' phases themselves, up to a ramp. So the clearest frames
    each give a start, which alternates between each frame's best beam and the phases.
    """
    spectra = [np.linalg.eigh(z @ z.conj().T) for z in unfolded]
    vectors = np.array([basis[:, -1] for _, basis in spectra])
    clarity = np.array([1 - values[-2] / (values[-1] + 1e-100) for values, _ in spectra])
    beams = np.exp(1j * _search_grid(array) @ array.coordinates.T)
    best, best_score = np.ones(array.size, complex), 0.0
    for start in (best, *vectors[np.argsort(-clarity)[:_STARTS]]):
        phasors = np.exp(1j * np.angle(start))
        for _ in range(8):
            matches = vectors * phasors.conj() @ beams.conj().T
            chosen = np.abs(matches).argmax(axis=1)
            peaks = matches[np.arange(len(vectors)), chosen]
            weights = clarity * np.abs(peaks) ** 2 * peaks.conj()
            phasors = np.exp(1j * np.angle(weights @ (vectors * beams[chosen].conj())))
        score = float(clarity @ np.abs(peaks) ** 4)
        if score > 1.01 * best_score:
            best, best_score, seen = phasors, score, chosen
    if np.isfinite(array.periods).all():
        return _without_ramp(best, array)
    # Without a lattice, a ramp would push directions off the sphere. Put their centre at zero.
    nearest = _without_ramp(best, array)
    if abs(nearest.mean()) > 0.7:
        return nearest
    grid = _search_grid(array)
    beyond = np.linalg.norm(grid[:, None] - grid[seen], axis=2) - 2 * np.pi
    misses = np.clip(beyond, 0, np.pi / 2) @ clarity
    centre = grid[misses <= misses.min() + 1e-9].mean(axis=0)
    return best * np.exp(1j * array.coordinates @ centre)


def _search_grid(array: AntennaArray) -> RealArray:
    """Return spatial frequencies a quarter of a beamwidth apart, or as near as stays small."""
    assert array.beam_grid is not None
    spans = np.where(np.isfinite(array.periods), array.periods, 8 * np.pi)
    counts = spans / array.beam_grid[1]
    counts *= min(2, (2**14 / counts.prod()) ** (1 / len(counts)))
    lines = [
        np.linspace(-span / 2, span / 2, math.ceil(count - 1e-9), endpoint=False)
        for span, count in zip(spans, counts, strict=True)
    ]
    return np.array(list(itertools.product(*lines)))


def _without_ramp(factors: ComplexArray, array: AntennaArray) -> ComplexArray:
    """Remove the ramp and the common phase that bring the factors nearest to 1."""
    waves = np.exp(-1j * _search_grid(array) @ array.coordinates.T)
    flat = factors * waves[np.abs(waves @ factors).argmax()]
    flat *= np.exp(-1j * np.angle(flat.sum()))
    phases = _visible(np.array([np.zeros(array.size), np.angle(flat)]), array)[1]
    return np.abs(flat) * np.exp(1j * phases)


def _visible(logs: RealArray, array: AntennaArray) -> RealArray:
    """Remove from [log gains, phases] what no frame can show: their means, and a phase ramp."""
    centred = logs - logs.mean(axis=1, keepdims=True)
    centred[1] -= array.coordinates @ np.linalg.lstsq(array.coordinates, centred[1])[0]
    return centred


def _derivatives(frame: Observation, state: "Propagation") -> tuple[RealArray, RealArray]:
    """Return, for each end, the log-likelihood's [gradient, curvature] by [log gain, phase].

    G is taken as believed from all but each entry's own levels.
    """
    from hil_receiver.estimators.likelihood import interval_moments

    phasors, training = state.phasors, frame.training
    spread = np.sqrt(state.sigma**2 + np.abs(phasors) ** 2 * state.variance / 2)
    scaled = phasors / spread
    centres = scaled * state.mean
    parts = centres.view(float).reshape(*centres.shape, 2)
    lower, upper = (edge / spread[..., None] - parts for edge in frame.intervals())
    gradients, curvatures = interval_moments(lower, upper)
    gradient = gradients @ [1, 1j]
    by_row = np.sum(centres.conj() * gradient, axis=(0, 2))
    radial = np.sum(curvatures * parts**2, axis=(0, 2, 3))
    tangential = np.sum(curvatures * parts[..., ::-1] ** 2, axis=(0, 2, 3))
    rx = np.array([[by_row.real, by_row.imag], [radial, tangential]])

    # One transmit chain moves every entry, each in another direction, so its curvature is round.
    seen = training.stack(training.to_channel(state.mean))
    shape = (len(seen), training.num_tx, training.num_taps)
    by_entry = training.unmix(np.sum(scaled.conj() * gradient, axis=0))
    by_column = (seen.conj() * by_entry).reshape(shape).sum(axis=(0, 2))
    rows = np.sum(curvatures.mean(axis=3) * np.abs(scaled) ** 2, axis=0)
    sent = np.mean(np.abs(training.pilots) ** 2, axis=1)
    curvature = sent * (rows.sum(axis=1) @ (np.abs(seen) ** 2).reshape(shape).sum(axis=2))
    return rx, np.array([[by_column.real, by_column.imag], [curvature, curvature]])


def _shrunk(factors: ComplexArray, variances: RealArray, array: AntennaArray) -> ComplexArray:
    """Shrink log gains and phases towards zero, each by 1 − freedom/χ²."""
    flat = _without_ramp(factors, array)
    if not np.isfinite(array.periods).all() and abs(np.mean(flat / np.abs(flat))) < 0.7:
        flat = factors  # that ramp was chosen to keep the directions real
    logs = np.array([np.log(np.abs(flat)), np.angle(flat)])
    logs[0] -= logs[0].mean()
    chi_squared = np.sum(logs**2 / variances, axis=1, keepdims=True) + 1e-100
    logs *= np.maximum(1 - 1.2 * (array.size - 1) / chi_squared, 0)
    return np.exp(logs[0] + 1j * logs[1])


def _check_fit(states: list["Propagation"]) -> None:
    trusted = [s.answer.geometry_share > 0.5 and len(s.answer.paths.gains) > 0 for s in states]
    if np.mean(trusted) < 0.4:
        raise InputError(
            "no chain gains make these frames a few paths on the stated arrays, so they cannot "
            "calibrate them.\nCheck --rx-array and --tx-array, raise the SNR, or record in a "
            "scene with fewer reflections."
        )
