import numpy as np
import pytest

from hil_receiver import Training, metrics

ONES = np.ones((16, 16), complex)


def test_nmse_ignores_scale_and_averages_before_decibels():
    truth = np.array([[[1, 0]]] * 3, complex)
    estimates = np.array([[[5j, 0]], [[1, 1]], [[-2, 0]]])
    np.testing.assert_allclose(metrics.nmse(truth, estimates), [0, 0.5, 0], atol=1e-12)
    assert metrics.nmse_db(truth, estimates) == pytest.approx(10 * np.log10(0.5 / 3))


def test_rate_of_one_path_matches_its_closed_form():
    eta = 0.3634
    expected = np.log2(1 + (1 - eta) * 256 / (1 + eta * 16))
    assert metrics.achievable_rate(ONES, 3j * ONES, 0) == pytest.approx(expected)


def test_rate_shares_power_between_equal_streams():
    eta, channel = 0.3634, np.sqrt(2) * np.eye(2, dtype=complex)
    expected = 2 * np.log2(1 + (1 - eta) * 10 / (1 + eta * 10))
    assert metrics.achievable_rate(channel, channel, 10) == pytest.approx(expected)


def test_rate_counts_the_other_stream_as_noise():
    """The estimate suggests two separate streams, but each antenna hears both at a power of 5."""
    eta, estimate = 0.3634, np.diag([1 + 1e-9, 1 + 0j])
    heard = (1 - eta) * 5
    expected = 2 * np.log2(1 + heard / (1 + eta * 10 + heard))
    assert metrics.achievable_rate(ONES[:2, :2], estimate, 10) == pytest.approx(expected)


def test_beamforming_loss_of_the_weaker_beam():
    assert metrics.beamforming_loss_db(np.diag([2, 1j]), np.diag([0, 1j])) == pytest.approx(6.0206)


def test_peak_to_average_of_the_two_trainings():
    assert metrics.peak_to_average_db(ONES @ Training.zadoff_chu(16, 16).block) == pytest.approx(
        0, abs=1e-9
    )
    assert metrics.peak_to_average_db(ONES @ Training.dft(16, 16).block) == pytest.approx(
        20 * np.log10(16)
    )


def test_beta_is_taken_at_the_nominal_norm():
    assert metrics.nuclear_norm_percentile([1e-9 * ONES, np.eye(16)], 50) == pytest.approx(
        (16 + 64) / 2
    )
