import numpy as np
import pytest
from scipy.stats import norm

from hil_receiver import Training, quantize
from hil_receiver.link.capture import CLIPPED, ONE_BIT, Capture
from hil_receiver.link.survey import LeastSquares
from hil_receiver.link.transmitter import array_burst, synthetic_burst
from hil_receiver.metrics import nmse_db
from tests.link.signals import agreement, arriving, layout_for, noisy, random_channel

LAYOUT = layout_for(16, 64)
CHANNEL = random_channel(np.random.default_rng(0), 16)
SIGNAL = arriving(LAYOUT, CHANNEL, None, 777.3, 0.01, 30, 2.0)


def captured(link_snr_db, gain=0.05, dc=0.0, **options):
    samples = gain * noisy(SIGNAL, link_snr_db, np.random.default_rng(1)) + np.complex64(dc)
    return Capture(LAYOUT, 4e6, **options).frame(0, samples)


@pytest.mark.parametrize(("link_db", "asked_db"), [(50, 0), (50, -8), (6, 3), (3, None)])
def test_bits_flip_as_often_as_the_snr_says(link_db, asked_db):
    snr_db = link_db if asked_db is None else asked_db
    clean = (CHANNEL @ LAYOUT.training.pilots).ravel()
    turned = np.outer(clean, np.exp(1j * np.linspace(0, np.pi, 50))).real
    expected = norm.cdf(np.abs(turned) * 10 ** (snr_db / 20)).mean()
    frames = [captured(link_db, snr_db=asked_db, seed=seed) for seed in range(4)]
    assert np.mean([agreement(frame, CHANNEL) for frame in frames]) == pytest.approx(
        expected, abs=0.02
    )
    assert frames[0].observation.noise_std == pytest.approx(10 ** (-snr_db / 20), rel=0.1)
    assert ("dither" in frames[0].link.multibit_steps) == (asked_db is not None)


def test_a_link_worse_than_asked_is_said_and_keeps_its_own_noise():
    frame = captured(0, snr_db=10)
    assert "already worse" in frame.link.warnings[0] and "dither" not in frame.link.multibit_steps
    assert frame.link.snr_db == pytest.approx(0, abs=1)


def test_amplitudes_change_neither_the_bits_nor_their_phases():
    samples = noisy(SIGNAL, 5, np.random.default_rng(1))
    full, signs = (Capture(LAYOUT, 4e6).frame(0, x) for x in (samples / 20, quantize(samples)))
    assert np.array_equal(full.observation.signs, signs.observation.signs)
    assert np.array_equal(full.observation.phases, signs.observation.phases)
    assert full.link.multibit_steps == ("noise measurement",)
    assert signs.link.multibit_steps == () and signs.reference is None
    assert signs.observation.noise_std is None
    assert Capture(LAYOUT, 4e6, snr_db=0).frame(0, quantize(samples)).link.warnings == (ONE_BIT,)


def test_assisted_synchronisation_says_so():
    frame = captured(40, snr_db=-20, assisted_sync=True)
    assert frame.link.locked and "synchronisation" in frame.link.multibit_steps
    assert frame.link.carrier_offset_hz == pytest.approx(40e3, abs=5)
    unassisted = captured(40, snr_db=-20)
    assert unassisted.observation is None and not unassisted.link.locked


def test_the_reference_is_far_better_than_any_one_bit_estimate():
    assert nmse_db(CHANNEL, captured(50, snr_db=0).reference) < -38


def test_a_dc_offset_above_the_signal_is_removed_and_named():
    frame = captured(30, dc=0.3 - 0.2j)
    assert agreement(frame, CHANNEL) > 0.95 and "DC removal" in frame.link.multibit_steps


def test_a_burst_of_interference_in_the_preamble_is_survived():
    rng = np.random.default_rng(1)
    samples = noisy(SIGNAL, 30, rng) / 200
    samples[:, 1000:1200] = noisy(np.zeros((1, 200)), 14, rng)
    assert agreement(Capture(LAYOUT, 4e6).frame(0, samples), CHANNEL) > 0.95


def test_clipping_is_flagged_and_kept_samples_are_in_counts():
    samples = noisy(SIGNAL, 30, np.random.default_rng(1))
    clipped = samples.view(np.float32).clip(-1, 2047 / 2048).view(np.complex64)
    frame = Capture(LAYOUT, 4e6, keep_samples=True).frame(0, clipped)
    assert frame.link.clipped and CLIPPED in frame.link.warnings
    assert frame.samples.real.min() == -2048 and not captured(30).link.clipped


@pytest.mark.parametrize("training", [Training.zadoff_chu(5, 13), Training.dft(4, 8)])
def test_least_squares_matches_the_pseudo_inverse(training):
    received = np.random.default_rng(0).normal(size=(3, training.num_pilots, 2)) @ [1, 1j]
    expected = received @ np.linalg.pinv(training.pilots)
    assert np.allclose(LeastSquares(training).fit(received).channel, expected)
    assert LeastSquares(Training.dft(4, 3)).fit(received[:, :3]) is None


def test_the_driver_sends_the_documented_waveform_within_dac_range():
    burst = synthetic_burst(LAYOUT, CHANNEL)
    assert np.allclose(
        burst.waveform / burst.scale, arriving(LAYOUT, CHANNEL, LAYOUT.period), atol=1e-4
    )
    for waveform in (
        synthetic_burst(LAYOUT, 50 * CHANNEL)[0],
        array_burst(layout_for(serial=False))[0],
    ):
        assert np.abs(waveform).max() == pytest.approx(0.7, rel=1e-3)
    power = np.abs(np.fft.fft(burst.waveform[0])) ** 2
    assert power[np.abs(np.fft.fftfreq(LAYOUT.period)) < 0.03].sum() < 1e-3 * power.sum()
