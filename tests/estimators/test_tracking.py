import contextlib

import numpy as np
import pytest

from hil_receiver import Frame, InputError, Settings, Training, estimate
from hil_receiver.estimators.tracking import step, track
from hil_receiver.metrics import nmse_db
from simulator.channels.rays import Rays
from tests.estimators.test_adaptive import PANEL, draw, observe, qpsk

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
