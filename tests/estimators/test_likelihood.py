import numpy as np
import pytest

from hil_receiver.estimators.likelihood import Likelihood, mills_ratio
from hil_receiver.estimators.measurement import Measurement
from tests.estimators.cases import KINDS, gains_of, gaussian, log_likelihood, received, sound


@pytest.mark.parametrize("kind", KINDS)
def test_value_and_gradient_match_the_model_written_out(kind):
    _, seen = sound(2, sigma=0.7, **kind)
    likelihood, measurement, rng = Likelihood(seen), Measurement(seen), np.random.default_rng(1)

    def expected(stacked):
        return log_likelihood(seen, seen.training.unstack(stacked) * gains_of(seen), 0.7)

    guess = gaussian(rng, *measurement.shape)
    assert likelihood.value(measurement.apply(guess), 0.7) == pytest.approx(expected(guess))
    gradient = measurement.adjoint(likelihood.gradient(measurement.apply(guess), 0.7))
    for step in 1e-6 * gaussian(rng, 3, *measurement.shape):
        rise = expected(guess + step) - expected(guess - step)
        assert np.vdot(gradient, 2 * step).real == pytest.approx(rise, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sounding_knows_its_gain_and_variances(kind):
    _, seen = sound(2, **kind)
    measurement, training = Measurement(seen), seen.training
    units = np.eye(np.prod(measurement.shape)).reshape(-1, *measurement.shape)
    matrix = np.array([measurement.apply(unit) for unit in units])
    norm = np.linalg.norm(matrix.reshape(len(units), -1), 2)
    mean = np.linalg.norm(matrix) ** 2 / len(units)
    mean_gain, largest_gains = measurement.power_gains()
    assert (mean_gain, largest_gains.max()) == pytest.approx((mean, norm**2))
    samples = np.array([received(measurement.with_gains(unit), training) for unit in units])
    powers = np.sum(np.abs(samples) ** 2, axis=0) / training.num_taps
    np.testing.assert_allclose(measurement.variances()[:, training.columns], powers)


def test_mills_ratio_follows_its_asymptotes():
    np.testing.assert_allclose(mills_ratio(np.array([-1e8, -1e3, 1e3])), [1e8, 1000.001, 0])
