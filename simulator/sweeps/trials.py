"""What a worker does: measure each channel once, and give the same levels to every method."""

import functools
import math
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from hil_receiver.adc import Adc
from hil_receiver.estimators.dispatch import load_method, solve
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.tracking import step
from hil_receiver.frames import Frame
from hil_receiver.metrics import achievable_rate, beamforming_loss_db, nmse
from hil_receiver.modulation import beams
from hil_receiver.observation import Observation, noise_std_at
from hil_receiver.support.array_types import ComplexArray
from simulator.bounds import cramer_rao_nmse
from simulator.sweeps.batch import (
    BOUND,
    TRACKED,
    TRUE_CHANNEL,
    Batch,
    Score,
    Scores,
    has_chain_errors,
)
from simulator.sweeps.links import Link, open_link

Estimator = Callable[[Frame], Estimate]


def run_batch(batch: Batch) -> tuple[tuple[int, int], Scores]:
    """Return the batch's key, and each method's scores in the order of the trials."""
    for name in batch.methods:
        load_method(name)  # first, so that the limit reaches the libraries that it loads
    estimators: dict[str, Estimator] = {
        name: functools.partial(_estimate, settings, batch.blind)
        for name, settings in batch.methods.items()
    }
    if batch.tracking is not None:
        estimators[TRACKED] = _Tracker(batch.tracking, batch.blind)
    if batch.payload is not None and not has_chain_errors(batch.profile):  # or it is no floor
        estimators[TRUE_CHANNEL] = functools.partial(_true_channel, batch.profile is not None)
    scores: Scores = {name: [] for name in estimators}
    # Threads would crowd the other workers, and change the rounding.
    with threadpool_limits(1), open_link(batch) as link:
        for trial, channel in enumerate(batch.channels, batch.key[1]):
            first = link.measure(trial, channel, sounding=batch.payload is not None)
            for name, estimator in estimators.items():
                estimate = estimator(first) if first.observation else None
                score = _score(first, estimate, channel, batch)
                if name == TRUE_CHANNEL:
                    score = Score(None, locked=score.locked)
                if batch.payload is not None:
                    errors, bits = _send_data(link, trial, channel, estimate, estimator, batch)
                    score = score._replace(bit_errors=errors, payload_bits=bits)
                scores[name].append(score)
        if batch.rays and batch.channels[0].size > 1:
            scores[BOUND] = _bounds(batch)
    return batch.key, scores


def _score(frame: Frame, estimate: Estimate | None, sent: ComplexArray, batch: Batch) -> Score:
    """A frame without lock is scored as an estimate of zero, so that losing frames never helps."""
    truth = sent if frame.truth is None else frame.truth
    if estimate is None or frame.truth is None:
        channel, seconds = np.zeros_like(truth), None
    else:
        channel, seconds = frame.calibrated(estimate).channel, estimate.seconds
    wideband, joint = truth.ndim == 3, batch.arrays[1].kind != "separate"
    point, rate, gain = batch.point, None, None
    if joint:  # separate users cannot steer together
        subcarriers = [np.fft.fft(h, axis=0) if wideband else h for h in (truth, channel)]
        gain = 10 ** (-beamforming_loss_db(*subcarriers) / 10)
    if joint and not wideband:
        rate = achievable_rate(truth, channel, point.snr_db, bits=point.bits or 1)
    error = float(nmse(truth, channel, wideband)) if truth.size > 1 else None
    return Score(error, rate, gain, seconds, seconds is not None)


def _send_data(
    link: Link,
    trial: int,
    channel: ComplexArray,
    sounded: Estimate | None,
    estimator: Estimator,
    batch: Batch,
) -> tuple[int, int]:
    """Steer by the sounding, and detect with the new frame's own pilots. Return errors and bits.

    A frame that is lost costs half of its bits, as guessing would.
    """
    payload, received = batch.payload, None
    assert payload is not None
    if sounded is not None:
        separate = batch.arrays[1].kind == "separate"
        steering = (
            payload.fixed_beams(payload.streams)
            if separate
            else beams(sounded.channel, payload.streams)
        )
        frame = link.measure(trial, channel, beams=steering, symbols=payload.sent_symbols(trial))
        received = payload.receive(frame, estimator(frame)) if frame.observation else None
    bits = payload.sent_bits(trial).size
    return bits // 2 if received is None else received.bit_errors, bits


def _observation(frame: Frame, blind: bool) -> Observation:
    assert frame.observation is not None
    return frame.observation.with_noise_std(None) if blind else frame.observation


def _estimate(settings: Settings, blind: bool, frame: Frame) -> Estimate:
    return solve(_observation(frame, blind), settings)


class _Tracker:
    """Remembers one frame of each trial: a second, with the payload, starts from the same past."""

    def __init__(self, settings: Settings, blind: bool) -> None:
        self._settings, self._blind = settings, blind
        self._index: int | None = None
        self._past: bytes | None = None
        self._present: bytes | None = None

    def __call__(self, frame: Frame) -> Estimate:
        if fresh := frame.index != self._index:
            self._index, self._past = frame.index, self._present
        seen = _observation(frame, self._blind)
        estimate, memory = step(seen, frame.index, self._past, self._settings)
        if fresh:
            self._present = memory
        return estimate


def _true_channel(through_twin: bool, frame: Frame) -> Estimate:
    """Each capture of the twin has a phase of its own, which the pilots give."""
    seen, channel = frame.observation, frame.truth
    assert seen is not None and channel is not None
    if through_twin:
        expected = seen.training.receive(channel)
        if seen.phases is not None:
            expected = expected * np.exp(1j * seen.phases)
        channel = channel * np.exp(1j * np.angle(np.vdot(expected, seen.levels)))
    return Estimate(channel, noise_std=seen.noise_std)


def _bounds(batch: Batch) -> list[Score]:
    noise_std = noise_std_at(batch.point.snr_db)
    scores = []
    for rays, channel in zip(batch.rays, batch.channels, strict=True):
        power = np.mean(np.abs(batch.training.receive(channel)) ** 2)
        adc = Adc.for_rms(batch.point.bits or 1, math.sqrt(power / 2 + noise_std**2))
        scores.append(Score(cramer_rao_nmse(rays, *batch.arrays, batch.training, noise_std, adc)))
    return scores
