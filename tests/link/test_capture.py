import numpy as np
import pytest
from scipy.stats import kstest, norm

from hil_receiver import Adc, InputError, Training, quantize
from hil_receiver.link.capture import CLIPPED, MIRRORED, ONE_BIT, Capture
from hil_receiver.link.layout import BareLayout
from hil_receiver.link.operating_point import Level
from hil_receiver.link.receiver import Receiver
from hil_receiver.link.survey import LeastSquares
from hil_receiver.link.transmitter import array_burst, synthetic_burst
from hil_receiver.metrics import nmse_db
from tests.link.signals import agreement, arriving, layout_for, least_squares, noisy, random_channel

LAYOUT = layout_for(16, 64)
CHANNEL = random_channel(np.random.default_rng(0), 16)
OWN = Training.from_pilots(np.random.default_rng(0).normal(size=(4, 9, 2)) @ [1, 1j])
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


@pytest.mark.parametrize("training", [Training.zadoff_chu(5, 13), Training.dft(40, 130), OWN])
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


@pytest.mark.parametrize("link_db", [-3, 10, 30])
def test_the_references_floor_is_its_own_error(link_db):
    frame = captured(link_db, receiver=Receiver(converter_bits=12))
    assert frame.link.reference_floor_db == pytest.approx(
        nmse_db(CHANNEL, frame.reference), abs=0.7
    )
    assert frame.link.reference_bits == 12 and captured(link_db).link.reference_bits is None


@pytest.mark.parametrize("training", [Training.dft(4, 4), Training.zadoff_chu(40, 130), OWN])
def test_the_floor_matches_many_trials_for_any_pilots(training):
    rng, solver = np.random.default_rng(0), LeastSquares(training)
    channel = rng.normal(size=(500, training.num_tx, 2)) @ [1, 1j]
    fitted, floor = solver.fit(noisy(channel @ training.pilots, 30, rng), 2e-3)
    assert 10 * np.log10(floor) == pytest.approx(nmse_db(channel, fitted), abs=0.4)


@pytest.mark.parametrize("gain", [0.002, 0.1])
@pytest.mark.parametrize("bits", [2, 4, 7])
def test_levels_stand_for_the_model_plus_the_stated_noise(bits, gain):
    seen = captured(40, gain, 0.1 * gain, snr_db=6, receiver=Receiver(bits)).observation
    assert seen.adc.step == pytest.approx(Adc.for_rms(bits, 0.75**0.5).step, rel=0.05)
    clean = np.exp(1j * seen.phases) * (CHANNEL @ LAYOUT.training.pilots)
    lower, upper = seen.adc.intervals(seen.levels.view(np.float32))
    below, above = (norm.cdf(ends, clean.view(float), seen.noise_std) for ends in (lower, upper))
    uniform = below + (above - below) * np.random.default_rng(0).random(below.shape)
    assert kstest(uniform.ravel(), "uniform").pvalue > 0.01


def test_signs_cannot_give_more_bits():
    with pytest.raises(InputError, match="cannot give 3 bits"):
        Capture(LAYOUT, 4e6, receiver=Receiver(3)).frame(0, quantize(SIGNAL))


def test_dither_is_white_gaussian_and_new_for_each_key():
    silence, level = np.zeros((1, 50_001), np.complex64), Level(2.0, 0.3)
    first, second = (level.dithered(silence, 0.5, key)[0].view(np.float32) for key in "ab")
    assert kstest(first, "norm", (0, 2 * 0.4)).pvalue > 0.01
    others = [second, *(np.roll(first, lag) for lag in range(1, 9))]
    assert np.abs(np.corrcoef(first, others)[0, 1:]).max() < 0.012


@pytest.mark.parametrize("cycles", [-1 / 2048, 3 / 2048 + 1 / 64, 0.0])
def test_no_carrier_offset_cancels_the_pilots_phase_offsets(cycles):
    signal = noisy(arriving(LAYOUT, CHANNEL, None, 77, cycles), 20, np.random.default_rng(0))
    frame = Capture(LAYOUT, 4e6).frame(0, quantize(signal))
    phases = frame.observation.phases + LAYOUT.training.offsets
    assert np.abs(np.exp(4j * phases).reshape(16, 4, 16).mean(axis=1)).max() < 0.45
    assert agreement(frame, CHANNEL) > 0.94


def test_a_mirrored_bench_locks_with_a_note():
    frame = Capture(LAYOUT, 4e6).frame(0, noisy(SIGNAL, 30, np.random.default_rng(0)).conj() / 20)
    assert frame.link.warnings == (MIRRORED,) and nmse_db(CHANNEL, frame.reference) < -25


def test_the_spectrum_shows_a_tone_where_it_is_even_without_lock():
    tone = np.exp(-2j * np.pi * np.arange(LAYOUT.capture_length) / 4)[None]
    samples = noisy(tone, 20, np.random.default_rng(0)) / 4
    frame = Capture(LAYOUT, 4e6, spectrum=True).frame(0, samples)
    assert not frame.link.locked and frame.spectrum[32] == 0 and captured(30).spectrum is None
    # The noise is 17 dB down, and a Hann window of 128 samples gathers 1.5/128 of it.
    assert np.median(frame.spectrum) == pytest.approx(-17 - 19.3, abs=1)


def test_level_and_clock_offset_are_reported_as_they_are():
    link = captured(40).link
    assert link.level_dbfs == pytest.approx(
        10 * np.log10(np.mean(np.abs(0.05 * SIGNAL) ** 2)), abs=0.1
    )
    assert link.clock_offset_ppm == pytest.approx(30, abs=10)


def test_a_listener_takes_both_ends_chains_into_the_observation_and_the_floor():
    rng, layout = np.random.default_rng(0), BareLayout(LAYOUT.training, 16, False)
    rx, tx = 10 ** rng.uniform(-0.4, 0.4, (2, 16)) * np.exp(2j * np.pi * rng.random((2, 16)))
    samples = noisy((rx[:, None] * CHANNEL * tx) @ layout.training.pilots, 20, rng) / 20
    frame = Capture(layout, 4e6, receiver=Receiver(7, rx_response=rx, tx_response=tx)).frame(
        0, samples
    )
    assert np.allclose(frame.observation.tx_array.gains, tx)
    assert nmse_db(CHANNEL, least_squares(frame)) < -15
    assert frame.link.reference_floor_db == pytest.approx(nmse_db(CHANNEL, frame.reference), abs=1)
