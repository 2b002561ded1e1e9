import contextlib

import numpy as np
import pytest

from hil_receiver import Frame, InputError, Observation, Settings, Training, estimate, quantize
from hil_receiver.estimators.tracking import step, track
from hil_receiver.metrics import decibels, nmse, nmse_db
from simulator import open_channels
from simulator.channels.rays import Rays
from tests.estimators.test_adaptive import PANEL, ZC, draw, observe, qpsk

DOPPLERS = np.array([0.05, -0.13, 0.21])  # cycles a frame


def moving(times, rx=16, tx=16, num_taps=1):
    """Three rays at fixed angles, and a random common phase on every frame."""
    angles, rng = np.radians([[60, 100, 125], [80, 45, 120]]), np.random.default_rng(4)
    gains = [0.8, 0.5j, -0.35] * np.exp(2j * np.pi * np.outer(times, DOPPLERS))
    gains *= np.exp(2j * np.pi * rng.random((len(gains), 1)))
    delays = np.array([1, 1.6, 2.3])
    return np.array([Rays(g, *angles, delays=delays).channel(rx, tx, num_taps) for g in gains])


def gain_db(channels, frames, results, first):
    alone = np.array([estimate(seen, method="adaptive").channel for seen in frames[first:]])
    tracked, wide = np.array([r.channel for r in results[first:]]), channels.ndim == 4
    return nmse_db(channels[first:], alone, wide) - nmse_db(channels[first:], tracked, wide)


def test_dopplers_are_followed_through_unknown_phases_lost_frames_and_uneven_gaps():
    times = np.arange(30) + np.random.default_rng(0).uniform(-0.3, 0.3, 30)
    channels, kept = moving(times), np.arange(30) % 5 != 3
    frames = list(observe(channels))
    results = list(
        track([f if k else None for f, k in zip(frames, kept, strict=True)], times=times)
    )
    assert [result is not None for result in results] == kept.tolist()
    frames, results = ([x[k] for k in np.flatnonzero(kept)] for x in (frames, results))
    assert gain_db(channels[kept], frames, results, 10) > 5
    dopplers = [path.doppler for path in results[-1].paths]
    np.testing.assert_allclose(dopplers, DOPPLERS - DOPPLERS[0], atol=0.005)
    assert abs(np.angle(np.vdot(channels[-1], results[-1].channel))) < 0.15


@pytest.mark.parametrize(
    ("ends", "options"),
    [
        ((8, 8, 4), {"training": Training.zadoff_chu(8, 64, num_taps=4), "bits": 2}),
        ((PANEL, 16), {"training": Training.from_pilots(qpsk(16, 64)), "rx_array": PANEL}),
    ],
)
def test_tracking_works_with_taps_bits_arrays_and_own_pilots(ends, options):
    channels = moving(np.arange(14), *ends)
    frames = list(observe(channels, **options))
    assert gain_db(channels, frames, list(track(frames)), 7) > 3


def test_a_static_channel_without_geometry_is_pooled():
    channels = np.repeat(draw("rayleigh", 7, num_rx=2, num_tx=2), 24, axis=0)
    frames, gains = list(observe(channels, 0, Training.zadoff_chu(2, 8))), []
    for k in range(0, len(frames), 24):
        own = frames[k : k + 24]
        gains.append(gain_db(channels[k : k + 24], own, list(track(own)), 18))
    assert np.median(gains) > 7


def test_a_new_scene_starts_afresh():
    frames = list(observe(np.concatenate([moving(np.arange(6)), draw(count=5)])))
    for seen, result in list(zip(frames, track(frames), strict=True))[6:]:
        np.testing.assert_array_equal(result.channel, estimate(seen, method="adaptive").channel)


def test_frames_bring_their_time_and_calibration():
    seen = list(observe(moving([0, 1, 3, 4])))
    frames = [
        Frame(k, o, correction=np.full((16, 16), 2j))
        for k, o in zip([0, 1, 3, 4], seen, strict=True)
    ]
    *_, expected = track(seen, times=[0, 1, 3, 4])
    *_, found = track(frames)
    np.testing.assert_array_equal(found.channel, 2j * expected.channel)
    with pytest.raises(InputError, match="times must rise"):
        list(track(frames[::-1]))


def test_memory_is_bounded_and_checked():
    from hil_receiver.estimators.tracking.memory import _HEADER, _checksum

    settings, memory, sizes = Settings("adaptive"), None, []
    users = {"training": Training.zadoff_chu(2, 8), "tx_array": "separate"}
    for time, seen in enumerate(observe(moving(np.arange(40) / 50, 8, 2), 10, **users)):
        memory = step(seen, time, memory, settings)[1]
        sizes.append(len(memory))
    assert max(sizes[33:]) < 1.2 * sizes[31]
    rng = np.random.default_rng(0)
    for damaged in (memory[:10], memory[:-8], memory[:99] + b"\xff" + memory[100:]):
        with pytest.raises(InputError, match="damaged"):
            step(seen, 40, damaged, settings)
    for _ in range(30):  # a client may also send nonsense under a right checksum
        body = np.frombuffer(memory[_HEADER.size :], "<f8").copy()
        body[rng.integers(600, size=20)] *= rng.choice([-1, 0, 1e9, 1e-9], 20)
        forged = memory[:4] + _checksum(body.tobytes()) + memory[20 : _HEADER.size] + body.tobytes()
        with contextlib.suppress(InputError):
            assert np.isfinite(step(seen, 1e12, forged, settings)[0].channel).all()


def test_steps_through_bytes_give_what_a_track_gives():
    frames, memory = list(observe(moving(np.arange(8), 8, 4), 5, Training.zadoff_chu(4, 16))), None
    for time, (seen, expected) in enumerate(zip(frames, track(frames), strict=True)):
        found, memory = step(seen, time, memory, Settings("adaptive"))
        np.testing.assert_array_equal(found.channel, expected.channel)


@pytest.mark.parametrize(
    ("model", "motion", "snr_db", "training", "bits"),
    [
        ("rayleigh", None, 10, Training.zadoff_chu(4, 16), 1),
        ("rayleigh", None, 15, Training.from_pilots(qpsk(4, 16)), 1),
        ("rayleigh", None, 30, Training.zadoff_chu(4, 16), 2),
        ("nyusim-800mhz", 0.01, 15, Training.zadoff_chu(4, 16), 1),
    ],
)
def test_the_prediction_allows_for_errors_that_repeat(model, motion, snr_db, training, bits):
    errors, predictions = [], []
    for seed in range(3):
        source = open_channels(model, 4, 4, seed=seed, motion=motion)
        channels = np.array([source[k if motion else 0] for k in range(16)])
        results = list(track(observe(channels, snr_db, training, bits)))
        for channel, result in list(zip(channels, results, strict=True))[10:]:
            if result.predicted_nmse_db is not None:
                errors.append(nmse(channel, result.channel))
                predictions.append(10 ** (result.predicted_nmse_db / 10))
    assert len(errors) > 12
    assert -2 < decibels(np.mean(predictions) / np.mean(errors)) < 5


def test_a_track_of_nearly_noiseless_signs_predicts_nothing():
    frames = list(observe(moving(np.zeros(3), 4, 4), 20, Training.zadoff_chu(4, 16)))
    assert estimate(frames[0], method="adaptive").predicted_nmse_db is not None
    assert {result.predicted_nmse_db for result in track(frames)} == {None}


def test_each_path_keeps_its_own_doppler_on_rough_arrays():
    """Elements that err turn each ray into several fitted paths, and only some are reported."""
    errors = np.exp(np.random.default_rng(2).normal(0, 0.35, (2, 16, 2)) @ [0.5, 1j])
    channels = moving(np.arange(24)) * np.outer(*errors)
    channels /= np.sqrt(np.mean(np.abs(channels) ** 2))
    checked = set()
    for result in list(track(observe(channels)))[12:]:
        rays = [np.abs(np.array([60, 100, 125]) - path.aoa_deg).argmin() for path in result.paths]
        for path, ray in zip(result.paths, rays, strict=True):
            if abs([80, 45, 120][ray] - path.aod_deg) < 3 and path.doppler is not None:
                assert path.doppler == pytest.approx(DOPPLERS[ray] - DOPPLERS[rays[0]], abs=0.02)
                checked.add(ray)
    assert checked == {0, 1, 2}


def test_pilots_may_change_from_frame_to_frame():
    channels, pilots = moving(np.arange(14)), qpsk(14, 16, 48)
    rng = np.random.default_rng(1)
    heard = channels @ pilots + rng.normal(size=(14, 16, 48, 2)) @ [1, 1j]
    frames = [
        Observation(quantize(y), Training.from_pilots(sent), 1.0)
        for y, sent in zip(heard, pilots, strict=True)
    ]
    assert gain_db(channels, frames, list(track(frames)), 7) > 3


@pytest.mark.parametrize("stated", [False, True])
def test_tracking_gains_behind_comparators_with_offsets(stated):
    channels, rng = moving(np.arange(14)), np.random.default_rng(1)
    offsets = rng.normal(0, 0.5, (16, 2)) @ [1, 1j]
    heard = ZC.receive(channels) + rng.normal(size=(14, 16, 64, 2)) @ [1, 1j] - offsets[:, None]
    frames = [
        Observation(quantize(y), ZC, 1.0, thresholds=offsets if stated else None) for y in heard
    ]
    assert gain_db(channels, frames, list(track(frames)), 7) > 3
