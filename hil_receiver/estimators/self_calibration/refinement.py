"""The likelihood's slope and curvature by each chain's gain, with every frame's paths fitted.

    argmax over d_rx, d_tx of  Σ_frames max over paths of  L(diag(d_rx)·H(paths)·diag(d_tx))

This is the only part of self-calibration that looks inside `adaptive`.
"""

from collections.abc import Sequence

import numpy as np

from hil_receiver.estimators.adaptive.propagation import Doubts, Propagation
from hil_receiver.estimators.adaptive.result import fit_doubting
from hil_receiver.estimators.likelihood import interval_moments
from hil_receiver.estimators.schedule import Schedule
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray

_ROUNDS = 12  # of propagation; the gains need no more


def as_believed(frames: Sequence[Observation]) -> tuple[list[Observation], list[Doubts], float]:
    """Return the frames with the receiver's faults allowed for, which need finding only once.

    Last comes the mean weight of pure paths in the estimates, from 0 to 1.
    """
    believed, doubts, paths = [], [], 0.0
    for frame in frames:
        state, faults = fit_doubting(frame, Settings("adaptive"))
        seen = state.observation
        if faults.offsets and state.offsets:
            stated = 0 if seen.thresholds is None else seen.thresholds.reshape(len(seen.levels), -1)
            seen = seen.replace(thresholds=stated + state.offsets.mean[:, None])
        believed.append(seen)
        doubts.append(state.doubts._replace(offsets=False))
        paths += state.answer.geometry_share
    return believed, doubts, paths / len(frames)


def derivatives(frame: Observation, doubts: Doubts) -> tuple[RealArray, RealArray]:
    """Return, for each end, the log-likelihood's [gradient, curvature] by [log gain, phase].

    G is taken as believed from all but each entry's own levels.
    """
    state = Propagation(frame, doubts)
    state.converge(_ROUNDS, trust_geometry=True)
    levels, schedule, training = state.levels, state.schedule, frame.training
    spread = np.sqrt(state.sigma**2 + np.abs(levels.weights) ** 2 * state.variance / 2)
    scaled = levels.weights / spread
    centres = scaled * state.mean
    parts = centres.view(float).reshape(*centres.shape, 2)
    folded = (schedule.gather(frame.levels) * levels.turns).astype(complex)
    edges = np.array(frame.adc.intervals(folded.view(float)))
    if frame.thresholds is not None:
        each = np.broadcast_to(frame.thresholds.reshape(len(frame.levels), -1), frame.levels.shape)
        edges += (schedule.gather(each) * levels.turns).astype(complex).view(float)
    edges = edges.reshape(2, *parts.shape) * (levels.evening[:, None] / spread)[..., None]
    gradients, curvatures = interval_moments(*(edges - parts))
    gradient = gradients @ [1, 1j]
    by_row = np.sum(centres.conj() * gradient, axis=(0, 2))
    radial = np.sum(curvatures * parts**2, axis=(0, 2, 3))
    tangential = np.sum(curvatures * parts[..., ::-1] ** 2, axis=(0, 2, 3))
    rx = np.array([[by_row.real, by_row.imag], [radial, tangential]])

    # One transmit chain moves every entry, each in another direction, so its curvature is round.
    shape = (len(state.mean), training.num_tx, training.num_taps)
    scores = np.sum(scaled.conj() * gradient, axis=0)
    by_entry = schedule.unmix(scores)
    seen, moved = (_as_channel(g, schedule) for g in (state.mean, state.variance / 2 * scores))
    by_column, own = ((h.conj() * by_entry).reshape(shape).sum(axis=(0, 2)) for h in (seen, moved))
    # Each entry's own levels were left out evenly, but a strong chain's columns follow them more.
    # Without this term, weak chains drift to zero.
    sent = np.mean(np.abs(training.pilots) ** 2, axis=1)
    followed = sent * np.abs(frame.tx_array.gains) ** 2
    by_column += own.real - own.real.sum() * followed / followed.sum()
    rows = np.sum(curvatures.mean(axis=3) * np.abs(scaled) ** 2, axis=0)
    curvature = sent * (rows.sum(axis=1) @ (np.abs(seen) ** 2).reshape(shape).sum(axis=2))
    tx = np.array([[by_column.real, by_column.imag], [curvature, curvature]])
    return rx, tx


def _as_channel(g: ComplexArray, schedule: Schedule) -> ComplexArray:
    if schedule.unitary:
        return schedule.unmix(g) / schedule.training.num_taps
    return np.linalg.lstsq(schedule.block.T, g.T, rcond=1e-5)[0].T
