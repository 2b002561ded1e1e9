import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from hil_receiver import InputError, Training, quantize
from hil_receiver.link.capture import MIRRORED
from hil_receiver.link.layout import FrameLayout
from hil_receiver.link.resample import Resampler
from hil_receiver.link.transmitter import array_burst
from hil_receiver.metrics import nmse_db
from hil_receiver.profiles.profile import load_profile
from tests.helpers import ROOT
from tests.link.signals import (
    agreement,
    arriving,
    find_frames,
    layout_for,
    midpoints,
    noisy,
    random_channel,
    random_taps,
)

LAYOUT = layout_for()
PROFILE = load_profile("pluto_cable")
CHANNELS = [random_channel(np.random.default_rng(seed)) for seed in range(4)]
FRAMES = [arriving(LAYOUT, channel, LAYOUT.period) for channel in CHANNELS]


def found(samples, chunk=5000, **options):
    chunks = (samples[:, k : k + chunk] for k in range(0, samples.shape[1], chunk))
    return list(find_frames(chunks, PROFILE, LAYOUT.training, 4, **options))


def assert_ours(frames, channels=CHANNELS):
    assert [frame.index for frame in frames] == list(range(len(channels)))
    assert min(map(agreement, frames, channels)) > 0.9


@settings(max_examples=30)
@given(
    gaps=st.lists(st.just(0) | st.integers(0, 9000), min_size=5, max_size=5),
    chunk=st.integers(50, 40_000),
    scale=st.sampled_from([1e-20, 1.0, 2048.0, 1e25]),
    snr_db=st.sampled_from([25, 600]),
)
def test_every_whole_frame_is_found_once(gaps, chunk, scale, snr_db):
    parts = [
        part
        for gap, frame in zip(gaps, FRAMES, strict=False)
        for part in (np.zeros((1, gap)), frame)
    ]
    stream = np.hstack([*parts, np.zeros((1, gaps[-1]))])
    stream *= np.exp(0.1j * np.arange(stream.shape[1]))
    assert_ours(found(scale * noisy(stream, snr_db, np.random.default_rng(0)), chunk))


def test_frames_cut_by_the_ends_of_the_stream_are_left_out():
    assert_ours(found(np.hstack(FRAMES)[:, 1500:-600]), CHANNELS[1:3])


def test_a_long_run_with_a_drifting_clock_loses_no_frame():
    stream = arriving(LAYOUT, CHANNELS[0], 60 * LAYOUT.period, 0, 0.02, 150)
    assert_ours(found(quantize(noisy(stream, 25, np.random.default_rng(0)))), CHANNELS[:1] * 60)


def test_a_damaged_frame_is_reported_without_lock_and_spares_the_next():
    frames = found(
        np.delete(np.hstack(FRAMES), np.s_[LAYOUT.period + 2600 : LAYOUT.period + 3400], 1)
    )
    assert [frame.link.locked for frame in frames] == [True, False, True, True]


def test_noise_and_nothing_give_no_frames():
    assert found(noisy(np.zeros((1, 10**5)), 0, np.random.default_rng(0))) == []
    assert found(np.zeros((1, 10**4), complex)) == found(np.zeros((1, 0), complex)) == []


@pytest.mark.parametrize(("up", "down"), [(5, 2), (3, 4)])
def test_a_capture_at_another_rate_is_resampled(up, down):
    frames = found(
        resample_poly(np.hstack(FRAMES), up, down, axis=1), sample_rate_hz=4e6 * up / down
    )
    assert_ours(frames)
    assert "resampling" in frames[0].link.multibit_steps


def test_both_ends_may_run_at_another_rate():
    stream = np.hstack(FRAMES) * np.exp(2j * np.pi * 0.01 * np.arange(4 * LAYOUT.period))
    frames = found(stream, sample_rate_hz=2e6)
    assert_ours(frames)
    assert frames[0].link.carrier_offset_hz == pytest.approx(20e3, abs=100)


def test_resampling_in_pieces_equals_resampling_at_once():
    samples = np.random.default_rng(0).normal(size=(2, 3000, 2)) @ [1, 1j]
    resampler = Resampler(2 / 5, 2)
    pieces = [resampler.push(piece) for piece in np.split(samples, [7, 8, 1500], axis=1)]
    joined = np.hstack([*pieces, resampler.finish()])
    assert np.allclose(joined[:, :1200], resample_poly(samples, 2, 5, axis=1))


def test_nan_and_spare_channels_are_survived_with_a_warning(caplog):
    stream = np.vstack([np.hstack(FRAMES)] * 2).astype(">c8")
    stream[0, [10, 5000]] = np.nan, np.inf
    assert_ours(found(stream))
    assert "NaN" in caplog.text and "2 channels" in caplog.text


def test_streams_that_cannot_hold_the_frames_are_refused():
    with pytest.raises(InputError, match="4 receive channels"):
        list(find_frames(FRAMES, load_profile("fmcomms5_4x4"), LAYOUT.training, 4))
    with pytest.raises(InputError, match="cannot be found in a stream"):
        find_frames(FRAMES, load_profile("twin"), LAYOUT.training, 4)


def test_a_waveform_exported_in_frame_format_1_is_still_found():
    """The fixture is `hil-rx tx pluto_cable --export` of this channel, with 8 pilots."""
    codes = np.fromfile(ROOT / "tests/fixtures/frame_v1.ci16", "<i2").astype(np.float32)
    training = layout_for(2, 8).training
    (frame,) = find_frames([codes.view(np.complex64)[None]], PROFILE, training, 2)
    assert frame.link.locked
    assert np.allclose(frame.reference, [[1, 1j], [-1, 1j]], atol=0.02)


@pytest.mark.parametrize("mirror", [np.conj, lambda x: x.imag + 1j * x.real])
@pytest.mark.parametrize("signs", [False, True])
def test_a_mirrored_capture_locks_with_a_note(mirror, signs):
    stream = np.hstack(FRAMES) * np.exp(2j * np.pi * 0.01 * np.arange(4 * LAYOUT.period))
    stream = mirror(noisy(stream, 25, np.random.default_rng(0)))
    frames = found(quantize(stream) if signs else stream)
    assert_ours(frames)
    assert {frame.link.warnings for frame in frames} == {(MIRRORED,)}
    assert frames[-1].link.carrier_offset_hz == pytest.approx(40e3, abs=100)


@pytest.mark.parametrize("gap", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("hop", [0.0, 2e-4, 0.02])
def test_a_frame_that_is_not_quite_where_the_last_predicts_is_still_read_right(gap, hop):
    moved = np.hstack(FRAMES[2:]) * np.exp(2j * np.pi * hop * np.arange(2 * LAYOUT.period))
    frames = found(np.hstack([*FRAMES[:2], np.zeros((1, gap)), moved]))
    assert_ours(frames)
    assert max(nmse_db(h, f.reference) for h, f in zip(CHANNELS, frames, strict=True)) < -35


def test_a_physical_channel_has_the_streams_time_and_may_have_taps():
    training, rng = Training.zadoff_chu(2, 32, num_taps=2), np.random.default_rng(0)
    layout, channel = FrameLayout(training, 2, False, 71, 8), random_taps(rng, [0.6, 1])
    sent = np.pad(np.tile(array_burst(layout).waveform, 3), ((0, 0), (4000, 100)))
    stream = channel[0] @ sent - channel[1] @ np.roll(sent, 8, axis=1)  # the IF turns by 540°
    frames = list(find_frames([noisy(stream, 50, rng)], "pluto_2x2", training, 2))
    starts = 4000 + layout.period * np.arange(3)
    assert [frame.time_s for frame in frames] == pytest.approx(starts / 4e6, abs=1e-6)
    assert max(nmse_db(channel, frame.reference, wideband=True) for frame in frames) < -30
    assert found(np.hstack(FRAMES))[0].time_s is None


def test_a_waveform_exported_in_frame_format_2_is_still_found():
    """The fixtures are 2×2 frames: with two taps, and with own pilots and a payload."""

    def read(name, chains):
        codes = np.fromfile(ROOT / "tests/fixtures" / name, "<i2").astype(np.float32)
        return codes.view(np.complex64).reshape(-1, chains).T

    taps = Training.zadoff_chu(2, 8, num_taps=2)
    (frame,) = find_frames([read("frame_v2_taps.ci16", 2)], "pluto_2x2", taps, 2)
    assert nmse_db(np.array([np.eye(2), np.zeros((2, 2))]), frame.reference, wideband=True) < -40
    own = Training.from_pilots([[1, 1, 1j], [1, -1, 1]])
    (frame,) = find_frames([read("frame_v2_payload.ci16", 1)], PROFILE, own, 2, payload=2, bits=7)
    assert np.allclose(frame.reference, [[1, 1j], [-1, 1j]], atol=0.02)
    data = midpoints(frame.payload.levels, frame.payload.phases, frame.payload.step)
    assert np.allclose(data, [[1, -1], [-1, -1]] * np.array([1, 1j]), atol=0.05)
