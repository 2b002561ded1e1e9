import numpy as np
import pytest
from scipy.stats import norm

from hil_receiver import Adc, AntennaArray, Training
from hil_receiver.metrics import normalize
from simulator.bounds import cramer_rao_nmse
from simulator.channels.rays import Rays

CLOUD = AntennaArray.at(np.random.default_rng(1).uniform(-1, 1, (5, 3)))


@pytest.mark.parametrize(
    ("rx", "tx", "adc"),
    [
        (AntennaArray.linear(5), AntennaArray.linear(6), Adc()),
        (AntennaArray.planar(2, 3), AntennaArray.linear(5, 0.7), Adc(2, 0.9)),
        (CLOUD, AntennaArray.planar(3, 2), Adc(4, 0.3)),
    ],
)
def test_the_bound_matches_fisher_information_by_finite_differences(rx, tx, adc):
    training, sigma = Training.zadoff_chu(tx.size, 4 * tx.size), 0.6
    theta = np.array([[1, 0.4], [0.2, -0.7], [0.9, 2.0], [1.2, 2.3], [0.3, -0.2], [-0.4, 0.1]])

    def rays(t):
        return Rays(
            t[0] + 1j * t[1], t[2], t[3], arrival_elevations=t[4], departure_elevations=t[5]
        )

    def channel(t):
        return normalize(
            (rx.response(t[2], t[4]) * rays(t).gains) @ tx.response(t[3], t[5]).conj().T
        )

    def chances(t):
        edges = adc.step * np.r_[-np.inf, 1 - 2 ** (adc.bits - 1) : 2 ** (adc.bits - 1), np.inf]
        means = (channel(t) @ training.pilots).ravel().view(float)
        return np.diff(norm.cdf(edges, means[:, None], sigma)).ravel()

    steps = 1e-5 * np.eye(12).reshape(12, 6, 2)
    slopes, moves = (
        np.array([(f(theta + d) - f(theta - d)).ravel() / 2e-5 for d in steps])
        for f in (chances, channel)
    )
    fisher = (slopes / np.maximum(chances(theta), 1e-12)) @ slopes.T
    unit = channel(theta).ravel() / np.sqrt(rx.size * tx.size)
    across = moves - np.outer(moves @ unit.conj(), unit)  # the best scale removes the rest
    expected = np.trace(np.linalg.pinv(fisher, 1e-9) @ (across @ across.conj().T).real) / unit.size
    found = cramer_rao_nmse(rays(theta), rx, tx, training, sigma, adc)
    assert found == pytest.approx(expected, rel=1e-4)
