import numpy as np
import pytest
from scipy.stats import norm

from hil_receiver import InputError, Training, quantize
from hil_receiver.metrics import nmse_db
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.benches import open_bench
from hil_receiver.radios.calibrating import measure_calibration
from hil_receiver.radios.radio import RadioRequest
from simulator.impairments import oscillator, sample_cyclic
from simulator.twin import Twin
from tests.link.signals import agreement, random_channel

TRAINING = Training.zadoff_chu(4, 32)
CHANNEL = random_channel(np.random.default_rng(0))


def frames(name, count=1, overrides=None, first=0, **options):
    with open_bench(load_profile(name, overrides), TRAINING, 4, **options) as bench:
        return [bench.measure(index, CHANNEL) for index in range(first, first + count)]


def tone_through(noise_std=0.0, **impairments):
    """Return 4,096 16-bit samples of a tone at 1/8 of the sample rate, at unit power."""
    overrides = {f"twin.{key}": value for key, value in {"adc_bits": 16, **impairments}.items()}
    twin = Twin(RadioRequest(load_profile("twin", overrides), None, 1, 1))
    twin.transmit(np.exp(2j * np.pi * np.arange(64) / 8).astype(np.complex64)[None])
    twin.set_scene(0, np.ones((1, 1)), noise_std)
    samples = twin.receive(4096)[0]
    return samples / np.sqrt(np.mean(np.abs(samples) ** 2))


TICKS = np.arange(4096)
TONE = np.exp(2j * np.pi * TICKS / 8)


def test_the_ideal_twin_is_the_papers_model():
    clean = CHANNEL @ TRAINING.pilots
    (exact,) = frames("twin", snr_db=200)
    assert np.array_equal(exact.observation.signs, quantize(clean))
    assert exact.observation.phases is None and exact.link.multibit_steps == ()
    many = frames("twin", 1000, snr_db=3)
    sigma = 10 ** (-3 / 20)
    expected = 2 * norm.cdf(clean.view(float) / sigma) - 1
    mean = np.mean([frame.observation.signs for frame in many], axis=0, dtype=complex)
    assert np.std(mean.view(float) - expected) < 0.03
    assert many[0].observation.noise_std == pytest.approx(sigma)


@pytest.mark.parametrize("name", ["twin", "twin_impaired"])
def test_a_frame_depends_on_seed_and_index_alone(name):
    third = frames(name, 3, seed=5)[2].observation.signs
    assert np.array_equal(third, frames(name, first=2, seed=5)[0].observation.signs)
    assert not np.array_equal(third, frames(name, first=2, seed=6)[0].observation.signs)


@pytest.mark.parametrize(
    ("impairment", "expected"),
    [
        ({"delay_samples": 2.3}, np.exp(2j * np.pi * (TICKS - 2.3) / 8)),
        ({"carrier_offset_hz": 4e3}, TONE * np.exp(2j * np.pi * TICKS * 1e-3)),
        ({"clock_offset_ppm": 400}, np.exp(2j * np.pi * TICKS * 1.0004 / 8)),
        ({"iq_phase_deg": 20}, TONE.real + 1j * np.sin(2 * np.pi * TICKS / 8 + np.radians(20))),
        ({"iq_gain_db": 6.0206}, (TONE.real + 2j * TONE.imag) / np.sqrt(2.5)),
    ],
)
def test_an_impairment_does_what_its_equation_says(impairment, expected):
    assert np.allclose(tone_through(**impairment), expected, atol=5e-3)


def test_comparator_offset_and_dropped_samples():
    offset = tone_through(noise_std=1.0, comparator_offset=1.0).mean()
    assert abs(offset) == pytest.approx(1 / np.sqrt(1 + 2 + 1), abs=0.04)
    turns = np.angle(tone_through(drop_probability=1, drop_samples=3) / TONE)
    assert set(np.round(turns / (2 * np.pi) * 8)) == {0, 3}


def test_phase_noise_has_its_linewidth():
    turn = oscillator(np.arange(50_000.0), 0, 1e-4, np.random.default_rng(0))
    assert np.var(np.angle(turn[1:] / turn[:-1])) == pytest.approx(2 * np.pi * 1e-4, rel=0.05)


def test_interpolation_matches_the_fourier_series():
    rng = np.random.default_rng(0)
    bins, times = np.arange(-16, 17), np.sort(rng.uniform(-100, 100, 300))
    weights = (rng.normal(size=(33, 2)) @ [1, 1j]) / 8

    def series(at):
        return np.exp(2j * np.pi * np.outer(at, bins) / 64) @ weights

    period = series(np.arange(64)).astype(np.complex64)[None]
    assert np.allclose(sample_cyclic(period, times)[0], series(times), atol=3e-3)


@pytest.mark.parametrize("wiring", ["array", "synthetic"])
def test_the_impaired_twin_is_synchronised_from_signs(wiring):
    overrides = {"bench.wiring": wiring, "twin.drop_probability": 0, "twin.chain_phase_deg": 0}
    for frame in frames("twin_impaired", 5, overrides, snr_db=20):
        common = 1 if wiring == "synthetic" else np.exp(-1j * np.angle(CHANNEL[0, 0]))
        assert agreement(frame, frame.truth * common) > 0.88
        assert frame.link.carrier_offset_hz == pytest.approx(48e3, abs=300)
        assert frame.link.multibit_steps == () and frame.reference is None


def test_a_held_channel_changes_slowly_and_keeps_its_rank():
    overrides = {"twin.doppler_hz": 1, "twin.frames_per_channel": 100, "twin.adc_bits": 12}
    with open_bench(load_profile("twin", overrides), TRAINING, 4, snr_db=60) as bench:
        moved = [bench.measure(index, CHANNEL if index == 0 else CHANNEL.T) for index in range(30)]
    assert nmse_db(CHANNEL, moved[1].truth) < -20 < -5 < nmse_db(CHANNEL, moved[-1].truth)
    assert np.allclose(np.linalg.svdvals(moved[-1].truth), np.linalg.svdvals(CHANNEL))
    assert nmse_db(moved[-1].truth, moved[-1].reference) < -40


def test_calibration_undoes_the_twins_chains(tmp_path):
    overrides = {"twin.chain_phase_deg": 180, "twin.chain_gain_db": 3, "twin.adc_bits": 12}
    measure_calibration(load_profile("twin", overrides), 4, 4, seed=3).save(tmp_path / "c.json")
    (raw,) = frames("twin", 1, overrides, seed=3, snr_db=50)
    (fixed,) = frames("twin", 1, overrides, seed=3, snr_db=50, calibration=tmp_path / "c.json")
    assert nmse_db(CHANNEL, raw.reference) > -3 and nmse_db(CHANNEL, fixed.reference) < -35


def test_a_missing_or_misshapen_channel_is_refused():
    with open_bench(load_profile("twin"), TRAINING, 4) as bench:
        for channel in (None, CHANNEL[:2], CHANNEL * np.nan):
            with pytest.raises(InputError, match="finite channel"):
                bench.measure(0, channel)
