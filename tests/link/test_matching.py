import numpy as np
import pytest

from hil_receiver import quantize
from hil_receiver.link.capture import Capture
from hil_receiver.link.matching import NOT_IN_FILE, SentFrames, match_channels
from hil_receiver.link.transmitter import received_slots
from tests.link.signals import arriving, find_frames, layout_for, noisy, random_channel

LAYOUT = layout_for()
CHANNELS = [random_channel(np.random.default_rng(seed)) for seed in range(40)]


def matched(sent, known=CHANNELS, count=40, snr_db=30, signs=False, **options):
    """Return the frames of these channels, and the number of each one's truth among `known`."""
    stream = np.hstack([arriving(LAYOUT, channel, LAYOUT.period) for channel in sent])
    stream = noisy(stream, snr_db, np.random.default_rng(0))
    found = find_frames([quantize(stream) if signs else stream], "pluto_cable", LAYOUT.training, 4)
    frames = list(match_channels(found, known, count, **options))
    numbers = {id(channel): k for k, channel in enumerate(known)}
    return frames, [numbers.get(id(frame.truth)) for frame in frames]


@pytest.mark.parametrize("signs", [False, True])
@pytest.mark.parametrize("snr_db", [3, 30])
def test_a_capture_may_start_late_lose_and_repeat_frames_and_wrap_round(snr_db, signs):
    order = [7, 8, 12, 12, 13, 39, 0, 1]
    assert matched([CHANNELS[k] for k in order], snr_db=snr_db, signs=signs)[1] == order


def test_neighbours_on_a_slow_track_are_told_apart():
    track = [CHANNELS[0] + 0.03 * k * CHANNELS[1] for k in range(20)]
    assert matched(track[3:6] + track[7:9], track, 20)[1] == [3, 4, 5, 7, 8]


def test_frames_too_noisy_to_tell_are_taken_in_order():
    assert matched(CHANNELS[:12], snr_db=-9, signs=True)[1] == list(range(12))


def test_a_frame_of_no_known_channel_is_unscored_and_spares_the_next():
    stranger = random_channel(np.random.default_rng(99))
    frames, numbers = matched([CHANNELS[0], stranger, CHANNELS[2]])
    assert numbers == [0, None, 2]
    assert [frame.link.unscored for frame in frames] == [False, True, False]
    assert frames[1].link.warnings == (NOT_IN_FILE,) and frames[1].observation is not None
    assert matched([CHANNELS[0], stranger, CHANNELS[2]], exact=False)[1] == [0, 1, 2]


def test_a_search_too_large_to_hold_follows_the_capture(monkeypatch):
    monkeypatch.setattr("hil_receiver.link.matching._MOST_CANDIDATE_ENTRIES", 8 * 16)
    order = list(range(1, 40, 2))
    assert matched([CHANNELS[k] for k in order])[1] == order
    assert matched([CHANNELS[k] for k in order[:12]], count=None)[1] == order[:12]


@pytest.mark.parametrize("signs", [False, True])
@pytest.mark.parametrize(("stale_rows", "late"), [(0, False), (2, True), (16, True)])
def test_a_waveform_that_changes_inside_the_frame_is_late(stale_rows, late, signs):
    rng, layout = np.random.default_rng(0), layout_for(16, 64)
    old, new = random_channel(rng, 16), random_channel(rng, 16)
    sent = SentFrames(layout)
    for channel in (old, new):
        sent.remember(received_slots(layout, channel))
    samples = noisy(arriving(layout, np.vstack([old[:stale_rows], new[stale_rows:]])), 20, rng) / 20
    reception = Capture(layout, 4e6).receive(0, quantize(samples) if signs else samples)
    assert sent.is_late(reception) == late
