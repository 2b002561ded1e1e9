import numpy as np
import pytest
from scipy.stats import norm

from hil_receiver import Training
from hil_receiver.metrics import normalize, nuclear_norm_percentile
from simulator import open_channels
from simulator.bounds import cramer_rao_nmse
from simulator.channels.models import MODELS, Rays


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


def test_the_bound_matches_fisher_information_by_finite_differences():
    training, sigma = Training.zadoff_chu(6, 24), 0.7
    theta = np.array([1.0, 0.2, 0.5, -0.4, 1.0, 2.0, 0.7, 1.9])

    def rays(x):
        return Rays(x[:4].view(complex), x[4:6], x[6:])

    def channel(x):
        return normalize(rays(x).channel(5, 6))

    h = channel(theta)
    moves = np.array([(channel(theta + d) - channel(theta - d)) / 2e-6 for d in 1e-6 * np.eye(8)])
    x = (h @ training.pilots / sigma).ravel().view(float)
    slopes = (moves @ training.pilots / sigma).reshape(8, -1).view(float)
    fisher = (slopes * norm.pdf(x) ** 2 / (norm.cdf(x) * norm.sf(x))) @ slopes.T
    flat, unit = moves.reshape(8, -1), h.ravel() / np.linalg.norm(h)
    across = flat - np.outer(flat @ unit.conj(), unit)  # the best scale removes the rest
    expected = np.trace(np.linalg.pinv(fisher, 1e-9) @ (across @ across.conj().T).real) / 30
    assert cramer_rao_nmse(rays(theta), 5, training, sigma) == pytest.approx(expected, rel=1e-4)
