import numpy as np
import pytest

from hil_receiver import AntennaArray
from hil_receiver.reporting.panels import Curves
from hil_receiver.reporting.views import frame_panels, frame_views

LINE, PANEL = AntennaArray.linear(8), AntennaArray.planar(4, 4)
RING = AntennaArray.at([[0.8 * np.cos(a), 0.8 * np.sin(a)] for a in np.arange(10) * np.pi / 5])


def wave(array, azimuth, elevation=0.0):
    """The response, written out: x = cos el·cos az, y = cos el·sin az, z = sin el."""
    az, el = np.radians([azimuth, elevation])
    return np.exp(
        2j * np.pi * array.positions @ [*np.cos(el) * np.r_[np.cos(az), np.sin(az)], np.sin(el)]
    )


def panels(channel, rx, tx, **path):
    found = frame_panels(frame_views(channel, {}, [path] if path else []), rx, tx)
    return {p.name: p for p in (p if isinstance(p, Curves) else p[-1] for p in found)}


def peak(heatmap):
    row, column = np.unravel_index(heatmap.values.argmax(), heatmap.values.shape)
    return heatmap.x.start + column * heatmap.x.step, heatmap.y.start + row * heatmap.y.step


@pytest.mark.parametrize("spacing", [0.5, 0.3])
def test_a_path_peaks_in_beamspace_where_its_marker_is(spacing):
    rx, tx = AntennaArray.linear(8, spacing), AntennaArray.linear(32, spacing)
    channel = 3j * np.outer(wave(rx, 60), wave(tx, 120).conj())
    beams = panels(channel, rx, tx, aoa_deg=60, aod_deg=120)["beamspace"]
    np.testing.assert_allclose([peak(beams), *beams.markers], [[-0.5, 0.5]] * 2, atol=0.013)
    assert beams.values.max() == pytest.approx(0, abs=0.3)


def test_arrays_in_two_dimensions_show_azimuth_and_elevation():
    channel = np.outer(wave(PANEL, 50, -20), wave(RING, -130, 0).conj())
    angles = {"aoa_elevation_deg": -20, "aod_elevation_deg": 0}
    found = panels(channel, PANEL, RING, aoa_deg=50, aod_deg=-130, **angles)
    for name, expected in (("arrival", (50, -20)), ("departure", (-130, 0))):
        np.testing.assert_allclose(
            [peak(found[name]), *found[name].markers], [expected] * 2, atol=2.6
        )
        assert found[name].values.max() == pytest.approx(0, abs=0.2)


def test_an_upright_lines_marker_is_on_its_peak():
    upright = AntennaArray.planar(8, 1)
    channel = np.outer(wave(upright, 90, 30), wave(LINE, 60).conj())
    beams = panels(channel, upright, LINE, aoa_deg=90, aoa_elevation_deg=30, aod_deg=60)[
        "beamspace"
    ]
    np.testing.assert_allclose([peak(beams), *beams.markers], [[0.5, 0.5]] * 2)


def test_separate_users_each_have_a_column():
    channel = np.outer(wave(LINE, 60), [0, 0, 1])
    beams = panels(channel, LINE, AntennaArray.separate(3), aoa_deg=60, aod_deg=None, user=2)
    np.testing.assert_allclose(
        [peak(beams["beamspace"]), *beams["beamspace"].markers], [[2, 0.5]] * 2
    )


def test_taps_show_the_delay_profile_the_frequency_response_and_angle_against_delay():
    channel = np.zeros((4, 8, 8), complex)
    channel[0] = 0.5j * np.outer(wave(LINE, 90), wave(LINE, 90).conj())
    channel[2] = np.outer(wave(LINE, 60), wave(LINE, 120).conj())
    channel[:, 0, 0] *= 1.0001  # the pair whose response is drawn
    found = panels(channel, LINE, LINE, aoa_deg=60, aod_deg=120, delay_taps=2.0)
    profile = 10 * np.log10([0.2, 1e-3, 0.8, 1e-3])
    np.testing.assert_allclose(found["profile"].series["estimated"], profile, atol=0.01)
    axis, response = found["response"].x, found["response"].series["estimated"]
    frequencies = axis.start + axis.step * np.arange(len(response))
    exact = np.abs(0.5j + np.exp(-4j * np.pi * frequencies)) ** 2 / 1.25
    np.testing.assert_allclose(response, 10 * np.log10(exact), atol=0.01)
    for name, cosine in (("arrival-delay", 0.5), ("departure-delay", -0.5)):
        np.testing.assert_allclose([peak(found[name]), *found[name].markers], [[2, cosine]] * 2)
        assert found[name].values.max() == pytest.approx(profile[2], abs=0.01)
    assert found["magnitude"].title == "Magnitude of tap 2 (linear)"


def test_the_estimate_is_drawn_at_the_scale_of_its_best_yardstick():
    channel = np.array([[1, 1j], [-1, 1]])
    known = {"true": np.nan * channel, "3-bit reference": 5 * channel}
    reference, estimate = frame_views(3j * channel, known)
    assert reference.label == "3-bit reference"
    np.testing.assert_allclose(estimate.channel[0], channel)
    assert frame_views(channel, known | {"true": channel})[0].label == "true"


def test_each_receive_antennas_power_is_summed_over_taps():
    channel = np.ones((2, 3, 2)) * np.array([1, 0, 2])[:, None]
    rx, tx = AntennaArray.separate(3), AntennaArray.separate(2)
    power = panels(channel, rx, tx)["antennas"].series["estimated"]
    np.testing.assert_allclose(power, 10 * np.log10([0.6, 1e-3, 2.4]))
