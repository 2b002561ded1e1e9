import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from hil_receiver.estimators import likelihood
from hil_receiver.estimators import likelihood_kernel as kernel
from hil_receiver.estimators.adaptive.intervals import match_intervals
from hil_receiver.support.compiled import compiled


@compiled
def in_a_kernel(lower, upper):
    gradient, curvature = kernel.interval_moments(lower, upper)
    return kernel.log_interval(lower, upper), gradient, curvature


def in_numpy(lower, upper):
    ends = np.array([lower]), np.array([upper])
    return np.concatenate([likelihood.log_interval(*ends), *likelihood.interval_moments(*ends)])


def by_quadrature(lower, upper):
    peak = np.clip(0, lower, upper)
    reach = 40 / max(abs(peak), 4)
    ends = max(lower - peak, -reach), min(upper - peak, reach)
    mass, first, second = (
        quad(lambda t, k=k: t**k * np.exp(-t * (peak + t / 2)), *ends)[0] for k in range(3)
    )
    variance = second / mass - (first / mass) ** 2
    return np.log(mass) + norm.logpdf(peak), peak + first / mass, 1 - variance


@pytest.mark.parametrize("function", [in_a_kernel, in_numpy])
@pytest.mark.parametrize("width", [1e-3, 0.02, 0.24, 0.26, 1, 7, 39, 50, np.inf])
def test_a_cut_normal_matches_quadrature(function, width):
    for lower in [-300, -45, -13, -11.99, -8.1, *np.linspace(-5, 5, 38), 7.9, 11.9, 12.1, 40, 300]:
        for ends in ((lower, lower + width), (-lower - width, -lower)):
            found = function(*map(float, ends))
            np.testing.assert_allclose(found, by_quadrature(*ends), rtol=1e-6, atol=2e-5)


def test_far_tails_follow_their_asymptotes():
    for far in (1e4, 1e7, 1e12):
        for upper in (np.inf, far + 1):
            np.testing.assert_allclose(in_a_kernel(far, upper), [-(far**2) / 2, far, 1], rtol=1e-3)
    np.testing.assert_allclose(in_a_kernel(-np.inf, np.inf), 0, atol=1e-12)


@compiled
def many_in_a_kernel(lower, upper, results):
    return match_intervals(lower, upper, (results[0], results[1], results[2]))


@pytest.mark.parametrize("bounded", [True, False])
def test_many_intervals_at_once_match_the_definition_far_into_the_tails(bounded):
    rng = np.random.default_rng(0)
    lower = rng.normal(size=4000) * 10 ** rng.uniform(-1, 1.5, 4000)
    widths = np.where(
        rng.random(4000) < 0.2 + (not bounded), np.inf, 10 ** rng.uniform(-4, 2, 4000)
    )
    upper, found = lower + widths, np.empty((3, 4000))
    nats = many_in_a_kernel(lower, upper[: 4000 * bounded], found)
    np.testing.assert_allclose(
        found[:2], likelihood.interval_moments(lower, upper), rtol=1e-4, atol=1e-4
    )
    expected = likelihood.log_interval(lower, upper).sum()
    assert nats + np.log(found[2]).sum() == pytest.approx(expected, abs=0.01)
