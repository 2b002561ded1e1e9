"""`twin.doppler_hz`, against the same rays evaluated at the antennas' new positions."""

import numpy as np
import pytest

from hil_receiver import AntennaArray, Training
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.benches import open_bench
from hil_receiver.radios.radio import RadioRequest
from simulator import open_channels
from simulator.twin import Twin

SCATTERED = np.random.default_rng(1).uniform(0, 1.6, (12, 3))
ARRAYS = {
    "line": AntennaArray.linear(16),
    "close line": AntennaArray.linear(12, 0.35),
    "panel": AntennaArray.planar(4, 4),
    "flat": AntennaArray.at(SCATTERED[:, :2]),
    "solid": AntennaArray.at(SCATTERED),
}


def field(array, rays, along):
    """Return Σ exp(j2π·p·u)·row over the rays, with the positions p moved along x."""
    total = 0
    for azimuth, elevation, row in rays:
        level = np.cos(elevation)
        towards = [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]
        phases = 2 * np.pi * np.add(array.positions, [along, 0, 0]) @ towards
        total = total + np.exp(1j * phases)[:, None] * row[..., None, :]
    return total


def truths(array, channel, count, taps=1):
    profile = load_profile("twin", {"twin.doppler_hz": 10, "twin.frames_per_channel": count})
    training = Training.zadoff_chu(channel.shape[-1], 32, num_taps=taps)
    with open_bench(profile, training, array.size, rx_array=array) as bench:
        return [bench.measure(index, channel).truth for index in range(count)]


def error_db(truth, found):
    return 20 * np.log10(np.linalg.norm(truth - found) / np.linalg.norm(truth) + 1e-15)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(("waves", "taps"), [(1, 1), (3, 1), (2, 4)])
def test_moved_waves_stay_the_same_waves(name, waves, taps):
    array, shape = ARRAYS[name], (taps, 4)[taps == 1 :]
    for rng in map(np.random.default_rng, range(4)):
        rays = [
            (rng.uniform(0.3, 2.8), rng.uniform(0.1, 0.7), rng.normal(size=(*shape, 2)) @ [1, 1j])
            for _ in range(waves)
        ]
        moved = truths(array, field(array, rays, 0), 30, taps)
        assert max(error_db(field(array, rays, 0.1 * k), moved[k]) for k in (1, 7, 29)) < -50


def test_a_wave_has_one_doppler_shift_within_a_frame():
    twin = Twin(RadioRequest(load_profile("twin", {"twin.doppler_hz": 2000}), None, 8, 1))
    wave = np.exp(1j * np.pi * np.arange(8) * 0.37)[:, None]
    twin.transmit(np.ones((1, 4000), np.complex64))
    twin.set_scene(0, wave, 0.0)
    seconds = (np.arange(4000) - 2000) / 4e6
    assert error_db(wave * np.exp(2j * np.pi * 2000 * 0.37 * seconds), twin.arriving(4000)) < -50


def test_a_strong_wave_stays_whole_above_a_diffuse_rest():
    line, rng = ARRAYS["line"], np.random.default_rng(0)
    ray = [(1.13, 0.0, np.exp(1j * np.arange(16)))]
    rest = 0.1 * rng.normal(size=(16, 16, 2)) @ [1, 1j]
    moved = truths(line, field(line, ray, 0) + rest, 8)
    assert error_db(field(line, ray, 0.7), moved[7]) < -15


@pytest.mark.parametrize("model", ["nyusim", "rayleigh"])
def test_any_channel_starts_as_it_is_and_keeps_about_its_power(model):
    for channel in (open_channels(model, 16, 16)[k] for k in range(6)):
        moved = truths(ARRAYS["line"], channel, 25)
        assert error_db(channel, moved[0]) < -100
        assert all(0.6 < np.linalg.norm(each) / 16 < 1.5 for each in moved)
