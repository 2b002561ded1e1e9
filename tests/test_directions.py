"""Directions against plane waves that are written out here."""

import numpy as np
import pytest

from hil_receiver import AntennaArray, Training, estimate, quantize

_RING = np.exp(2j * np.pi * np.arange(12) / 12)
_CUBE = 0.45 * np.indices((2, 3, 3)).reshape(3, -1).T
ARRAYS = {
    "panel": AntennaArray.planar(4, 4),
    "upright ring": AntennaArray.at(np.stack([_RING.real, 0 * _RING.real, _RING.imag], 1) + 3),
    "cube": AntennaArray.at(_CUBE),
}


def unit_vector(azimuth_deg, elevation_deg):
    az, el = np.radians([azimuth_deg, elevation_deg])
    return np.array([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])


def signs_of(channel, training):
    noise = np.random.default_rng(0).normal(0, 0.5, (len(channel), training.num_pilots, 2))
    return quantize(channel @ training.pilots + noise @ [1, 1j])


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
@pytest.mark.parametrize(("up", "down"), [(25, -40), (-25, 40)])
def test_elevations_keep_their_sign_at_both_ends(array, up, down):
    arriving, leaving = (
        np.exp(2j * np.pi * array.positions @ unit_vector(*angles))
        for angles in ((70, up), (110, down))
    )
    np.testing.assert_allclose(array.response(*np.radians([70, up]))[:, 0], arriving)
    training = Training.zadoff_chu(array.size, 4 * array.size)
    signs = signs_of(np.outer(arriving, leaving.conj()), training)
    path = estimate(signs, training, 0.5, "adaptive", rx_array=array, tx_array=array).paths[0]
    found = path.aoa_deg, path.aoa_elevation_deg, path.aod_deg, path.aod_elevation_deg
    np.testing.assert_allclose(found, (70, up, 110, down), atol=3)


@pytest.mark.parametrize("single", ["linear", AntennaArray.at([[0.3, 1.0]])])
def test_an_end_with_one_antenna_has_no_direction(single):
    wave = np.exp(1j * np.pi * np.arange(16) * np.cos(np.radians(60)))[:, None]
    training = Training.zadoff_chu(1, 16)
    path = estimate(signs_of(wave, training), training, 0.5, "adaptive", tx_array=single).paths[0]
    assert (path.aoa_deg, path.aod_deg) == (pytest.approx(60, abs=2), None)
    training = Training.zadoff_chu(16, 256)
    signs = signs_of(wave.conj().T, training)
    path = estimate(signs, training, 0.5, "adaptive", rx_array=single).paths[0]
    assert (path.aoa_deg, path.aod_deg) == (None, pytest.approx(60, abs=2))


@pytest.mark.parametrize(
    "axis", [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, 0, 1), (3, -4, 0), (1, 2, -2)]
)
@pytest.mark.parametrize("arrival", [(70, 25), (-130, -50)])
def test_any_line_reports_a_direction_that_gives_the_wave_back(axis, arrival):
    line = AntennaArray.at(np.outer(0.4 * np.arange(5), axis) / np.linalg.norm(axis))
    true = unit_vector(*arrival)
    azimuth, elevation, _ = line.direction(2 * np.pi * line.axes @ true)
    assert (elevation is None) == (axis[2] == 0)
    found = unit_vector(azimuth, elevation or 0)
    np.testing.assert_allclose(line.positions @ found, line.positions @ true, atol=1e-9)
