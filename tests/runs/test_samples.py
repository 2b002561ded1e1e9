"""From `hil-rx tx --export`, through a capture, to `replay()`."""

import shlex

import numpy as np
import pytest

import hil_receiver as hil
from hil_receiver.metrics import normalize

RNG = np.random.default_rng(0)
CHANNELS = np.array([normalize(h) for h in RNG.normal(size=(6, 4, 4, 2)) @ [1, 1j]])


@pytest.fixture
def exported(tmp_path, hil_rx):
    """Return six frames as a receiver would hear them, and the flags that `tx` printed."""

    def export(*flags, channels=CHANNELS):
        np.save(tmp_path / "h.npy", channels)
        sent = ("--channels", tmp_path / "h.npy", "--frames", 6, "--export", tmp_path / "tx.cf32")
        done = hil_rx("tx", "pluto_pair", *sent, *flags)
        assert done.returncode == 0, done.stderr
        frames = np.fromfile(tmp_path / "tx.cf32", np.complex64).reshape(6, -1)
        noise = np.random.default_rng(1).normal(0, 1e-3, (*frames.shape, 2)) @ [1, 1j]
        return (frames + noise).astype(np.complex64), shlex.split(done.stdout.split("with:")[1])

    return export


def test_frames_are_scored_against_the_channels_that_they_carry(exported, tmp_path, service):
    frames, _ = exported()
    frames[[2, 3, 5, 0]].tofile(tmp_path / "late.cf32")
    options = {"profile": "pluto_pair", "snr_db": 10, "service": service}
    made = hil.replay(tmp_path / "late.cf32", channels=CHANNELS, **options)
    np.testing.assert_allclose(made.truth, CHANNELS[[2, 3, 5, 0]])
    assert [record["snr_db"] for record in made.records] == [pytest.approx(10)] * 4
    assert made.nmse_db < -5

    lacking = hil.replay(tmp_path / "late.cf32", channels=CHANNELS[:5], **options)
    assert [record["unscored"] for record in lacking.records] == [False, False, True, False]
    assert np.isnan(lacking.truth[2]).all()
    scores = [10 ** (made.records[k]["nmse_db"] / 10) for k in (0, 1, 3)]
    assert lacking.nmse_db == pytest.approx(10 * np.log10(np.mean(scores)))


@pytest.mark.parametrize("kind", ["payload", "taps", "pilots"])
def test_the_printed_flags_are_all_that_a_receiver_needs(exported, hil_rx, tmp_path, service, kind):
    np.save(tmp_path / "my pilots.npy", 1j ** RNG.integers(4, size=(4, 48)))
    flags = {
        "payload": ("--payload", 40, "--seed", 5, "--modulation", "16qam"),
        "taps": ("--taps", 2),
        "pilots": ("--training", tmp_path / "my pilots.npy"),
    }[kind]
    frames, printed = exported(*flags, "--pilots", 48)
    frames.tofile(tmp_path / "rx.cf32")
    done = hil_rx(
        *("replay", tmp_path / "rx.cf32", "--profile", "pluto_pair", *printed, "--bits", 4),
        *("--channels", tmp_path / "h.npy", "--method", "bussgang", "--snr-db", 25),
        *("--out", tmp_path / "out", "--service", service),
    )
    assert (done.returncode, done.stderr) == (0, "")
    made = hil.load_run(tmp_path / "out")
    assert len(made.records) == 6
    assert made.nmse_db < -15
    if kind == "payload":
        assert [record["payload_bits"] for record in made.records] == [160] * 6
        assert made.bit_error_rate < 0.01
