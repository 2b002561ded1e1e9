"""Few bits, own pilots, taps, a payload and a late radio, through pyadi-iio and emulated radios."""

import numpy as np
import pytest

from hil_receiver import Training, open_bench
from hil_receiver.link.matching import NOT_AS_SENT
from hil_receiver.metrics import nmse_db
from hil_receiver.radios.calibrating import measure_calibration
from simulator.iiod.server import Fault
from tests.link.signals import least_squares, midpoints, random_channel, random_taps

TRAINING = Training.zadoff_chu(4, 32)
OWN_PILOTS = np.random.default_rng(0).normal(size=(4, 48, 2)) @ [1, 1j]


@pytest.mark.parametrize("change", [1.0, 0.03])
def test_a_late_waveform_is_captured_again(emulate, change):
    radios, rng = emulate("pluto_cable"), np.random.default_rng(0)
    radios.servers[0].fault = Fault("late-waveform", after=2, every=3)
    channel = random_channel(rng)
    with open_bench("pluto_cable", TRAINING, 4, uris=radios.uris, snr_db=0) as bench:
        for index in range(9):
            channel = channel * (1 - change) + change * random_channel(rng)
            frame = bench.measure(index, channel)
            assert frame.truth is channel and nmse_db(channel, frame.reference) < -38
        assert bench.late_captures in (2, 3)


@pytest.mark.parametrize("size", [1, 4])
def test_a_channel_that_only_rotates_is_not_taken_for_a_late_one(emulate, size):
    channel, training = (
        random_channel(np.random.default_rng(0), size),
        Training.zadoff_chu(size, 16),
    )
    with open_bench("pluto_cable", training, size, uris=emulate("pluto_cable").uris) as bench:
        assert not any(bench.measure(k, channel * 1j**k).link.unscored for k in range(8))
        assert bench.late_captures == 0


def test_a_radio_that_never_changes_its_waveform_leaves_frames_unscored(emulate, monkeypatch):
    rng = np.random.default_rng(0)
    with open_bench("pluto_cable", TRAINING, 4, uris=emulate("pluto_cable").uris) as bench:
        assert not bench.measure(0, random_channel(rng)).link.unscored and not bench.late_captures
        monkeypatch.setattr(bench.rig.transmitter, "transmit", lambda waveform: None)
        for index in range(1, 11):  # longer than the bench remembers
            frame = bench.measure(index, random_channel(rng))
            assert frame.link.unscored and frame.truth is None and frame.observation is not None
            assert frame.link.warnings == (NOT_AS_SENT,)


@pytest.mark.parametrize("name", ["pluto_cable", "pluto_2x2"])
def test_each_frame_has_its_own_payload_even_from_a_late_radio(emulate, name):
    rng, training = np.random.default_rng(0), Training.zadoff_chu(2, 64)
    channel, beams = random_channel(rng, 2), np.array([[0.6], [0.8j]])
    radios = emulate(name, channel)
    radios.servers[0].fault = Fault("late-waveform", after=1, every=2)
    with open_bench(name, training, 2, uris=radios.uris, payload=50, bits=7) as bench:
        for index in range(4):
            symbols = 1j ** rng.integers(4, size=(1, 50))
            frame = bench.measure(index, channel, beams=beams, symbols=symbols)
            data = midpoints(frame.payload.levels, frame.payload.phases, frame.payload.step)
            assert np.allclose(data, least_squares(frame) @ beams @ symbols, atol=0.1)
            assert (frame.time_s is None) == (name == "pluto_cable")
        assert bench.late_captures > 0


@pytest.mark.parametrize("name", ["pluto_pair", "fmcomms5_4x4", "pluto_switched"])
@pytest.mark.parametrize("taps", [1, 3])
def test_own_pilots_taps_and_few_bits_work_on_every_wiring(emulate, name, taps):
    radios, options = emulate(name, np.ones((4, 4), complex)), {"bits": 4, "snr_db": 20}
    hidden = random_taps(np.random.default_rng(1), [0.5, 1, 0.6][:taps], 4)
    hidden = hidden if taps > 1 else hidden[0]
    if name != "pluto_pair":
        options["calibration"] = measure_calibration(name, 4, 4, uris=radios.uris, frames=1)
        radios.air.channel = hidden
    with open_bench(
        name, Training.from_pilots(OWN_PILOTS, taps), 4, uris=radios.uris, **options
    ) as bench:
        frame = bench.measure(0, hidden)
    assert frame.observation.adc.bits == 4 and frame.link.reference_bits == 12
    assert nmse_db(hidden, frame.reference, wideband=taps > 1) < -28
    assert nmse_db(hidden, least_squares(frame), wideband=taps > 1) < -16


@pytest.mark.parametrize("name", ["fmcomms5_4x4", "pluto_switched"])
@pytest.mark.parametrize("echoes", [[], [(1.6, 0.5j)]])
def test_an_echo_in_a_run_without_taps_suggests_them(emulate, name, echoes):
    with open_bench(name, TRAINING, 4, uris=emulate(name, echoes=echoes).uris, snr_db=0) as bench:
        warnings = bench.measure(0).link.warnings
    assert [warning[-8:] for warning in warnings] == ["--taps 4"] * len(echoes)


def test_a_sounding_has_dither_of_its_own(emulate, monkeypatch):
    channel = random_channel(np.random.default_rng(0))
    with open_bench(
        "pluto_cable", TRAINING, 4, uris=emulate("pluto_cable").uris, snr_db=0, keep_samples=True
    ) as bench:
        first = bench.measure(0, channel)
        monkeypatch.setattr(bench.rig, "receive", lambda count: first.samples / 2048)
        again, sounding = bench.measure(0, channel), bench.measure(0, channel, sounding=True)
    assert np.array_equal(again.observation.signs, first.observation.signs)
    assert np.mean(sounding.observation.signs == first.observation.signs) < 0.7
