import numpy as np
import pytest
from scipy.stats import norm

from hil_receiver import Observation, Training
from hil_receiver.estimators.likelihood import gradient, log_likelihood, mills_ratio
from tests.helpers import measure


def case(num_pilots):
    rng = np.random.default_rng(num_pilots)
    training = Training.zadoff_chu(5, num_pilots, root=2)
    channel, guess = rng.normal(size=(2, 3, 5)) + 1j * rng.normal(size=(2, 3, 5))
    phases = rng.uniform(-3, 3, (3, num_pilots)).astype(np.float32).astype(float)
    mask = rng.random((3, num_pilots)) < 0.8
    signs = measure(channel, training, 0.7, rng, phases)
    return Observation(signs, training, 0.7, phases=phases, mask=mask), guess


@pytest.mark.parametrize("num_pilots", [3, 5, 13, 20])
def test_likelihood_is_the_probability_of_each_bit(num_pilots):
    seen, guess = case(num_pilots)
    mean = np.exp(1j * seen.phases.astype(float)) * (guess @ seen.training.pilots) / 0.7
    each = norm.logcdf(seen.signs.real * mean.real) + norm.logcdf(seen.signs.imag * mean.imag)
    expected = each.sum() if seen.mask is None else each[seen.mask].sum()
    assert log_likelihood(seen.phasors(), guess @ seen.training.block, 0.7) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("num_pilots", [13, 20])
def test_gradient_matches_finite_differences(num_pilots):
    seen, g = case(num_pilots)
    phasors = seen.phasors()
    numeric = np.zeros_like(g)
    for index in np.ndindex(g.shape):
        for direction in (1, 1j):
            step = np.zeros_like(g)
            step[index] = 1e-6 * direction
            rise = log_likelihood(phasors, g + step, 0.7) - log_likelihood(phasors, g - step, 0.7)
            numeric[index] += direction * rise / 2e-6
    np.testing.assert_allclose(gradient(phasors, g, 0.7), numeric, atol=1e-6)


def test_mills_ratio_follows_its_asymptotes():
    np.testing.assert_allclose(mills_ratio(np.array([-1e8, -1e3, 1e3])), [1e8, 1000.001, 0])
