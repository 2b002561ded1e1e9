"""Integration tests against the twin. Installing hil-receiver gives pytest both fixtures."""

from hil_receiver import Training
from hil_receiver.metrics import nmse_db


def test_the_service_recovers_the_channel(hil_twin, hil_client):
    for frame in hil_twin(5, Training.zadoff_chu(16, 64), snr_db=10):
        result = hil_client.estimate(frame)
        assert nmse_db(frame.truth, result.channel) < -8


def test_a_carrier_offset_is_found_from_the_signs(hil_twin):
    offset = {"twin.carrier_offset_hz": 20e3}
    for frame in hil_twin(3, profile="twin_impaired", overrides=offset):
        assert frame.link.locked
        assert abs(frame.link.carrier_offset_hz - 20e3) < 200
