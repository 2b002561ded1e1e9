"""`run()`, `replay()` and `load_run()`, on the twin. Figures are checked against plain NumPy."""

import json
import os
import shutil
import signal
import sys
import threading

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.special import ndtr

import hil_receiver as hil
from hil_receiver.cli.terminal import running_figures
from hil_receiver.reporting.tally import Tally
from simulator import load_channels, open_channels
from tests.helpers import ROOT, read_run


def errors(truth, estimates):
    """Each frame's NMSE as a ratio: one less the squared cosine of the angle between the two."""
    a, b = (stack.reshape(len(stack), -1) for stack in (truth, estimates))
    cosines = np.sum(a.conj() * b, axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    return 1 - np.abs(cosines) ** 2


def decibels(ratios):
    return 10 * np.log10(ratios)


def without_timing(records):
    return [{**record, "seconds": None} for record in records]


def test_python_the_command_and_the_folder_agree(run, hil_rx, service, tmp_path):
    made = run(frames=5, seed=3, snr_db=4, num_rx=8, out=tmp_path / "python")
    flags = ("--frames", 5, "--seed", 3, "--snr-db", 4, "--num-rx", 8, "--service", service)
    printed = hil_rx("run", *flags, "--out", tmp_path / "command").stdout
    for folder in ("python", "command"):
        loaded = hil.load_run(str(tmp_path / folder))
        np.testing.assert_array_equal(loaded.channels, made.channels)
        np.testing.assert_array_equal(loaded.truth, made.truth)
        assert without_timing(loaded.records) == without_timing(made.records)
    np.testing.assert_array_equal(made.truth[4], open_channels(None, 8, seed=3)[4])
    ratios = errors(made.truth, made.channels)
    np.testing.assert_allclose([record["nmse_db"] for record in made.records], decibels(ratios))
    assert made.nmse_db == pytest.approx(decibels(ratios.mean()))
    assert made.reference is made.nmse_vs_reference_db is None
    for text in (printed, str(made), made._repr_html_()):
        assert f"{decibels(ratios.mean()):.2f} dB" in text


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"snr": 3}, "Did you mean 'snr_db'"),
        ({"out": 3}, "must be a path"),
        ({"record": "no"}, "True or False"),
        ({"frames": 2.5}, "whole number"),
        ({"uri": 7}, "must be text"),
        ({"sync": "asisted"}, "Did you mean 'assisted'"),
        ({"profile": 3}, "a name, a path or a Profile"),
        ({"bits": 8}, "from 1 to 7"),
        ({"training": "zadof"}, "unknown training"),
        ({"training": np.ones((4, 8)), "num_tx": 5}, "has 4 transmit antennas"),
        ({"training": np.ones((4, 8)), "pilots": 9}, "has 8 pilots"),
        ({"rx_array": "4x4", "num_rx": 8}, "16 elements"),
        ({"track": True, "method": "gamp"}, "cannot use gamp"),
        ({"payload": 8, "taps": 4, "ofdm": 2}, "shorter than the 4 taps"),
        ({"payload": 8, "num_rx": 2, "streams": 3}, "at most 2 streams"),
        ({"payload": 8, "tx_array": "separate", "streams": 2}, "its own stream"),
        ({"method": print, "service": "tcp://127.0.0.1:9"}, "cannot be sent"),
    ],
)
def test_a_bad_keyword_names_its_cause(keywords, cause):
    with pytest.raises(hil.InputError, match=cause):
        hil.run(**keywords)


def plain(observation, settings):
    """A method of one's own: the average of the derotated signs."""
    return observation.training.to_channel(observation.phasors().conj().mean(axis=0))


@pytest.mark.parametrize(
    ("keywords", "warning"),
    [
        ({"method": "bussgang", "beta": 3, "tolerance": 0.1}, "--beta and --tolerance have"),
        ({"method": "bussgang", "beta_percentile": 50}, "--beta-percentile has"),
        ({"options": {"rank": 2}}, "--option has"),
        ({"training": "dft", "root": 3}, "--root has"),
        ({"streams": 2}, "--streams has"),
        ({"sync": "assisted"}, "--sync has"),
        ({"force": True}, "--force has"),
        ({"method": plain, "service": None, "key": "k"}, "--key has"),
        ({"beta": 3, "root": 3, "seed": 1, "max_iterations": 5}, None),
    ],
)
def test_an_option_with_no_effect_is_named(run, caplog, keywords, warning):
    run(frames=1, num_rx=4, num_tx=4, **keywords)
    said = [record.getMessage().partition(" no effect")[0] for record in caplog.records]
    assert said == ([warning] if warning else [])


def test_a_recording_of_signs_has_no_use_for_a_profile(replay, caplog):
    replay(ROOT / "tests/fixtures/run_v1_twin", profile="pluto_pair")
    assert "--profile has no effect" in caplog.text


def test_a_function_gets_its_options_and_the_noise_level_asked_for(tmp_path, hil_rx):
    seen = []

    def mine(observation, settings):
        seen.append((observation.noise_std, dict(settings.options)))
        return plain(observation, settings)

    keywords = {"noise_std": 0.3, "options": {"rank": 2}, "record": True, "out": tmp_path / "a"}
    assert hil.run(frames=1, method=mine, **keywords).records[0]["noise_std"] == 0.3
    hil.replay(tmp_path / "a", method=mine)
    hil.replay(tmp_path / "a", method=mine, noise_std=2, options={"more": [1]})
    assert seen == [(0.3, {"rank": 2})] * 2 + [(2, {"rank": 2, "more": [1]})]

    (tmp_path / "m.py").write_text(
        "def f(seen, settings):\n"
        "    assert settings.options == {'rank': 2, 'kind': 'soft', 'x': 0.5, 'on': True}\n"
        "    return seen.signs[:, :16]\n"
    )
    flags = ("--option", "kind=soft", "--option", "x=.5", "--option", "on=True")
    done = hil_rx("replay", tmp_path / "a", "--method", f"{tmp_path}/m.py:f", *flags)
    assert done.returncode == 0, done.stderr


def test_noise_std_auto_forgets_the_benchs_level(run):
    levels = [record["noise_std"] for record in run(frames=5, noise_std="auto").records]
    assert len(set(levels)) == 5
    assert np.mean(levels) == pytest.approx(1, abs=0.25)


def test_beta_comes_from_the_percentile_asked_for(run):
    channels = np.array([np.diag([1j] * rank + [0] * (4 - rank)) for rank in (1, 2, 3, 4)])
    made = run(channels=channels, beta_percentile=100 / 3, snr_db=20)
    assert made.info.settings.beta == pytest.approx(4 * np.sqrt(2))
    assert np.linalg.norm(made.channels[3], "nuc") <= 4 * np.sqrt(2) * (1 + 1e-5)


def test_one_antenna_at_each_end_has_no_nmse(run):
    made = run(frames=2, num_rx=1, num_tx=1, pilots=16)
    assert made.nmse_db is None
    assert "-300" not in str(made)


def test_a_calibration_gives_the_channel_between_the_antennas(run, replay, hil_rx, tmp_path):
    profile = tmp_path / "chains.toml"
    profile.write_text(
        (ROOT / "firmware_configs/twin.toml").read_text().partition("[twin]")[0]
        + "[twin]\nchain_gain_db = 4\nchain_phase_deg = 180\nadc_bits = 12\n"
    )
    assert hil_rx("calibrate", profile, "--out", tmp_path / "c.json").returncode == 0
    same = {"frames": 20, "snr_db": 10}
    kept = {"record": True, "out": tmp_path / "a"}
    made = run(profile, calibration=tmp_path / "c.json", **same, **kept)
    assert made.nmse_db == pytest.approx(run(**same).nmse_db, abs=1)
    assert run(profile, **same).nmse_db > -1
    ratios = errors(made.reference, made.channels)
    assert made.nmse_vs_reference_db == pytest.approx(decibels(ratios.mean()))
    np.testing.assert_array_equal(replay(made).channels, made.channels)
    restated = replay(made, rx_array="linear")  # which must not lose the gains
    np.testing.assert_allclose(restated.channels, made.channels, atol=1e-4)


QPSK_PILOTS = 1j ** np.random.default_rng(0).integers(4, size=(4, 40))


@pytest.mark.parametrize(
    ("keywords", "version", "shape"),
    [
        ({}, 1, (4, 4)),
        ({"bits": 3}, 2, (4, 4)),
        ({"training": QPSK_PILOTS, "num_tx": None}, 2, (4, 4)),
        ({"taps": 3}, 2, (3, 4, 4)),
        ({"rx_array": "2x2", "tx_array": hil.AntennaArray.linear(4, 0.7)}, 2, (4, 4)),
        ({"payload": 30, "modulation": "16-QAM", "streams": 2, "bits": 2}, 2, (4, 4)),
        ({"payload": 30, "tx_array": "separate", "profile": "twin_impaired"}, 2, (4, 4)),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_every_kind_of_run_is_stored_and_replayed_exactly(
    run, replay, hil_rx, tmp_path, keywords, version, shape
):
    usual = {"frames": 2, "num_rx": 4, "num_tx": 4, "snr_db": 10, "channels": "few-path"}
    made = run(**usual | keywords, record=True, out=tmp_path)
    assert made.channels.shape == made.truth.shape == (2, *shape)
    assert made.nmse_db == pytest.approx(decibels(errors(made.truth, made.channels).mean()))
    assert made.nmse_db < -5
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == version
    for again in (replay(made), hil.load_run(tmp_path)):
        np.testing.assert_array_equal(again.channels, made.channels)
        np.testing.assert_array_equal(again.truth, made.truth)
        assert without_timing(again.records) == without_timing(made.records)
        for name in ("training", "bits", "rx_array", "tx_array", "payload"):
            assert getattr(again.info, name) == getattr(made.info, name)

    assert hil_rx("report", tmp_path, "--mat").returncode == 0
    exported = loadmat(tmp_path / "estimates.mat")
    np.testing.assert_array_equal(exported["H_hat"][1, 2, ..., 1], made.channels[1, ..., 1, 2])
    for name in made.records[0].keys() & {"nmse_db", "bit_errors"}:
        assert exported[name].ravel().tolist() == [record[name] for record in made.records]
    found = load_channels(tmp_path / "estimates.mat", variable="H_hat")
    np.testing.assert_array_equal(found, made.channels)


def test_pilots_come_from_a_file_and_set_the_size(tmp_path):
    np.save(tmp_path / "pilots.npy", 3 * QPSK_PILOTS)
    made = hil.run(frames=1, training=tmp_path / "pilots.npy", method=plain)
    np.testing.assert_allclose(made.info.training.pilots, QPSK_PILOTS / 2)
    assert made.channels.shape == (1, 16, 4)


def test_a_replay_can_drop_bits_but_not_add_them(run, replay, tmp_path):
    made = run(frames=10, bits=4, snr_db=10, record=True, out=tmp_path)
    np.testing.assert_array_equal(replay(made, bits=1).channels, run(frames=10, snr_db=10).channels)
    two = run(frames=10, bits=2, snr_db=10)
    fewer = replay(made, bits=2)
    assert fewer.nmse_db == pytest.approx(two.nmse_db, abs=0.4)
    assert np.linalg.norm(fewer.channels) == pytest.approx(np.linalg.norm(two.channels), rel=0.03)
    with pytest.raises(hil.InputError, match="only drop"):
        replay(made, bits=5)


def test_a_payload_keeps_its_scale_when_bits_are_dropped(run, replay, tmp_path):
    """16-QAM is read by amplitude, so a wrong step would show."""
    settings = {"frames": 10, "snr_db": 0, "pilots": 512, "payload": 500, "modulation": "16qam"}
    made = run(bits=4, record=True, out=tmp_path, **settings)
    direct = run(bits=2, **settings).bit_error_rate
    assert replay(made, bits=2).bit_error_rate == pytest.approx(direct, abs=0.003)


def test_bit_errors_match_the_closed_form(run):
    """One path on 4×4 gives a stream the power 16, against noise of σ² in each of I and Q."""
    channel, noise_std = np.outer(1j ** np.arange(4), np.exp(0.4j * np.arange(4))), 2.0
    settings = {"bits": 7, "pilots": 2048, "payload": 2000, "snr_db": -20 * np.log10(noise_std)}
    made = run(channels=np.array([channel] * 10), **settings)
    assert [record["payload_bits"] for record in made.records] == [4000] * 10
    rate = sum(record["bit_errors"] for record in made.records) / 40_000
    assert rate == pytest.approx(ndtr(-np.sqrt(8) / noise_std), rel=0.08)
    assert made.bit_error_rate == rate


def test_beams_come_from_an_estimate_and_never_from_the_truth():
    """A method that always names one antenna must get no array gain from the other fifteen."""

    def first_antenna(observation, settings):
        return plain(observation, settings) * (np.arange(16) == 0)

    link = {"channels": np.full((4, 1, 16), 1j), "pilots": 1024, "payload": 500, "bits": 7}
    assert hil.run(method=plain, **link).bit_error_rate < 0.01
    assert hil.run(method=first_antenna, **link).bit_error_rate == pytest.approx(0.24, abs=0.03)


def test_the_detector_knows_only_the_estimate():
    """With a channel orthogonal to the true one, it can do no better than toss a coin."""
    link = {"channels": np.full((4, 16, 1), 1j), "tx_array": "separate", "payload": 500}
    assert hil.run(method=plain, pilots=64, **link).bit_error_rate < 0.03
    blind = hil.run(method=lambda *_: (-1.0) ** np.arange(16)[:, None], **link)
    assert blind.bit_error_rate == pytest.approx(0.5, abs=0.04)


def test_a_killed_run_loads_without_being_changed(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/run_v1_killed", tmp_path / "run")
    (folder / "H_true.npy").write_bytes((folder / "H_true.npy").read_bytes()[:-8])
    before = {file: file.read_bytes() for file in folder.iterdir()}
    loaded, (arrays, records) = hil.load_run(folder), read_run(ROOT / "tests/fixtures/run_v1_twin")
    np.testing.assert_array_equal(loaded.channels, arrays["H_hat"])
    np.testing.assert_array_equal(loaded.truth[:2], arrays["H_true"][:2])
    assert np.isnan(loaded.truth[2]).all()
    assert loaded.records == records
    assert before == {file: file.read_bytes() for file in folder.iterdir()}


RADIO = """
from pathlib import Path
import numpy as np

class Radio:
    def __init__(self, request):
        self.note = Path(__file__).with_name("state")
    def transmit(self, waveform):
        self.waveform = waveform
        self.note.write_text("transmitting")
    def receive(self, count):
        return self.waveform
    def close(self):
        self.note.write_text("silent")
"""


@pytest.mark.parametrize("how", ["ctrl-c", "event", "ctrl-c in the main thread"])
def test_a_stopped_run_keeps_its_frames_and_silences_the_radio(tmp_path, monkeypatch, how):
    (tmp_path / "radio.py").write_text(RADIO)
    (tmp_path / "mine.toml").write_text(
        '[radio]\nbackend = "radio.py:Radio"\n[frame]\npreamble = false\n'
    )
    stop, calls, ends = threading.Event(), [], []

    def method(observation, settings):
        calls.append((tmp_path / "state").read_text())
        if len(calls) == 3 and how == "ctrl-c":
            os.kill(os.getpid(), signal.SIGINT)
        elif len(calls) == 3 and how == "event":
            stop.set()
        elif len(calls) == 3:  # what Python and IPython leave when Ctrl-C ends a program or a cell
            monkeypatch.setattr(sys, "last_value", KeyboardInterrupt(), raising=False)
        return plain(observation, settings)

    def work():
        try:
            ends.append(hil.run(tmp_path / "mine.toml", method=method, snr_db=0, stop=stop))
        except KeyboardInterrupt as interrupt:
            ends.append(interrupt)

    if how == "ctrl-c":
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        work()
        signal.signal(signal.SIGINT, previous)
    else:
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    assert isinstance(ends[0], hil.Run if how == "event" else KeyboardInterrupt)
    kept = ends[0] if how == "event" else ends[0].run
    assert (len(calls), len(kept.channels)) == (3, 2 if how == "ctrl-c" else 3)
    assert kept.nmse_db < -2
    assert (calls[0], (tmp_path / "state").read_text()) == ("transmitting", "silent")


def test_the_progress_bar_says_which_nmse_it_shows():
    record = {"status": "estimated", "multibit_steps": [], "paths": [], "predicted_nmse_db": -9.0}
    lost = {"status": "no lock", "multibit_steps": [], "paths": []}
    assert running_figures(Tally.of([record, lost])) == "NMSE -9.0 dB predicted, 1 no lock"
    assert running_figures(Tally.of([record | {"nmse_db": -4.0}])) == "NMSE -4.0 dB"
