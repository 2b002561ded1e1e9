"""Waveforms exported for another transmitter, captured by another tool, and replayed."""

import io
import json

import numpy as np
import pytest
from scipy.io import savemat, wavfile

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


def save_sigmf(path, samples):
    (samples.view(float) * 2000).astype(">i2").tofile(path.with_suffix(".sigmf-data"))
    meta = {"global": {"core_datatype": "ci16_be", "core_sample_rate": 4e6}, "captures": {}}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return [path.with_suffix(".sigmf-meta")]


def save_data_alone(path, samples):
    samples.tofile(path.with_suffix(".sigmf-data"))
    return [path.with_suffix(".sigmf-data"), "--format", "fc64"]


def save_raw(path, samples):
    samples.astype("<c8").tofile(path)
    return [path]


def save_rtl_sdr(path, samples):
    np.rint(samples.view(float) * 200 + 127.5).astype("u1").tofile(path)
    return [path]


def save_wav(path, samples):
    wavfile.write(path, 4_000_000, (samples.view(float).reshape(-1, 2) * 2**14).astype("<i2"))
    return [path]


def save_mat(path, samples):
    savemat(path, {"a": samples[::-1], "b": samples}, oned_as="column")
    return [path, "--variable", "b"]


def pipe_in(path, samples):
    save_raw(path, samples)
    return ["-"]


@pytest.mark.parametrize(
    "save", [save_sigmf, save_data_alone, save_raw, save_rtl_sdr, save_wav, save_mat, pipe_in]
)
def test_frames_are_found_and_estimated(tmp_path, capture, save, hil_rx, service, monkeypatch):
    if save is not save_sigmf:  # drawing takes most of the time, and one report is enough
        monkeypatch.setattr("hil_receiver.reporting.report.write_report", lambda folder: None)
    source = save(tmp_path / "a.dat", capture)
    if source == ["-"]:
        piped = io.BufferedReader(io.BytesIO((tmp_path / "a.dat").read_bytes()))
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(piped))
    words = ["replay", *source, "--profile", "pluto_pair", *LINK, "--snr-db", 5]
    done = hil_rx(*words, "--out", tmp_path / "out", "--service", service)
    assert done.returncode == 0, done.stderr
    arrays, records = read_run(tmp_path / "out")
    sent = np.array([open_channels(None, 8, 8)[k] for k in range(3)])
    assert nmse_db(sent, arrays["H_hat"]) < -9
    assert records[0]["carrier_offset_hz"] == pytest.approx(0.03 / (2 * np.pi) * 4e6, abs=100)


def test_a_capture_without_our_frames_says_so(tmp_path, capture, hil_rx, service):
    (path,) = save_raw(tmp_path / "a.dat", capture[::-1].copy())
    words = ["--profile", "pluto_pair", "--out", tmp_path / "out", "--service", service]
    done = hil_rx("replay", path, *words)
    assert done.returncode == 1
    assert "found no frame" in done.stderr
    assert not (tmp_path / "out").exists()
    assert "--profile" in hil_rx("replay", path).stderr
