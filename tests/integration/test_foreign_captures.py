"""Waveforms exported for another transmitter, captured by another tool, and replayed."""

import json

import numpy as np
import pytest

from hil_receiver.metrics import nmse_db
from simulator import open_channels
from tests.helpers import command, read_run

LINK = ["--num-rx", 8, "--num-tx", 8, "--pilots", 48]


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    """Three frames after a pause, with a carrier offset and noise."""
    path = tmp_path_factory.mktemp("export") / "tx.cf32"
    assert (
        command("hil-rx", "tx", "pluto_pair", "--export", path, "--frames", 3, *LINK).returncode
        == 0
    )
    sent = np.pad(np.fromfile(path, "<c8"), (1234, 500))
    noise = np.random.default_rng(0).normal(0, 0.003, (len(sent), 2)) @ [1, 1j]
    return 0.5 * sent * np.exp(0.03j * np.arange(len(sent))) + noise


def save_sigmf(folder, samples):
    (samples.view(float) * 2000).astype(">i2").tofile(folder / "a.sigmf-data")
    meta = {
        "global": {"core:datatype": "ci16_be", "core:version": "0.0.2", "core:sample_rate": 4e6}
    }
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    return folder / "a.sigmf-meta"


def save_raw(folder, samples):
    samples.astype("<c8").tofile(folder / "a.dat")
    return folder / "a.dat"


@pytest.mark.parametrize("save", [save_sigmf, save_raw])
def test_frames_are_found_and_estimated(tmp_path, capture, save):
    words = ["replay", save(tmp_path, capture), "--profile", "pluto_pair", *LINK, "--snr-db", 5]
    done = command("hil-rx", *words, "--out", tmp_path / "out")
    assert "12-bit least-squares reference" in done.stdout, done.stderr
    arrays, records = read_run(tmp_path / "out")
    sent = np.array([open_channels(None, 8, 8)[k] for k in range(3)])
    assert nmse_db(sent, arrays["H_hat"]) < -9
    assert records[0]["carrier_offset_hz"] == pytest.approx(0.03 / (2 * np.pi) * 4e6, abs=100)


def test_a_capture_without_our_frames_says_so(tmp_path, capture):
    path = save_raw(tmp_path, capture[::-1].copy())
    done = command("hil-rx", "replay", path, "--profile", "pluto_pair", "--out", tmp_path / "out")
    assert done.returncode == 1
    assert "found no frame" in done.stderr
    assert not (tmp_path / "out").exists()
    assert "--profile" in command("hil-rx", "replay", path).stderr
