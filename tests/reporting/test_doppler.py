"""A track's Doppler shifts are in cycles per unit of its time, whatever that unit is."""

import numpy as np
import pytest

import hil_receiver as hil


@pytest.mark.parametrize("gap", [0.01, 50])
def test_doppler_is_wrapped_at_the_frame_rate(gap):
    rng, training, cycles_a_frame = np.random.default_rng(0), hil.Training.zadoff_chu(8, 32), 0.2
    line, frames = hil.AntennaArray.linear(8), []
    still, moving = (
        line.response(np.radians(aoa)) @ line.response(np.radians(aod)).conj().T
        for aoa, aod in ((60, 110), (125, 70))
    )
    for k in range(12):
        channel = 0.85 * still + 0.53 * np.exp(2j * np.pi * cycles_a_frame * k) * moving
        noise = rng.standard_normal((8, 64)).view(complex) * 0.7
        frames.append(
            hil.Observation(hil.quantize(training.receive(channel) + noise), training, 0.7)
        )
    *_, last = hil.track(frames, times=gap * np.arange(12))
    assert last.paths[1].doppler == pytest.approx(cycles_a_frame / gap, rel=0.05)
