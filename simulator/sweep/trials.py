"""What a worker does: measure each channel once, and give the same bits to every method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hil_receiver.estimators.dispatch import load_method, solve
from hil_receiver.estimators.settings import Settings
from hil_receiver.frames import Frame
from hil_receiver.metrics import achievable_rate, beamforming_loss_db, nmse
from hil_receiver.observation import Observation, noise_std_at, quantize
from hil_receiver.radios.benches import open_bench
from simulator.bounds import cramer_rao_nmse
from simulator.sweep.plan import BOUND, Batch


class Score(NamedTuple):
    """One method on one trial. The bound has only an NMSE."""

    nmse: float
    rate: float | None = None
    beam_gain: float | None = None
    seconds: float | None = None
    locked: bool = True


Scores = dict[str, list[Score]]


def run_batch(batch: Batch) -> tuple[tuple[int, int], Scores]:
    """Return the batch's key, and each method's scores in the order of the trials."""
    for name in batch.methods:
        load_method(name)  # first, so that the limit reaches the libraries that it loads
    with threadpool_limits(1):  # threads would crowd the other workers, and change the rounding
        frames = list(_ideal_frames(batch) if batch.profile is None else _twin_frames(batch))
        scores = {
            name: [_score(frame, settings, batch) for frame in frames]
            for name, settings in batch.methods.items()
        }
        if batch.rays:
            point = batch.point
            link = (point.num_rx, point.build_training(), noise_std_at(point.snr_db))
            scores[BOUND] = [Score(cramer_rao_nmse(rays, *link)) for rays in batch.rays]
    return batch.key, scores


def _ideal_frames(batch: Batch) -> Iterator[Frame]:
    training, noise_std = batch.point.build_training(), noise_std_at(batch.point.snr_db)
    for trial, channel in enumerate(batch.channels, batch.key[1]):
        # The noise depends on the trial alone, which makes curves smooth and points independent.
        rng = np.random.default_rng([batch.seed, 2, trial])
        noise = rng.standard_normal((training.num_pilots, len(channel), 2)).view(complex)[..., 0]
        signs = quantize(channel @ training.pilots + noise_std * noise.T)
        yield Frame(trial, Observation(signs, training, noise_std), truth=channel)


def _twin_frames(batch: Batch) -> Iterator[Frame]:
    assert batch.profile is not None
    point, first = batch.point, batch.key[1]
    seed = int(np.random.default_rng([batch.seed, 3, first]).integers(2**62))
    training = point.build_training()
    with open_bench(batch.profile, training, point.num_rx, snr_db=point.snr_db, seed=seed) as bench:
        for index, channel in enumerate(batch.channels):
            yield bench.measure(index, channel)


def _score(frame: Frame, settings: Settings, batch: Batch) -> Score:
    """A frame without lock is scored as an estimate of zero, so that losing frames never helps."""
    truth, observation = frame.truth, frame.observation
    assert truth is not None
    channel, seconds = np.zeros_like(truth), None
    if observation is not None:
        result = solve(observation.with_noise_std(None) if batch.blind else observation, settings)
        channel = result.channel if frame.correction is None else result.channel * frame.correction
        seconds = result.seconds
    return Score(
        float(nmse(truth, channel)),
        achievable_rate(truth, channel, batch.point.snr_db),
        10 ** (-beamforming_loss_db(truth, channel) / 10),
        seconds,
        observation is not None,
    )
