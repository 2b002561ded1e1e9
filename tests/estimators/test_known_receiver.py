"""Known thresholds, each antenna's noise, and other units, in the methods that trust them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from hil_receiver import Adc, Observation, Settings, Training, estimate, estimate_many
from hil_receiver.estimators import frank_wolfe_reference
from hil_receiver.estimators.scale import channel_scale, noise_std_at_snr
from hil_receiver.metrics import nmse_db
from simulator import open_channels
from tests.estimators import cases

METHODS = ("frank-wolfe", "pga", "ml", "gamp", "bussgang")
ZC = Training.zadoff_chu(16, 64)
RECEIVERS = [
    pytest.param(cases.TRAININGS[name], bits, each_sample, id=f"{name}-{bits}-{each_sample}")
    for name, bits, each_sample in [
        ("zc", 1, False),
        ("zc", 3, True),
        ("qpsk", 1, True),
        ("repeated", 2, False),
        ("taps", 1, True),
        ("own taps", 2, False),
    ]
]


def receive(channels, training, sigma, bits=1, thresholds=0.0, rng=None, unit=1.0):
    """Return an observation of each channel, with σ, step and thresholds stated in `unit`s."""
    rng = rng or np.random.default_rng(0)
    adc = Adc.for_rms(bits, np.sqrt(0.5 + np.mean(np.square(sigma))))
    frames = []
    for channel in channels:
        clean = cases.received(channel, training)
        noise = np.sqrt(2) * np.reshape(sigma, (-1, 1)) * cases.gaussian(rng, *clean.shape)
        moved = thresholds if np.ndim(thresholds) == 2 else np.reshape(thresholds, (-1, 1))
        stated = {"adc": Adc(bits, adc.step * unit), "thresholds": np.multiply(thresholds, unit)}
        levels = adc.quantize(clean + noise - moved)
        frames.append(Observation(levels, training, np.multiply(sigma, unit), **stated))
    return frames


def uneven_receiver(training, bits, each_sample):
    rng = np.random.default_rng(bits)
    channel, _ = cases.sound(5, training, seed=3)
    thresholds = 0.6 * cases.gaussian(rng, 5, *[training.num_pilots] * each_sample)
    return receive([channel], training, rng.uniform(0.55, 1.5, 5), bits, thresholds, rng)[0]


def exact_log_likelihood(seen, channel):
    moved = cases.received(channel, seen.training) - seen.thresholds.reshape(len(seen.levels), -1)
    sigma, total = seen.antenna_noise_std[:, None].astype(float), 0.0
    for part in (np.real, np.imag):
        ends = cases.edges_of(part(seen.levels).astype(float), seen.adc)
        total += cases.log_probability(*((end - part(moved)) / sigma for end in ends)).sum()
    return total


def error_db(channels, frames, method):
    return nmse_db(channels, np.array([found.channel for found in estimate_many(frames, method)]))


@pytest.fixture(scope="module")
def channels():
    source = open_channels("nyusim", 16, 16, seed=3)
    return np.array([source[k] for k in range(4)])


@pytest.mark.parametrize(("training", "bits", "each_sample"), RECEIVERS)
def test_the_reported_likelihood_is_the_exact_one(training, bits, each_sample):
    seen = uneven_receiver(training, bits, each_sample)
    results = [estimate(seen, method) for method in ("frank-wolfe", "pga", "ml")]
    for result in results:
        exact = exact_log_likelihood(seen, result.channel)
        assert result.log_likelihood == pytest.approx(exact, rel=1e-4)
    slow = frank_wolfe_reference.solve(seen, Settings())
    assert results[0].log_likelihood == pytest.approx(slow.log_likelihood, abs=1)


@pytest.mark.parametrize("bits", [1, 2])
def test_the_optimum_is_that_of_a_general_solver(bits):
    seen = uneven_receiver(cases.qpsk(1, 12), bits, True)  # one column: both balls are the same

    def loss(x):
        return -exact_log_likelihood(seen, x.view(complex)[:, None])

    inside = {"type": "ineq", "fun": lambda x: 5 - x @ x}
    best = minimize(loss, np.zeros(10), constraints=inside).x.view(complex)
    for method in ("frank-wolfe", "pga", "ml"):
        found = estimate(seen, method, beta=5**0.5, max_iterations=500).channel
        np.testing.assert_allclose(found[:, 0], best, atol=0.03)


@pytest.mark.parametrize(
    ("training", "bits"),
    [(Training.zadoff_chu(2, 4), 1), (cases.qpsk(2, 5), 1), (cases.qpsk(2, 5), 2)],
)
def test_bussgang_is_the_best_affine_estimate(training, bits):
    rng, adc, count = np.random.default_rng(0), Adc(bits, 1.0), 40_000
    thresholds, sigmas = 0.9 * cases.gaussian(rng, 2, training.num_pilots), [0.7, 1.4]
    rows, fitted = [], []
    for threshold, sigma in zip(thresholds, sigmas, strict=True):
        truth = cases.gaussian(rng, count, 2)
        noise = sigma * np.sqrt(2) * cases.gaussian(rng, count, training.num_pilots)
        levels = adc.quantize(truth @ training.pilots + noise - threshold)
        features = np.hstack([levels.real, levels.imag, np.ones((count, 1))])
        rows.append(levels[0])
        fitted.append(features[0] @ np.linalg.lstsq(features, truth)[0])
    found = estimate(rows, training, sigmas, "bussgang", adc=adc, thresholds=thresholds)
    np.testing.assert_allclose(found.channel, fitted, atol=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_known_thresholds_cost_little_and_ignored_ones_much(channels, method):
    offsets = 0.3 * 1j ** np.arange(16) * (1 + 1j) / np.sqrt(2)
    plain = error_db(channels, receive(channels, ZC, 0.316), method)
    frames = receive(channels, ZC, 0.316, thresholds=offsets)
    assert error_db(channels, frames, method) < plain + 1
    frames = receive(channels, ZC, 0.316, thresholds=3 * offsets)
    known = error_db(channels, frames, method)
    assert known < error_db(channels, [f.replace(thresholds=None) for f in frames], method) - 2
    assert error_db(channels, [f.with_noise_std(None) for f in frames], method) < known + 0.5


@pytest.mark.parametrize("method", METHODS)
def test_each_antennas_noise_beats_their_mean(channels, method):
    frames = receive(channels, ZC, np.resize([0.3, 0.3, 0.3, 3], 16), bits=4)
    averaged = [frame.with_noise_std(frame.noise_std) for frame in frames]
    assert error_db(channels, frames, method) < error_db(channels, averaged, method) - 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("bits", "threshold", "unit"), [(2, 0, 40), (5, 0, 0.002), (1, 0.7, 300)])
def test_any_units_give_the_same_channel_in_those_units(channels, method, bits, threshold, unit):
    thresholds = threshold * cases.gaussian(np.random.default_rng(1), 16, 64)
    nominal, other = (
        estimate(receive(channels[:1], ZC, 0.316, bits, thresholds, unit=u)[0], method).channel
        for u in (1, unit)
    )
    assert nmse_db(channels[0], other) < nmse_db(channels[0], nominal) + 0.7
    assert np.linalg.norm(other) / unit == pytest.approx(np.linalg.norm(nominal), rel=0.1)


@pytest.mark.parametrize("training", [ZC, Training.dft(16, 64), cases.qpsk(16, 8)])
@pytest.mark.parametrize("sigma", [0.01, 0.3, 5])
def test_the_nominal_scale_stands_where_it_is_true(channels, training, sigma):
    assert {channel_scale(seen) for seen in receive(channels, training, sigma, bits=3)} == {1}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "pilots",
    [Training.zadoff_chu(4, 14).pilots, cases.qpsk(4, 9).pilots, np.tile(np.eye(4) + 0j, 3)],
    ids=["zc", "qpsk", "equal"],
)
def test_the_order_of_pilots_and_silent_ones_change_nothing(method, pilots):
    rng, count = np.random.default_rng(0), pilots.shape[1]
    padded = Training.from_pilots(np.pad(pilots, ((0, 0), (0, 2 * count))))  # √3 times as loud
    (seen,) = receive([cases.sound(6, padded)[0]], padded, 0.2, 1, cases.gaussian(rng, 6) / 3)
    short = estimate(
        seen.levels[:, :count],
        Training.from_pilots(pilots),
        0.2 / 3**0.5,
        method,
        thresholds=seen.thresholds / 3**0.5,
    )
    order = rng.permutation(3 * count)
    mixed = Training.from_pilots(padded.pilots[:, order])
    found = estimate(seen.replace(signs=seen.levels[:, order], training=mixed), method)
    assert nmse_db(short.channel, found.channel) < -35


@pytest.mark.parametrize("unit", [1, 1 / 0.316, 500])
def test_an_snr_gives_the_noise_in_the_units_of_the_step(channels, unit):
    (seen,) = receive(channels[:1], ZC, 0.316, bits=3, unit=unit)
    assert noise_std_at_snr(seen, 10) == pytest.approx(0.316 * unit, rel=0.05)


@pytest.mark.filterwarnings("error")
@settings(max_examples=15)
@given(cases.any_observation(), st.sampled_from([1e-6, 1, 1e5]), st.sampled_from([0, 1e-3, 1, 1e5]))
def test_any_thresholds_and_noise_give_a_finite_estimate(seen, size, noise):
    rng, rows = np.random.default_rng(seen.levels.size), len(seen.levels)
    thresholds = size * cases.gaussian(rng, *seen.levels.shape[: 1 + rows % 2])
    sigmas = noise * rng.integers(0, 4, rows) if noise else None
    for method in METHODS:
        result = estimate(
            seen.with_noise_std(sigmas), method, thresholds=thresholds, max_iterations=5
        )
        assert np.isfinite([*result.channel.flat, result.log_likelihood or 0]).all()


def test_frames_of_many_kinds_in_one_batch_get_their_own_estimates(channels):
    frames = [
        *receive(channels[:2], ZC, np.linspace(0.5, 2, 16)),
        *receive(channels[:1], ZC, np.linspace(2, 0.5, 16)),
        *receive(channels[:2], ZC, 1, thresholds=np.full(16, 0.5j)),
        *receive(channels[:1], ZC, 1, bits=2, unit=50),
        *receive(channels[:1], ZC, 1),
    ]
    for seen, found in zip(frames, estimate_many(frames), strict=True):
        np.testing.assert_array_equal(found.channel, estimate(seen).channel)


def test_a_users_method_sees_what_was_stated():
    def echo(seen, _settings):
        return np.outer(seen.thresholds + seen.antenna_noise_std, np.ones(16))

    found = estimate(np.full((2, 64), 1 + 1j), ZC, [1, 2], echo, thresholds=[3j, 4j])
    np.testing.assert_array_equal(found.channel[:, 0], [1 + 3j, 2 + 4j])
