"""The figures of one estimate in one trial."""

import numpy as np

from hil_receiver.estimators.result import Estimate
from hil_receiver.frames import Frame
from hil_receiver.metrics import achievable_rate, beamforming_loss_db, channel_nmse, decibels
from simulator.sweeps.batch import Batch, Score
from simulator.true_paths import angle_errors_deg

_BOTH_OF_I_AND_Q_DB = decibels(2)  # a point's SNR is 1/σ², and the link adds noise of power 2σ²


def score_estimate(frame: Frame, estimate: Estimate | None, trial: int, batch: Batch) -> Score:
    """A frame without lock is scored as an estimate of zero, so that losing frames never helps."""
    place = trial - batch.key[1]
    truth = batch.channels[place] if frame.truth is None else frame.truth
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
        rate = achievable_rate(truth, channel, point.snr_db - _BOTH_OF_I_AND_Q_DB, point.bits or 1)
    error = channel_nmse(truth, channel) if truth.size > 1 else None
    found = estimate.paths if estimate else ()
    aoa, aod = angle_errors_deg(found, batch.true_paths[place] if batch.true_paths else ())
    return Score(
        error, rate, gain, seconds, seconds is not None, aoa_error_deg=aoa, aod_error_deg=aod
    )
