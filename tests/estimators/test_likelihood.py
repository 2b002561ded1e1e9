import numpy as np
import pytest

from hil_receiver.estimators.likelihood import Likelihood, mills_ratio
from hil_receiver.estimators.sounding import Sounding
from tests.estimators.cases import KINDS, gains_of, gaussian, log_likelihood, received, sound


@pytest.mark.parametrize("kind", KINDS)
def test_value_and_gradient_match_the_model_written_out(kind):
    _, seen = sound(2, sigma=0.7, **kind)
    likelihood, sounding, rng = Likelihood(seen), Sounding(seen), np.random.default_rng(1)

    def expected(stacked):
        return log_likelihood(seen, seen.training.unstack(stacked) * gains_of(seen), 0.7)

    guess = gaussian(rng, *sounding.shape)
    assert likelihood.value(sounding.apply(guess), 0.7) == pytest.approx(expected(guess))
    gradient = sounding.adjoint(likelihood.gradient(sounding.apply(guess), 0.7))
    for step in 1e-6 * gaussian(rng, 3, *sounding.shape):
        rise = expected(guess + step) - expected(guess - step)
        assert np.vdot(gradient, 2 * step).real == pytest.approx(rise, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sounding_knows_its_gain_and_variances(kind):
    _, seen = sound(2, **kind)
    sounding, training = Sounding(seen), seen.training
    units = np.eye(np.prod(sounding.shape)).reshape(-1, *sounding.shape)
    matrix = np.array([sounding.apply(unit) for unit in units])
    norm = np.linalg.norm(matrix.reshape(len(units), -1), 2)
    mean = np.linalg.norm(matrix) ** 2 / len(units)
    assert sounding.power_gains() == pytest.approx((mean, norm**2))
    samples = np.array([received(sounding.with_gains(unit), training) for unit in units])
    powers = np.sum(np.abs(samples) ** 2, axis=0) / training.num_taps
    np.testing.assert_allclose(sounding.variances()[:, training.columns], powers)


def test_mills_ratio_follows_its_asymptotes():
    np.testing.assert_allclose(mills_ratio(np.array([-1e8, -1e3, 1e3])), [1e8, 1000.001, 0])
