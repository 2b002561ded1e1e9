"""A payload behind the pilots, against sums that are written out here."""

from dataclasses import replace

import numpy as np
import pytest

from hil_receiver import InputError, Training
from hil_receiver.link.capture import Capture
from hil_receiver.link.layout import BareLayout, FrameLayout
from hil_receiver.link.plan import plan_layout, plan_profile
from hil_receiver.link.receiver import Receiver
from hil_receiver.link.transmitter import array_burst, synthetic_burst
from hil_receiver.metrics import nmse_db
from tests.helpers import ROOT
from tests.link.signals import find_frames, least_squares, midpoints, random_taps
from tests.link.test_multipath import through

TRAINING = Training.zadoff_chu(2, 64, num_taps=4)


def cyclic(channel, data, block):
    blocks = data.reshape(len(data), -1, block)
    delayed = (np.roll(blocks, tap, axis=2).reshape(data.shape) for tap in range(len(channel)))
    return sum(gains @ rows for gains, rows in zip(channel, delayed, strict=True))


def payload_of(frame):
    return midpoints(frame.payload.levels, frame.payload.phases, frame.payload.step)


@pytest.mark.parametrize("block", [4, 48, 96])
@pytest.mark.parametrize("wiring", ["in step", "array", "synthetic"])
def test_a_payload_with_taps_arrives_as_a_cyclic_convolution_with_the_pilots_channel(wiring, block):
    rng = np.random.default_rng(block)
    channel, data = random_taps(rng, [0.7, 1, 0.6, 0.5]), rng.normal(size=(2, 96, 2)) @ [0.5, 0.5j]
    blocks = {"payload": 96, "payload_block": block}
    layout = FrameLayout(TRAINING, 2, wiring == "synthetic", 71, 8, **blocks)
    if wiring == "in step":
        layout = BareLayout(TRAINING, 2, False, **blocks)
        sent = array_burst(layout, data=data).waveform
        samples = 0.1 * cyclic(channel, sent, layout.period)
    elif wiring == "array":
        samples = through(layout, channel, rng, 50, array_burst(layout, data=data))
    else:
        burst = synthetic_burst(layout, channel, data)
        samples = through(layout, np.ones((1, 1, 1)), rng, 50, burst)
    frame = Capture(layout, 4e6, receiver=Receiver(bits=7)).frame(0, samples)
    expected = cyclic(least_squares(frame), data, block)
    assert np.linalg.norm(payload_of(frame) - expected) < 0.1 * np.linalg.norm(expected)
    assert nmse_db(channel, least_squares(frame), wideband=True) < -25
    assert layout.describe()["version"] == 3


def test_a_payload_louder_than_the_pilots_has_a_step_of_its_own():
    rng = np.random.default_rng(0)
    layout = BareLayout(Training.zadoff_chu(2, 64), 2, False, payload=200)
    data = rng.normal(size=(2, 200, 2)) @ [2.5, 2.5j]
    slots = layout.join(layout.training.pilots, data)
    frame = Capture(layout, 1.0, scaled=False, receiver=Receiver(bits=3)).frame(0, slots)
    expected = least_squares(frame) @ data
    assert np.linalg.norm(payload_of(frame) - expected) < 0.25 * np.linalg.norm(expected)


def test_blocks_matter_only_with_taps_and_ends_that_disagree_do_not_lock():
    cable, flat = plan_profile("pluto_cable"), Training.zadoff_chu(2, 8)
    assert plan_layout(cable, flat, 2, 64, 16) == plan_layout(cable, flat, 2, 64)
    for block in (3, 48):
        with pytest.raises(InputError, match="must divide its 64 symbols"):
            plan_layout(cable, TRAINING, 2, 64, block)
    layout, rng = plan_layout(cable, TRAINING, 2, 64, 16), np.random.default_rng(0)
    burst = synthetic_burst(layout, random_taps(rng, [1] * 4))
    samples = through(layout, np.ones((1, 1, 1)), rng, 30, burst)
    assert Capture(layout, 4e6).frame(0, samples).link.locked
    assert not Capture(replace(layout, payload_block=32), 4e6).frame(0, samples).link.locked


def test_a_waveform_exported_in_frame_format_3_is_still_found():
    """The fixture is one frame of pluto_2x2 with this payload, as it leaves the two antennas."""
    data = 1j ** np.array([[0, 1, 2, 3, 3, 1, 0, 2], [1, 1, 0, 2, 3, 0, 2, 2]]) / 2**0.5
    codes = np.fromfile(ROOT / "tests/fixtures/frame_v3_payload_taps.ci16", "<i2")
    samples = codes.astype(np.float32).view(np.complex64).reshape(-1, 2).T
    training, blocks = Training.zadoff_chu(2, 8, num_taps=2), {"payload": 8, "payload_block": 4}
    (frame,) = find_frames([samples], "pluto_2x2", training, 2, bits=7, **blocks)
    assert np.allclose(payload_of(frame), cyclic(least_squares(frame), data, 4), atol=0.1)
    assert np.allclose(np.abs(least_squares(frame)[0]), 2**0.5 * np.eye(2), atol=0.1)
