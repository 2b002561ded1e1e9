"""`hil-rx estimate`: the user's own levels give what `estimate()` gives for the same bits."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from hil_receiver import InputError, Training, estimate
from hil_receiver.adc import Adc
from hil_receiver.metrics import nmse_db
from hil_receiver.runs.from_levels import LevelsOptions, estimate_file, step_from_levels
from hil_receiver.runs.monitor import Monitor
from simulator import open_channels
from tests.helpers import measure, read_run


def test_signs_from_matlab_give_a_run_folder_and_a_mat_file(tmp_path, hil_rx, service):
    training, rng = Training.zadoff_chu(4, 16), np.random.default_rng(0)
    truth = np.array([open_channels("few-path", 6, 4)[k] for k in range(3)])
    signs = np.array([measure(channel, training, 0.5, rng) for channel in truth])
    savemat(tmp_path / "a.mat", {"Y": np.moveaxis(signs, 0, -1), "H": np.moveaxis(truth, 0, -1)})
    flags = ["--num-tx", 4, "--noise-std", 0.5, "--method", "bussgang", "--mat", "--record"]
    files = [tmp_path / "a.mat", "--channels", tmp_path / "a.mat", "--out", tmp_path / "out"]
    done = hil_rx("estimate", *files, *flags, "--service", service)
    assert done.returncode == 0, done.stderr
    expected = np.array([estimate(y, training, 0.5, "bussgang").channel for y in signs])
    saved = loadmat(tmp_path / "out/estimates.mat")["H_hat"]
    np.testing.assert_allclose(np.moveaxis(saved, -1, 0), expected)
    assert f"{abs(nmse_db(truth, expected)):.2f} dB" in done.stdout
    assert "rx,pilot,count" in done.stdout
    assert (tmp_path / "out/capture.sigmf-meta").exists()


def test_bits_own_pilots_arrays_taps_and_gaps_reach_the_method(tmp_path):
    rng, seen = np.random.default_rng(0), []
    pilots = np.exp(2j * np.pi * rng.random((2, 48)))
    training, adc = Training.from_pilots(pilots, num_taps=3), Adc.for_rms(3, 0.6)
    clean = training.receive(open_channels("rayleigh", 8, 2, num_taps=3)[0])
    levels = adc.quantize(clean + rng.normal(0, 0.1, (8, 96)).view(complex))
    np.save(tmp_path / "y.npy", np.where(np.arange(48) == 5, np.nan, levels))
    np.save(tmp_path / "x.npy", pilots)

    def method(observation, _settings):
        seen.append(observation)
        return np.ones(observation.channel_shape, complex)

    given = {"bits": 3, "taps": 3, "snr_db": 20, "rx_array": "2x4", "tx_array": "separate"}
    options = LevelsOptions(training=tmp_path / "x.npy", method=method, out=tmp_path / "o", **given)
    estimate_file(tmp_path / "y.npy", options, Monitor())
    (observation,) = seen
    assert observation.training == training
    assert (observation.rx_array.grid, observation.tx_array.kind) == ((2, 4), "separate")
    assert observation.noise_std == pytest.approx(0.1)
    assert observation.adc.step == pytest.approx(adc.step, rel=0.1)
    assert np.flatnonzero(~observation.mask.all(axis=0)).tolist() == [5]
    np.testing.assert_array_equal(observation.levels[:, 6:], levels[:, 6:])
    assert read_run(tmp_path / "o")[0]["H_hat"].shape == (1, 3, 8, 2)


@pytest.mark.parametrize(("bits", "step"), [(2, 0.5), (2, 1.4), (4, 0.3), (7, 0.02)])
def test_the_step_shows_in_how_the_levels_are_filled(bits, step):
    levels = Adc(bits, step).quantize(np.random.default_rng(0).normal(size=40_000).view(complex))
    assert step_from_levels(levels.view(np.float32), bits) == pytest.approx(step, rel=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "--num-tx"),
        ({"num_tx": 4, "mat": True}, "--out"),
        ({"num_tx": 4, "bits": 2}, "need a scale"),
        ({"num_tx": 4, "pilots": 32}, "32 pilots"),
        ({"num_tx": 4, "snr_db": 0, "noise_std": 1.0}, "one of them"),
        ({"num_tx": 4, "channels": np.ones((2, 4, 4))}, "each of the 3 frames"),
    ],
)
def test_what_is_missing_is_named(tmp_path, options, words):
    np.save(tmp_path / "y.npy", np.full((3, 4, 16), 1 + 1j))
    with pytest.raises(InputError, match=words):
        estimate_file(tmp_path / "y.npy", LevelsOptions(**options), Monitor())


def test_thresholds_and_a_step_in_other_units_reach_the_estimate(tmp_path):
    rng, training = np.random.default_rng(0), Training.zadoff_chu(4, 64)
    channel, adc = open_channels("rayleigh", 16, 4)[0], Adc.for_rms(3, 0.8)
    samples = training.receive(channel) + rng.normal(0, 10**-0.5, (16, 128)).view(complex)
    thresholds = rng.uniform(-1, 1, (16, 2)).view(complex)
    np.save(tmp_path / "t.npy", thresholds)

    def error_db(levels, **given):
        np.save(tmp_path / "y.npy", levels)
        given |= {"num_tx": 4, "snr_db": 10, "out": tmp_path / "o", "force": True}
        options = LevelsOptions(method=lambda seen, _: estimate(seen, method="ml").channel, **given)
        estimate_file(tmp_path / "y.npy", options, Monitor())
        return nmse_db(channel, read_run(tmp_path / "o")[0]["H_hat"][0])

    plain = error_db(adc.quantize(samples), bits=3, step=adc.step)
    assert error_db(adc.quantize(samples), bits=3, step=100 * adc.step) < plain + 0.5
    signs = Adc().quantize(samples - thresholds)
    assert error_db(signs, thresholds=tmp_path / "t.npy") < error_db(signs) - 3
