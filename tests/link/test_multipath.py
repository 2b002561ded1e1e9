"""Frames with taps, through channels that are convolved here, sample by sample."""

import numpy as np
import pytest

from hil_receiver import InputError, Training, quantize
from hil_receiver.link.capture import Capture
from hil_receiver.link.layout import BareLayout, FrameLayout
from hil_receiver.link.transmitter import array_burst, synthetic_burst
from hil_receiver.metrics import nmse_db
from tests.link.signals import least_squares, noisy, random_taps


def through(layout, channel, rng, snr_db, waveform=None, offset=0.01):
    """Return a capture with a random delay, at a level where a received pilot is 0.02."""
    burst = waveform or array_burst(layout)
    ticks = np.arange(layout.capture_length)
    centre = np.exp(2j * np.pi * 3 / 16 * np.arange(layout.period))
    baseband = burst.waveform / burst.scale / centre
    period = sum(gains @ np.roll(baseband, 8 * tap, axis=1) for tap, gains in enumerate(channel))
    samples = (period * centre).take(ticks - rng.integers(layout.period), axis=1, mode="wrap")
    return 0.02 * noisy(samples * np.exp(2j * np.pi * offset * ticks), snr_db, rng)


def framed(taps, pilots=128):
    return FrameLayout(Training.zadoff_chu(2, pilots, num_taps=taps), 2, False, 71, 8)


@pytest.mark.parametrize(
    "profile", [[0.5, 1, 0.6, 0.3], [0.9, 1, 0.9, 0.9], [1, 0, 0, 0], [0.4, 0, 0, 1, 0.5, 0, 0, 0]]
)
def test_signs_put_tap_zero_on_the_first_path_and_the_reference_agrees(profile):
    rng, layout = np.random.default_rng(0), framed(len(profile), 256)
    capture = Capture(layout, 4e6, snr_db=0)
    for index in range(15):
        channel = random_taps(rng, profile)
        frame = capture.frame(index, through(layout, channel, rng, 40))
        assert frame.link.locked and frame.link.warnings == ()
        assert nmse_db(channel, frame.reference, wideband=True) < -28
        assert nmse_db(channel, least_squares(frame), wideband=True) < -4


def test_an_early_path_from_the_antenna_without_the_preamble_is_kept():
    rng, layout = np.random.default_rng(1), framed(4)
    channel = random_taps(rng, [1, 1, 1, 1])
    channel[:2, :, 0] = channel[2:, :, 1] = 0
    frame = Capture(layout, 4e6).frame(0, through(layout, channel, rng, 30))
    assert nmse_db(channel, frame.reference, wideband=True) < -25


def test_noise_and_tones_do_not_lock_with_taps():
    rng, layout = np.random.default_rng(2), framed(16)
    capture, ticks = Capture(layout, 4e6), np.arange(layout.capture_length)
    for level in (0, 1, 10, 100) * 5:
        tone = level * np.exp(2j * np.pi * rng.uniform(0.1, 0.3) * ticks) * np.ones((2, 1))
        assert not capture.frame(0, quantize(noisy(tone, 0, rng))).link.locked


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("kind", [BareLayout, FrameLayout])
def test_prefixes_turn_convolution_into_the_trainings_model(kind, own):
    rng = np.random.default_rng(3)
    training = Training.zadoff_chu(2, 30, num_taps=3)
    if own:  # one long block, which a frame sends in pieces
        training = Training.from_pilots(1j ** rng.integers(4, size=(2, 150)), num_taps=3)
    channel = random_taps(rng, [1, 1, 1])
    if kind is BareLayout:
        layout = BareLayout(training, 2, False)
        sent = array_burst(layout).waveform
        rows = [sum(np.convolve(sent[t], channel[:, r, t]) for t in (0, 1)) for r in (0, 1)]
        samples = np.array(rows)[:, : layout.period] / 10
    else:
        layout = FrameLayout(training, 2, False, 71, 8)
        samples = through(layout, channel, rng, 60)
    assert nmse_db(channel, Capture(layout, 4e6).frame(0, samples).reference, wideband=True) < -35


@pytest.mark.parametrize("signs", [False, True])
@pytest.mark.parametrize(
    ("profile", "advice"),
    [
        ([1], None),
        ([1, 0.05], None),
        ([1, 0, 0.5], "--taps 4"),
        ([0.6, 1, 0, 0, 0, 0.5], "--taps 8"),
    ],
)
def test_a_marked_delay_spread_suggests_taps(profile, advice, signs):
    rng, layout = np.random.default_rng(4), framed(1, 64)
    channel = np.exp(2j * np.pi * rng.random((len(profile), 2, 2))) * np.reshape(
        profile, (-1, 1, 1)
    )
    for snr_db in (0, 30):
        samples = through(layout, channel, rng, snr_db)
        link = Capture(layout, 4e6).frame(0, quantize(samples) if signs else samples).link
        assert link.locked and len(link.warnings) == (advice is not None)
        assert all(warning.endswith(advice) for warning in link.warnings)


def test_echoes_on_a_synthetic_bench_are_named_and_raise_the_references_floor():
    rng, layout = np.random.default_rng(5), FrameLayout(Training.zadoff_chu(8, 32), 8, True, 71, 8)
    channel = random_taps(rng, [1], 8)[0]
    echo = np.reshape([1, 0, 0.4j], (3, 1, 1))
    frame = Capture(layout, 4e6).frame(
        0, through(layout, echo, rng, 50, synthetic_burst(layout, channel))
    )
    assert "Use a cable" in frame.link.warnings[0]
    assert frame.link.reference_floor_db == pytest.approx(
        nmse_db(channel, frame.reference), abs=2.5
    )


def test_too_many_physical_taps_are_refused():
    with pytest.raises(InputError, match="at most 32 physical taps"):
        framed(64)


def test_the_reference_follows_a_receiver_that_misses_a_faint_first_path():
    rng, layout = np.random.default_rng(6), framed(4, 512)
    channel = np.exp(2j * np.pi * rng.random((4, 2, 2))) * np.reshape([0.07, 1, 0, 0], (4, 1, 1))
    frame = Capture(layout, 4e6, snr_db=-8).frame(0, through(layout, channel, rng, 40))
    for seen in (frame.reference, least_squares(frame)):
        assert np.argmax(np.linalg.norm(seen, axis=(1, 2))) == 0
