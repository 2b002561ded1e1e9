"""What a run learns from many frames: tracking, and calibration without a fixture."""

import numpy as np
import pytest

import hil_receiver as hil


def test_a_tracked_run_is_what_track_gives(run, replay, tmp_path):
    made = run(frames=12, motion=0.02, track=True, record=True, out=tmp_path)
    with hil.open_bench("twin", made.info.training, 16) as bench:
        frames = [bench.measure(index, channel) for index, channel in enumerate(made.truth)]
    np.testing.assert_allclose([e.channel for e in hil.track(frames)], made.channels, atol=1e-6)
    np.testing.assert_array_equal(replay(made).channels, made.channels)
    assert replay(made, track=False).nmse_db > made.nmse_db + 1
    assert not replay(made, method="bussgang").info.track


def test_a_sounding_leaves_the_track_alone(run, replay, tmp_path):
    made = run(frames=4, motion=0.02, track=True, payload=50, record=True, out=tmp_path)
    again = replay(made)
    np.testing.assert_array_equal(again.channels, made.channels)
    assert again.bit_error_rate == made.bit_error_rate < 0.01


def test_a_recording_calibrates_its_bench(run, hil_rx, tmp_path):
    faulty = hil.load_profile("twin", {"twin.chain_gain_db": 2, "twin.chain_phase_deg": 180})
    run(faulty, frames=50, channels="few-path", record=True, out=tmp_path / "a")
    done = hil_rx("calibrate", "--from", tmp_path / "a", "--out", tmp_path / "c.json")
    assert (done.returncode, done.stdout.count("°")) == (0, 32)
    later = {"frames": 40, "method": "adaptive"}
    calibrated = run(faulty, calibration=tmp_path / "c.json", **later)
    assert calibrated.nmse_db == pytest.approx(run(**later).nmse_db, abs=1)


def test_one_static_scene_cannot_calibrate(run, hil_rx, tmp_path):
    scene = np.outer(np.exp(0.7j * np.arange(8)), np.exp(-2j * np.arange(8)))
    run(channels=np.array([scene] * 30), record=True, out=tmp_path / "a")
    done = hil_rx("calibrate", "--from", tmp_path / "a", "--out", tmp_path / "c.json")
    assert done.returncode == 2
    assert "directions" in done.stderr
    assert not (tmp_path / "c.json").exists()
