"""`detect` with taps, against convolutions that are written out here."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from hil_receiver import Adc, InputError, detect
from hil_receiver.modulation import MODULATIONS
from tests.estimators.uplink import arriving, gaussian, random_bits

QPSK = MODULATIONS["qpsk"]


@pytest.mark.parametrize("length", [32, 4096])
def test_one_ofdm_stream_at_seven_bits_has_the_textbook_soft_bits(length):
    rng, sigma = np.random.default_rng(0), 0.6
    taps, bits = gaussian(rng, 5, 2, 1) / 5**0.5, random_bits(rng, 1, 4096)
    samples = arriving(taps, QPSK.modulate(bits), sigma, rng, length, ofdm=True)
    adc = Adc(7, np.abs(samples).max() / 64)
    found = detect(adc.quantize(samples), taps, sigma, adc=adc, block_length=length, ofdm=True)
    response = np.fft.fft(taps[:, :, 0].T, length)[:, None]
    spectra = np.fft.fft(samples.reshape(2, -1, length), norm="ortho")
    matched = np.sum(response.conj() * spectra, axis=0).reshape(1, -1, 1)
    np.testing.assert_allclose(
        found.llrs.clip(-20, 20), (matched.view(float) * 2**0.5 / sigma**2).clip(-20, 20), atol=0.5
    )
    expected = norm.sf(np.linalg.norm(response, axis=0) / (2**0.5 * sigma)).mean()
    assert np.mean(found.bits != bits) == pytest.approx(expected, rel=0.12)
    assert found.expected_bit_errors / bits.size == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("ofdm", [False, True])
def test_short_blocks_of_signs_are_detected_nearly_as_well_as_by_exhaustive_search(ofdm):
    rng, sigma, count = np.random.default_rng(1), 0.6, 300
    taps, bits = gaussian(rng, 3, 4, 1) / 3**0.5, random_bits(rng, 1, 4 * count)
    signs = Adc().quantize(arriving(taps, QPSK.modulate(bits), sigma, rng, 4, ofdm))
    every = np.reshape(list(itertools.product([0, 1], repeat=8)), (1, -1, 2))
    clean = arriving(taps, QPSK.modulate(every), 0, rng, 4, ofdm) / sigma

    def by_block(values):
        return (
            values.astype(complex)
            .reshape(4, -1, 4)
            .swapaxes(0, 1)
            .copy()
            .view(float)
            .reshape(-1, 32)
        )

    clean, positive = by_block(clean), by_block(signs) > 0
    scores = positive @ norm.logcdf(clean).T + ~positive @ norm.logcdf(-clean).T
    best = np.sum(every.reshape(-1, 8)[scores.argmax(axis=1)] != bits.reshape(-1, 8))
    assert best > 50
    assert np.sum(detect(signs, taps, sigma, block_length=4, ofdm=ofdm).bits != bits) < 1.15 * best


@pytest.mark.parametrize("ofdm", [False, True])
def test_four_users_beat_a_linear_receiver_and_know_their_error_rate(ofdm):
    rng, sigma = np.random.default_rng(2), 0.25
    taps, bits = gaussian(rng, 8, 12, 4) / 32**0.5, random_bits(rng, 4, 1024)
    signs = Adc().quantize(arriving(taps, QPSK.modulate(bits), sigma, rng, 128, ofdm))
    found = detect(signs, taps, sigma, block_length=128, ofdm=ofdm)
    spectra = np.fft.fft(signs.reshape(12, -1, 128)).transpose(2, 0, 1)
    forced = (np.linalg.pinv(np.fft.fft(taps, 128, axis=0)) @ spectra).transpose(1, 2, 0)
    linear = (forced if ofdm else np.fft.ifft(forced)).reshape(4, -1, 1).copy().view(float) < 0
    errors = np.sum(found.bits != bits)
    assert 20 < errors < 0.6 * np.sum(linear != bits)
    assert 1 / 1.5 < found.expected_bit_errors / errors < 1.5


@pytest.mark.parametrize(("num_taps", "ofdm"), [(1, False), (1, True), (3, False), (3, True)])
def test_phases_masks_thresholds_and_unequal_noise_are_honoured(num_taps, ofdm):
    rng, adc, shape = np.random.default_rng(3), Adc(3, 0.4), (10, 64)
    taps, bits = gaussian(rng, num_taps, 10, 2) / (2 * num_taps) ** 0.5, random_bits(rng, 2, 64, 4)
    sigma, phases = np.where(np.arange(10) < 2, 30, 0.03), rng.uniform(-3, 3, shape)
    thresholds, mask = 0.7 * gaussian(rng, *shape), rng.random(shape) < 0.9
    clean = arriving(taps, MODULATIONS["16qam"].modulate(bits), 0, rng, 16, ofdm)
    samples = clean * np.exp(1j * phases) + 2**0.5 * sigma[:, None] * gaussian(rng, *shape)
    levels = np.where(mask, adc.quantize(samples - thresholds), np.nan)
    known = {"phases": phases, "mask": mask, "thresholds": thresholds, "adc": adc}
    found = detect(levels, taps, sigma, "16qam", block_length=16, ofdm=ofdm, **known)
    assert np.mean(found.bits != bits) < 0.005


def test_soft_bits_allow_for_the_stated_error_of_the_channel():
    rng, counted, trusting, allowing = np.random.default_rng(4), 0, 0, 0
    for _ in range(12):
        kept, lost = gaussian(rng, 2, 1, 16, 4) / 2
        channel, bits = 0.85**0.5 * kept + 0.15**0.5 * lost, random_bits(rng, 4, 100)
        signs = Adc().quantize(arriving(channel, QPSK.modulate(bits), 0.3, rng))
        found = detect(signs, kept, 0.3, channel_nmse_db=10 * np.log10(0.15))
        counted, allowing = (
            counted + np.sum(found.bits != bits),
            allowing + found.expected_bit_errors,
        )
        trusting += detect(signs, kept, 0.3).expected_bit_errors
    assert allowing == pytest.approx(counted, rel=0.25)
    assert trusting < 0.65 * counted


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(
    size=st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(1, 3)),
    scale=st.sampled_from([0, 1e-9, 1, 1e9]),
    sigma=st.sampled_from([0, 1, 1e6]),
    adc=st.builds(Adc, st.integers(1, 7), st.sampled_from([1e-9, 0.3, 1e9])),
    ofdm=st.booleans(),
)
def test_levels_that_contradict_the_taps_still_give_finite_answers(size, scale, sigma, adc, ofdm):
    rng = np.random.default_rng(5)
    levels = adc.quantize(gaussian(rng, size[1], 8) * adc.step * 3)
    found = detect(levels, scale * gaussian(rng, *size), sigma, adc=adc, block_length=4, ofdm=ofdm)
    assert np.isfinite([*found.llrs.flat, *found.soft_symbols.flat]).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"block_length": 5}, "whole blocks of 5"),
        ({"block_length": 2}, "shorter than the 3 taps"),
        ({"ofdm": 4}, "block_length"),
        ({"levels": np.full((2, 8192), 1 + 1j), "ofdm": True}, "4,096 subcarriers"),
        ({"channel": np.ones((2, 3, 1))}, r"\[taps, 2, streams\]"),
        ({"beams": np.ones(2)}, "channel @ beams"),
        ({"blocklength": 4}, "block_length"),
        ({"channel_nmse_db": 3}, "channel_nmse_db"),
    ],
)
def test_bad_arguments_are_named(change, words):
    good = {"levels": np.full((2, 12), 1 + 1j), "channel": np.ones((3, 2, 1)), "noise_std": 1}
    with pytest.raises(InputError, match=words):
        detect(**good | change)
