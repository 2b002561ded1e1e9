import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm

from hil_receiver import InputError
from hil_receiver.adc import ONE_BIT, Adc
from hil_receiver.estimators.detection import detect
from hil_receiver.modulation import MODULATIONS


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def send(channel, sigma, count, rng, name="qpsk", adc=ONE_BIT, phases=0.0):
    bits = rng.integers(0, 2, (channel.shape[1], count, MODULATIONS[name].bits_per_symbol))
    clean = np.exp(1j * phases) * (channel @ MODULATIONS[name].modulate(bits))
    return bits, adc.quantize(clean + sigma * gaussian(rng, *clean.shape))


def exhaustive(signs, channel, sigma):
    """Return every QPSK candidate's bits [candidates, streams, 2], and each sample's scores."""
    streams = channel.shape[1]
    bits = np.reshape(list(itertools.product([0, 1], repeat=2 * streams)), (-1, streams, 2))
    clean = channel @ ((1 - 2 * bits) @ [1, 1j]).T / (np.sqrt(2) * sigma)
    clean, signs = (np.vstack([x.real, x.imag]) for x in (clean, signs))
    return bits, (signs > 0).T @ norm.logcdf(clean) + (signs < 0).T @ norm.logcdf(-clean)


@pytest.mark.parametrize(("sigma", "shared"), [(1.0, 0), (0.7, 0), (0.2, 1)])
def test_four_users_are_detected_as_well_as_by_exhaustive_search(sigma, shared):
    rng, ours, best = np.random.default_rng(0), 0, 0
    for _ in range(10):
        channel = gaussian(rng, 32, 4) / np.sqrt(8)
        if shared:  # two users from one direction, which misleads a Gaussian belief
            channel[:, 1] = channel[:, 0] * np.exp(1j * rng.uniform(0, 7))
        bits, signs = send(channel, sigma, 80, rng)
        candidates, scores = exhaustive(signs, channel, sigma)
        best += np.sum(candidates[scores.argmax(axis=1)].transpose(1, 0, 2) != bits)
        ours += np.sum(detect(signs, channel, sigma).bits != bits)
    assert best > 50
    assert ours < 1.08 * best


@pytest.mark.parametrize(("streams", "error"), [(2, 1e-4), (4, 0.02)])
def test_soft_bits_are_the_posterior(streams, error):
    rng = np.random.default_rng(1)
    channel = gaussian(rng, 16, streams) / np.sqrt(2 * streams)
    _, signs = send(channel, 1.0, 100, rng)
    candidates, scores = exhaustive(signs, channel, 1.0)
    ones = np.einsum(
        "sc,ckb->ksb", np.exp(scores - logsumexp(scores, 1, keepdims=True)), candidates
    )
    found = 1 / (1 + np.exp(detect(signs, channel, 1.0).llrs))
    assert np.sqrt(np.mean((found - ones) ** 2)) < error


@pytest.mark.parametrize("name", MODULATIONS)
def test_seven_bits_give_the_textbook_error_rate_and_an_unbiased_constellation(name):
    rng, sigma = np.random.default_rng(2), {"qpsk": 0.9, "16qam": 0.4}[name]
    channel, adc = np.array([[1.0], [0.6 + 0.8j]]), Adc.for_rms(7, np.hypot(0.71, sigma))
    bits, levels = send(channel, sigma, 30_000, rng, name, adc)
    found = detect(levels, channel, sigma, name, adc=adc)
    if name == "qpsk":
        expected = norm.sf(1 / sigma)
    else:
        expected = norm.sf(np.array([1, 3, 5]) / (np.sqrt(5) * sigma)) @ [0.75, 0.5, -0.25]
    assert np.mean(found.bits != bits) == pytest.approx(expected, rel=0.03)
    np.testing.assert_array_equal(found.symbols, MODULATIONS[name].modulate(found.bits))
    error = found.soft_symbols - MODULATIONS[name].modulate(bits)
    assert np.mean(np.abs(error) ** 2) == pytest.approx(sigma**2, rel=0.03)


def test_many_streams_with_phases_and_a_mask():
    rng, adc = np.random.default_rng(3), Adc(4, 0.25)
    channel, phases = gaussian(rng, 96, 24) / np.sqrt(48), rng.uniform(-9, 9, (96, 12))
    bits, levels = send(channel, 0.05, 12, rng, "16qam", adc, phases)
    mask = rng.random(levels.shape) < 0.8
    mask[:, 0] = False
    levels[~mask] = np.nan
    found = detect(levels, channel, 0.05, "16qam", phases=phases, mask=mask, adc=adc)
    np.testing.assert_array_equal(found.bits[:, 1:], bits[:, 1:])
    np.testing.assert_allclose(found.llrs[:, 0], 0, atol=1e-6)


@pytest.mark.filterwarnings("error")
@given(
    size=st.tuples(st.integers(1, 6), st.integers(1, 5)),
    scale=st.sampled_from([0, 1e-9, 1, 1e9]),
    sigma=st.sampled_from([0, 1e-3, 1, 1e6]),
    adc=st.builds(Adc, st.integers(1, 7), st.sampled_from([1e-9, 0.3, 1e9])),
    name=st.sampled_from(list(MODULATIONS)),
)
def test_levels_that_contradict_the_channel_still_give_finite_answers(
    size, scale, sigma, adc, name
):
    rng = np.random.default_rng(4)
    levels = adc.quantize(gaussian(rng, size[0], 5) * adc.step * 3)
    found = detect(levels, scale * gaussian(rng, *size), sigma, name, adc=adc)
    assert found.symbols.shape == (size[1], 5)
    assert np.isfinite([*found.llrs.flat, *found.soft_symbols.flat]).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"channel": np.ones((3, 1))}, r"\[2, streams\]"),
        ({"channel": np.ones((6, 2, 1))}, "shorter than the 6 taps"),
        ({"channel": [np.nan, 1]}, "NaN"),
        ({"channel": np.ones((2, 300))}, "streams"),
        ({"levels": np.full((2, 5), 0.3 + 1j)}, "quantize"),
        ({"levels": np.ones(2)}, "shape"),
        ({"noise_std": None}, "noise_std"),
        ({"modulation": "bpsk"}, "16qam"),
        ({"adc": 2}, "Adc"),
    ],
)
def test_bad_arguments_are_named(change, words):
    good = {"levels": np.full((2, 5), 1 + 1j), "channel": np.ones(2), "noise_std": 1}
    with pytest.raises(InputError, match=words):
        detect(**good | change)


def test_soft_bits_stay_honest_where_the_streams_are_hard_to_tell_apart():
    rng, adc, counted, implied = np.random.default_rng(5), Adc(5, 0.15), 0, 0
    for _ in range(6):
        channel = gaussian(rng, 4, 2) @ gaussian(rng, 2, 4) / 6 + 0.02 * gaussian(rng, 4, 4)
        bits, levels = send(channel, 0.1, 200, rng, adc=adc)
        found = detect(levels, channel, 0.1, adc=adc)
        counted, implied = counted + np.sum(found.bits != bits), implied + found.expected_bit_errors
    assert counted > 50
    assert implied == pytest.approx(counted, rel=0.2)
