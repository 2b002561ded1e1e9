import json
import pickle
import re

import numpy as np
import pytest

from hil_receiver.metrics import nuclear_norm_percentile
from simulator import open_channels
from simulator.channels.models import MODELS


@pytest.mark.parametrize(("model", "nyusims"), [("nyusim", 20.7), ("nyusim-800mhz", 31.4)])
def test_the_generator_has_nyusims_rank(model, nyusims):
    channels = open_channels(model)
    found = nuclear_norm_percentile(channels[k] for k in range(1000))
    assert found == pytest.approx(nyusims, rel=0.07)


@pytest.mark.parametrize("model", MODELS)
def test_channels_are_seeded_and_at_the_nominal_norm(model):
    first, again, other = (open_channels(model, 3, 12, seed=seed)[5] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert np.linalg.norm(first) == pytest.approx(6)


def test_a_seed_gives_the_channels_that_it_always_gave():
    for model, entry in {
        "nyusim": (-0.276613076 + 0.652663201j),
        "nyusim-800mhz": (-0.416977882 + 0.227183176j),
        "nyusim-los": (0.740107007 - 0.644973746j),
        "nyusim-los-800mhz": (0.108371072 - 0.830519789j),
        "few-path": (-0.643210468 - 0.158322157j),
        "rayleigh": (0.711870399 - 0.427050325j),
    }.items():
        assert open_channels(model, seed=3)[7][2, 5] == pytest.approx(entry, abs=1e-8)


@pytest.mark.parametrize("model", ["nyusim-los", "few-path"])
def test_a_channel_is_the_sum_of_its_rays(model):
    channels = open_channels(model, num_tx=3, rx_array="2x4", num_taps=8, bandwidth_hz=30e6)
    rays, expected = channels.rays(4), np.zeros((8, 8, 3), complex)
    assert np.all(rays.arrival_elevations != 0) and rays.delays.min() > 2
    np.testing.assert_array_equal(
        rays.arrivals, open_channels(model, bandwidth_hz=30e6).rays(4).arrivals
    )
    for tap, element, antenna in np.ndindex(8, 8, 3):
        row, column = divmod(element, 4)
        up, late = rays.arrival_elevations, tap - rays.delays
        path = row * np.sin(up) + column * np.cos(up) * np.cos(rays.arrivals)
        pulse = np.sinc(late) * np.cos(np.pi * late / 4) / (1 - (late / 2) ** 2)
        phasors = np.exp(1j * np.pi * (path - antenna * np.cos(rays.departures)))
        expected[tap, element, antenna] = np.sum(rays.gains * pulse * phasors)
    np.testing.assert_allclose(channels[4], expected * np.sqrt(24) / np.linalg.norm(expected))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("arrays", [("3x2", "separate"), ("separate", "2x2"), ("separate",) * 2])
def test_every_model_takes_every_array_and_taps(model, arrays):
    channels = open_channels(model, 6, 4, rx_array=arrays[0], tx_array=arrays[1], num_taps=3)
    assert channels[1].shape == (3, 6, 4)
    assert np.linalg.norm(channels[1]) ** 2 == pytest.approx(24)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(channels))[1], channels[1])


def test_separate_users_are_independent_and_of_equal_power():
    users = np.array(
        [open_channels("nyusim-los", 32, 4, tx_array="separate")[k] for k in range(50)]
    )
    np.testing.assert_allclose(np.linalg.norm(users, axis=1) ** 2, 32)
    assert np.median(np.abs(np.sum(users[..., 0] * users[..., 1].conj(), axis=1))) < 0.15 * 32


def test_too_few_taps_are_warned_of_with_a_number_that_is_enough(caplog):
    note = open_channels("nyusim-800mhz", num_taps=8).note
    held, enough = map(int, re.search(r"only (\d+)%.*--taps (\d+)", note).groups())
    caplog.clear()
    longer = open_channels("nyusim-800mhz", 4, 4, num_taps=enough)
    assert not caplog.text
    shares = [np.linalg.norm(longer[k][:8]) ** 2 / 16 for k in range(200)]
    assert np.mean(shares) == pytest.approx(held / 100, abs=0.12)


def test_a_moving_scene_has_doppler_and_its_rays_come_and_go():
    scene = open_channels("few-path", motion=0.05, seed=2)
    late, early = scene[10**9], scene[3]
    again = open_channels("few-path", motion=0.05, seed=2)
    np.testing.assert_array_equal([again[3], again[10**9]], [early, late])
    frames = np.array([scene[k].ravel() for k in range(700)])
    steps = np.linalg.norm(np.diff(frames, axis=0), axis=1) / 16
    assert 0.05 < steps.mean() < steps.max() < 1.3 * 2 * np.pi * 0.05  # no jump, at any seam
    assert abs(np.vdot(frames[0], frames[-1])) < 0.3 * 256
    assert not set(scene.rays(0).departures) & set(scene.rays(699).departures)
    # Doppler is 0.05·cos(arrival − heading) cycles a frame, for one heading.
    before, after = scene.rays(50), scene.rays(51)
    doppler = np.angle(after.gains / before.gains) / (2 * np.pi)
    directions = np.stack([np.cos(before.arrivals), np.sin(before.arrivals)], axis=1)
    velocity = np.linalg.lstsq(directions, doppler)[0]
    np.testing.assert_allclose(directions @ velocity, doppler, atol=1e-3)
    assert len(doppler) > 2 and np.linalg.norm(velocity) == pytest.approx(0.05, rel=0.02)


def test_each_option_changes_the_identity():
    options = [
        {},
        {"seed": 1},
        {"rx_array": "4x4"},
        {"num_taps": 2},
        {"motion": 0},
        {"bandwidth_hz": 1e8},
    ]
    identities = [json.dumps(open_channels(**option).identity()) for option in options]
    assert len(set(identities)) == len(options)
    assert identities[0] == '["nyusim", 16, 16, 0]'  # as stored sweeps have it
