import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil_receiver import Adc, AntennaArray, Estimate, InputError, Observation, Training, estimate
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.pga import project_on_nuclear_ball
from hil_receiver.metrics import decibels, nmse_db
from simulator import load_channels, open_channels
from simulator.channels.models import Rays
from tests.estimators import cases
from tests.estimators.test_frank_wolfe import observe
from tests.helpers import measure

TRAINING = Training.zadoff_chu(16, 64)


def draw(model, count=20, size=(16, 16)):
    source = open_channels(model, *size, seed=11)
    return np.array([source[k] for k in range(count)])


def run(channels, method, snr_db=0, training=TRAINING, blind=False, **extras):
    rng, sigma = np.random.default_rng(0), 10 ** (-snr_db / 20)
    bits = [measure(h, training, sigma, rng, extras.get("phases", 0)) for h in channels]
    results = [estimate(y, training, None if blind else sigma, method, **extras) for y in bits]
    return nmse_db(channels, np.array([result.channel for result in results])), results


@pytest.mark.parametrize("method", METHODS)
def test_phases_and_masks_are_honoured(method):
    channels, rng = draw("nyusim", 6), np.random.default_rng(1)
    phases, mask = rng.uniform(-4, 4, (16, 64)), rng.random((16, 64)) < 0.95
    plain, results = run(channels, method)
    assert run(channels, method, phases=phases, mask=mask)[0] < plain + 1.5 < -1
    assert abs(np.angle(np.vdot(channels[0], results[0].channel))) < 0.3
    signs = measure(channels[0], TRAINING, 1, rng)
    same = [
        estimate(y, TRAINING, 1, method, mask=mask) for y in (signs, np.where(mask, signs, -signs))
    ]
    np.testing.assert_array_equal(same[0].channel, same[1].channel)


@pytest.mark.parametrize("method", METHODS)
@given(
    size=st.tuples(st.integers(1, 9), st.integers(1, 9), st.integers(1, 30)),
    seed=st.integers(0, 99),
    noise_std=st.sampled_from([None, 0, 0.01, 1, 1e6]),
    constant=st.booleans(),
)
def test_any_small_problem_gives_a_finite_estimate(method, size, seed, noise_std, constant):
    _, seen = observe(*size, seed, impaired=seed % 2)
    signs = np.full_like(seen.signs, 1 + 1j) if constant else seen.signs
    result = estimate(signs, seen.training, noise_std, method, phases=seen.phases, mask=seen.mask)
    assert result.channel.shape == size[:2]
    assert np.isfinite(
        [*result.channel.flat, result.noise_std, result.predicted_nmse_db or 0]
    ).all()


@pytest.mark.filterwarnings("error")
@given(cases.any_observation(sigmas=(0.0, 0.01, 1.0, 1e6)), st.booleans())
def test_any_kind_of_measurement_gives_a_finite_estimate(seen, blind):
    for method in METHODS:
        result = estimate(seen.with_noise_std(None) if blind else seen, method, max_iterations=6)
        assert result.channel.shape == seen.channel_shape
        assert np.isfinite([*result.channel.flat, result.log_likelihood or 0]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "training",
    [cases.qpsk(6, 96), Training.zadoff_chu(6, 144, num_taps=3), cases.qpsk(4, 150, 3, 50)],
    ids=["qpsk", "taps", "own taps"],
)
def test_every_method_uses_levels_pilots_taps_and_gains_together(method, training):
    errors = []
    for bits in (1, 3):
        channel, seen = cases.sound(8, training, 1, 0.5, bits, gains=True, impaired=True)
        found = estimate(seen, method).channel
        errors.append(np.linalg.norm(found - channel) / np.linalg.norm(channel))  # scale and all
    assert errors[1] < min(errors[0], 0.3)
    assert errors[0] < 0.55


def test_a_unitary_block_of_ones_own_is_estimated_as_the_built_in_one_is():
    _, seen = cases.sound(5, Training.zadoff_chu(8, 32), impaired=True)
    own = seen.replace(training=Training.from_pilots(seen.training.pilots))
    for method in METHODS:
        np.testing.assert_allclose(*(estimate(x, method).channel for x in (seen, own)), atol=0.01)


def test_gamp_takes_its_beams_from_the_array():
    panel = AntennaArray.planar(4, 4)
    channel = 16 * np.outer(panel.beamspace()[:, 5], panel.beamspace()[:, 6].conj())
    stated = run(channel[None], "gamp", rx_array=panel, tx_array=panel)[0]
    assert stated < min(-20, run(channel[None], "gamp")[0] - 6)


def test_gamp_keeps_up_with_its_authors_code_at_three_bits(shared_data):
    channels = load_channels(shared_data / "channels/nyusim_umi_nlos_20mhz.npz")[:20]
    rng, adc = np.random.default_rng(0), Adc.for_rms(3, np.sqrt(0.51))
    levels = adc.quantize(channels @ TRAINING.pilots + 0.02**0.5 * cases.gaussian(rng, 20, 16, 64))
    found = np.array([estimate(y, TRAINING, 0.1, "gamp", adc=adc).channel for y in levels])
    assert nmse_db(channels, found) < -22.4 + 0.5


def test_projection_is_onto_the_ball():
    np.testing.assert_allclose(
        project_on_nuclear_ball(np.diag([5j, 3, 0.5]), 4), np.diag([3j, 1, 0]), atol=1e-12
    )
    np.testing.assert_array_equal(project_on_nuclear_ball(np.eye(2), 4), np.eye(2))


def test_ml_matches_the_closed_form_of_one_block():
    signs = measure(
        draw("nyusim", 1)[0], block := Training.zadoff_chu(16, 16), 1, np.random.default_rng(0)
    )
    found = estimate(signs, block, 1.0, "ml", max_iterations=500).channel
    np.testing.assert_allclose(found @ block.pilots, signs / np.sqrt(2), atol=1e-3)


@pytest.mark.parametrize(
    ("training", "bits", "tx_gains"),
    [
        (Training.zadoff_chu(2, 6), 1, None),
        (Training.zadoff_chu(2, 6), 1, [1.5, 0.5j]),
        (Training.zadoff_chu(2, 8, num_taps=2), 1, [2j, 2]),
        (cases.qpsk(2, 6, num_taps=2), 1, None),
        (Training.zadoff_chu(2, 4), 2, None),
        (cases.qpsk(3, 5), 3, [1, 0.5, 1j]),
    ],
)
def test_bussgang_is_the_best_linear_estimate(training, bits, tx_gains):
    rng, adc, count = np.random.default_rng(0), Adc(bits, 2 / bits), 100_000
    tx = AntennaArray.linear(training.num_tx, gains=tx_gains)
    rx = AntennaArray.linear(20, gains=np.full(20, 0.8j))
    taps = cases.gaussian(rng, training.num_taps, count, tx.size) / np.sqrt(training.num_taps)
    taps *= 0.8j * tx.gains
    noise = 0.5 * np.sqrt(2) * cases.gaussian(rng, count, training.num_pilots)
    levels = adc.quantize(cases.received(taps, training) + noise).astype(complex)
    fitted = [levels[:20] @ np.linalg.lstsq(levels, tap)[0] for tap in taps]
    found = estimate(levels[:20], training, 0.5, "bussgang", adc=adc, rx_array=rx, tx_array=tx)
    np.testing.assert_allclose(found.channel, np.squeeze(fitted), atol=0.035)


def test_gamp_exploits_a_channel_on_its_grid():
    channel = Rays(np.array([1.0 + 0j]), np.arccos([0.25]), np.arccos([-0.5])).channel(16, 16)
    assert run(channel[None], "gamp")[0] < -20


@pytest.mark.parametrize(("num_pilots", "snr_db"), [(496, 20), (496, 40), (31, 40)])
def test_gamp_neither_diverges_nor_gives_up_on_clean_bits(num_pilots, snr_db):
    channels, training = draw("rayleigh", 30, (8, 31)), Training.zadoff_chu(31, num_pilots)
    ours, linear = (run(channels, m, snr_db, training)[0] for m in ("gamp", "bussgang"))
    assert ours < linear + 0.3


@pytest.mark.parametrize(("method", "expected"), [("pga", -7.7), ("ml", -3.6), ("gamp", -8.6)])
def test_baselines_match_other_implementations(shared_data, method, expected):
    channels = load_channels(shared_data / "channels/nyusim_umi_nlos_20mhz.npz")[::5]
    assert run(channels, method)[0] == pytest.approx(expected, abs=0.4)


def test_adaptive_finds_paths_off_the_grid():
    rays = Rays(np.array([0.8j, -0.6]), np.radians([71.3, 130.9]), np.radians([48.2, 97.7]))
    (result,) = run(rays.channel(16, 16)[None], "adaptive", 5)[1]
    found = [(path.aoa_deg, path.aod_deg) for path in result.paths]
    np.testing.assert_allclose(found, [(71.3, 48.2), (130.9, 97.7)], atol=0.7)
    np.testing.assert_allclose([path.gain for path in result.paths], rays.gains, atol=0.15)


def test_adaptive_wins_and_knows_its_error():
    channels = draw("nyusim", 40)
    error, results = run(channels, "adaptive")
    assert error < run(channels, "frank-wolfe")[0] - 8
    predicted = np.mean([10 ** (result.predicted_nmse_db / 10) for result in results])
    assert decibels(predicted) == pytest.approx(error, abs=3)


@pytest.mark.parametrize("snr_db", [-10, 5, 20])
def test_adaptive_does_no_harm_without_geometry(snr_db):
    rx, tx = np.exp(2j * np.pi * np.random.default_rng(2).random((2, 20, 16)))
    for channels in (draw("rayleigh"), draw("nyusim") * rx[:, :, None] * tx[:, None]):
        assert run(channels, "adaptive", snr_db)[0] < run(channels, "frank-wolfe", snr_db)[0] + 0.3


@pytest.mark.parametrize(("num_pilots", "least_gain_db"), [(16, 5), (1024, 15)])
def test_adaptive_takes_no_harmonics_for_paths(num_pilots, least_gain_db):
    channels, training = draw("nyusim", 30), Training.zadoff_chu(16, num_pilots)
    ours, theirs = (run(channels, m, 20, training)[0] for m in ("adaptive", "frank-wolfe"))
    assert ours < theirs - least_gain_db


@pytest.mark.parametrize("method", ["frank-wolfe", "adaptive"])
@pytest.mark.parametrize("snr_db", [-5, 0, 10])
def test_the_noise_level_comes_from_the_bits(method, snr_db):
    channels = draw("nyusim")
    error, results = run(channels, method, snr_db, blind=True)
    assert error < run(channels, method, snr_db)[0] + 0.5
    assert np.median([r.noise_std for r in results]) == pytest.approx(10 ** (-snr_db / 20), rel=0.2)


def test_a_users_method_by_function_or_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def f(seen, settings):\n    return seen.signs[:, :16] * settings.beta\n"
    )
    signs = np.full((3, 64), 1 - 1j)
    assert estimate(signs, TRAINING, 1, f"{tmp_path}/mine.py:f", beta=2).channel[0, 0] == 2 - 2j

    def whole(seen: Observation, settings):
        return Estimate(np.ones(seen.shape), iterations=7)

    result = estimate(signs, TRAINING, None, whole)
    assert (result.method, result.iterations) == ("whole", 7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "adaptve"}, "Did you mean 'adaptive'"),
        ({"method": "absent.py:f"}, "cannot load"),
        ({"method": lambda seen, settings: 1 / 0}, "ZeroDivisionError"),
        ({"method": lambda seen, settings: np.ones(3)}, "shape"),
        ({"method": lambda seen, settings: np.full(seen.shape, np.nan)}, "NaN"),
        ({"iterations": 5}, "Did you mean 'max_iterations'"),
        ({"beta": -1}, "beta"),
    ],
)
def test_bad_methods_and_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        estimate(np.full((3, 64), 1 - 1j), TRAINING, 1, **options)
