import numpy as np
import pytest

from hil_receiver.reporting.views import View, frame_views, path_points
from simulator.channels.models import Rays


def test_a_path_peaks_in_beamspace_where_its_marker_is():
    channel = Rays(np.array([1j]), np.radians([60]), np.radians([120])).channel(8, 32)
    power = View("", channel).beamspace_db()
    peak = np.array(np.unravel_index(power.argmax(), power.shape))
    (x,), (y,) = path_points({"paths": [{"aoa_deg": 60, "aod_deg": 120}]})
    np.testing.assert_allclose(2 * peak / power.shape - 1, [y, x])
    assert power.max() == pytest.approx(0, abs=1e-9)


def test_the_estimate_is_drawn_at_the_scale_of_its_yardstick():
    channel = np.array([[1, 1j], [-1, 1]])
    reference, estimate = frame_views(3j * channel, None, 5 * channel)
    assert reference.label == "12-bit reference"
    np.testing.assert_allclose(estimate.channel, channel)
