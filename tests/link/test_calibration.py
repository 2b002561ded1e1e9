import json

import numpy as np
import pytest

from hil_receiver import AntennaArray, InputError, RadioError
from hil_receiver.link.calibration import Calibration
from tests.helpers import ROOT

FIXTURE = ROOT / "tests/fixtures/calibration_v1.json"
SETTINGS = {"carrier_hz": 2.4e9, "sample_rate_hz": 4e6, "rx_gain_db": 25, "tx_gain_db": -10}


def test_the_fit_recovers_the_chains_and_survives_a_file(tmp_path):
    rx, tx = np.array([1, 0.8j, -1.2]), np.array([2j, 1.5 - 1j])
    Calibration.fit(np.outer(rx, tx), "array", SETTINGS).save(tmp_path / "c.json")
    loaded = Calibration.load(tmp_path / "c.json")
    assert np.allclose(loaded.rx / loaded.rx[0], rx / rx[0], atol=1e-3)
    assert np.allclose(loaded.tx / loaded.tx[0], tx / tx[0], atol=1e-3)


@pytest.mark.parametrize(
    ("through", "message"), [(np.eye(2), "fixture"), (np.outer([1, 1], [1, 0.01]), "TX2")]
)
def test_a_wrong_fixture_is_refused(through, message):
    with pytest.raises(RadioError, match=message):
        Calibration.fit(through.astype(complex), "array", SETTINGS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens(tmp_path, encoding):
    (tmp_path / "c.json").write_text(FIXTURE.read_text(), encoding, newline="\r\n")
    calibration = Calibration.load(tmp_path / "c.json")
    calibration.check("array", (2, 2), SETTINGS | {"carrier_hz": 2_399_999_998})
    assert np.angle(calibration.tx[1], deg=True) == pytest.approx(166.4, abs=0.5)


@pytest.mark.parametrize(
    "change", [{"carrier_hz": 2.401e9}, {"rx_gain_db": 26}, {"tx_gain_db": -10.25}]
)
def test_another_lo_or_gain_is_refused(change):
    with pytest.raises(InputError, match=f"made at {next(iter(change))}"):
        Calibration.load(FIXTURE).check("array", (2, 2), SETTINGS | change)


def test_another_bench_is_refused_and_a_retuned_pair_of_chips_is_doubted(caplog):
    with pytest.raises(InputError, match="2×2 array"):
        Calibration.load(FIXTURE).check("switched", (2, 2), SETTINGS)
    with pytest.raises(InputError, match="for the radio 'emulated-0-seed-0'"):
        Calibration.load(FIXTURE).check("array", (2, 2), SETTINGS | {"serial": "another"})
    Calibration.load(FIXTURE).check("array", (2, 2), SETTINGS | {"chips": 2, "retuned": True})
    assert "new phase" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "not a calibration"),
        ({"rx": []}, "not a calibration"),
        ({"tx": [{"gain_db": float("nan"), "phase_deg": 0}]}, "finite"),
        ({"settings": 3}, "not a calibration"),
    ],
)
def test_damaged_and_newer_files_are_refused(tmp_path, change, message):
    (tmp_path / "c.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Calibration.load(tmp_path / "c.json")


@pytest.mark.parametrize("listening", [False, True])
def test_self_calibrated_arrays_add_to_the_recordings_own_calibration(tmp_path, listening):
    earlier = Calibration.load(FIXTURE)
    rx, tx = earlier.rx * [1, 0.9j], earlier.tx * [1.2, -1]
    # What the levels saw: the earlier receive phases are known, and a transmitter undoes its own.
    seen = rx * np.exp(-1j * np.angle(earlier.rx)), tx if listening else tx / earlier.tx
    bench = {"calibration": earlier.describe(), "radio": SETTINGS, "listening": listening}
    arrays = (AntennaArray.linear(2, gains=gains) for gains in seen)
    Calibration.from_arrays(*arrays, bench).save(tmp_path / "c.json")
    loaded = Calibration.load(tmp_path / "c.json")
    assert np.allclose(loaded.rx / loaded.rx[0], rx / rx[0], atol=1e-3)
    assert np.allclose(loaded.tx / loaded.tx[0], tx / tx[0], atol=1e-3)
    assert loaded.from_frames and not earlier.from_frames and loaded.settings == SETTINGS


def test_a_synthetic_recording_has_no_chains_to_calibrate():
    line = AntennaArray.linear(2)
    with pytest.raises(InputError, match="nothing to calibrate"):
        Calibration.from_arrays(line, line, {"frame_layout": {"serial": True}})
