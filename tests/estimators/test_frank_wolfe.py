import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from hil_receiver import Observation, Settings, Training
from hil_receiver.estimators import dispatch, frank_wolfe, frank_wolfe_reference
from hil_receiver.estimators.likelihood import gradient, log_likelihood
from hil_receiver.metrics import nmse_db
from simulator.channels.models import draw_channel
from tests.helpers import measure

BOTH = pytest.mark.parametrize("solve", [frank_wolfe.solve, frank_wolfe_reference.solve])


def observe(num_rx, num_tx, num_pilots, seed, noise_std=1.0, model="nyusim", impaired=False):
    rng = np.random.default_rng(seed)
    training = Training.zadoff_chu(num_tx, num_pilots, seed=seed)
    channel = draw_channel(model, num_rx, num_tx, rng)
    extras = {}
    if impaired:
        mask = rng.random((num_rx, num_pilots)) < 0.7
        mask[0, 0] = True
        extras = {"phases": rng.uniform(-9, 9, mask.shape), "mask": mask}
    signs = measure(channel, training, noise_std, rng, extras.get("phases", 0))
    return channel, Observation(signs, training, noise_std, **extras)


@pytest.mark.parametrize(
    "size", [(16, 16, 64), (8, 33, 70), (20, 7, 30), (16, 16, 10)], ids=lambda s: str(s)
)
@pytest.mark.parametrize("impaired", [False, True])
def test_kernel_is_as_accurate_as_the_reference(size, impaired):
    channels, seen = zip(
        *(observe(*size, seed, impaired=impaired) for seed in range(12)), strict=True
    )
    fast, slow = (
        np.array([module.solve(one, Settings()).channel for one in seen])
        for module in (frank_wolfe, frank_wolfe_reference)
    )
    truth = np.array(channels)
    assert nmse_db(truth, fast) == pytest.approx(nmse_db(truth, slow), abs=0.15)


@pytest.mark.parametrize("noise_std", [0.2, 1.0, 3.0])
@pytest.mark.parametrize("num_pilots", [1, 3, 40])
def test_kernel_takes_the_references_steps_where_the_vertex_is_exact(noise_std, num_pilots):
    # With one row, power steps are exact, so only the slope's shortcuts can differ.
    _, seen = observe(1, 5, num_pilots, seed=2, noise_std=noise_std, impaired=True)
    for count in (5, 30, 79):
        settings = Settings(beta=0.8, max_iterations=count, tolerance=0, noise_floor=0)
        fast, slow = (m.solve(seen, settings).channel for m in (frank_wolfe, frank_wolfe_reference))
        assert np.linalg.norm(fast - slow) < 0.03 * np.linalg.norm(slow)


@given(
    st.integers(1, 20),
    st.integers(1, 35),
    st.integers(1, 80),
    st.integers(0, 1000),
    st.sampled_from([0.0, 0.01, 1.0, 30.0]),
    st.sampled_from([0.02, 0.5]),
    st.booleans(),
)
def test_kernel_reports_the_truth_about_its_answer(rx, tx, pilots, seed, sigma, floor, impaired):
    _, seen = observe(rx, tx, pilots, seed, sigma, impaired=impaired)
    settings = Settings(noise_floor=floor)
    result = frank_wolfe.solve(seen, settings)
    g, beta, sigma = (
        result.channel @ seen.training.block,
        settings.radius(rx, tx),
        max(sigma, floor),
    )
    slope = gradient(seen.phasors(), g, sigma)
    best = beta * np.linalg.norm(slope, 2)
    assert np.linalg.norm(g, "nuc") <= beta * (1 + 1e-4)
    assert result.log_likelihood == pytest.approx(
        log_likelihood(seen.phasors(), g, sigma), rel=1e-4, abs=1e-4
    )
    assert result.duality_gap == pytest.approx(best - np.vdot(slope, g).real, abs=1e-3 * (1 + best))


def conic_optimum(seen, beta):
    """Solve for H with CVXPY and Clarabel, taking log Φ as the least of its tangents."""
    import cvxpy as cp

    re, im = cp.Variable(seen.shape), cp.Variable(seen.shape)
    s, y = seen.training.pilots, seen.signs
    margins = cp.hstack(
        [
            cp.vec(cp.multiply(y.real, re @ s.real - im @ s.imag), order="C"),
            cp.vec(cp.multiply(y.imag, re @ s.imag + im @ s.real), order="C"),
        ]
    )
    x = np.linspace(-3, 4, 351)[:, None]
    slopes = norm.pdf(x) / norm.cdf(x)
    tangents = slopes @ margins[None, :] + (norm.logcdf(x) - slopes * x)
    inside = cp.normNuc(cp.bmat([[re, -im], [im, re]])) <= 2 * beta
    problem = cp.Problem(cp.Maximize(cp.sum(cp.min(tangents, axis=0))), [inside])
    loose = {f"tol_{name}": 1e-6 for name in ("gap_abs", "gap_rel", "feas")}
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **loose)
    return re.value + 1j * im.value, problem.value


@BOTH
def test_optimum_matches_an_independent_solver(solve):
    _, seen = observe(3, 3, 12, seed=4, model="rayleigh")
    channel, value = conic_optimum(seen, 3.5)
    result = solve(seen, Settings(beta=3.5, max_iterations=3000, tolerance=0))
    assert result.log_likelihood == pytest.approx(value, abs=2e-3)
    assert np.linalg.norm(result.channel - channel) < 0.01 * np.linalg.norm(channel)
    early = solve(seen, Settings(beta=3.5, max_iterations=10))
    assert early.log_likelihood < value <= early.log_likelihood + early.duality_gap


@BOTH
def test_tolerance_stops_early(solve):
    _, seen = observe(16, 16, 64, seed=1)
    assert solve(seen, Settings()).iterations == 80
    assert 3 < solve(seen, Settings(tolerance=2e-3)).iterations < 60


@pytest.mark.parametrize("size", [(16, 16, 64), (3, 7, 14), (1, 32, 32), (5, 1, 4)])
def test_a_batch_gives_exactly_what_its_frames_give_alone(size):
    frames = [observe(*size, seed, 0.4 * seed, impaired=seed % 2)[1] for seed in range(5)]
    for seen, result in zip(frames, dispatch.solve_batch(frames, Settings()), strict=True):
        alone = dispatch.solve(seen, Settings())
        np.testing.assert_equal({**vars(result), "seconds": 0}, {**vars(alone), "seconds": 0})


def test_a_symmetric_case_reaches_both_singular_vectors():
    training = Training.dft(2, 16)
    mask = np.arange(2)[:, None] == training.columns  # the slope is diagonal
    seen = Observation(np.full((2, 16), 1 + 1j), training, 1.0, mask=mask)
    g = frank_wolfe.solve(seen, Settings(beta=2)).channel @ training.block
    np.testing.assert_allclose(np.abs(np.diag(g)), 1, atol=0.05)


@pytest.mark.parametrize("beta", [1e-6, 1e6])
@pytest.mark.parametrize("noise_std", [0, 1e6])
def test_extreme_settings_stay_finite(beta, noise_std):
    _, seen = observe(16, 16, 64, seed=1)
    result = frank_wolfe.solve(seen.with_noise_std(noise_std), Settings(beta=beta, noise_floor=0))
    assert np.isfinite([*result.channel.flat, result.log_likelihood, result.duality_gap]).all()
    assert result.channel.any()
