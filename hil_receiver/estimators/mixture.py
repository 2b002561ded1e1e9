"""A sparse prior that is learnt as it is used: each entry is zero, or one of a few Gaussians."""

import numpy as np

from hil_receiver.support.array_types import ComplexArray, RealArray

# The first prior: each Gaussian's share of the entries, and of the energy.
BERNOULLI_GAUSSIAN = np.array([[0.02], [1.0]])
MIXTURE = np.array([[0.005, 0.04, 0.3], [0.7, 0.2, 0.1]])


def first_prior(shares: RealArray, entries: int) -> tuple[RealArray, RealArray]:
    """Return the Gaussians' weights and powers, for so many entries of unit mean power."""
    weights, energies = shares
    weights = weights * min(max(1, 0.9 / (entries * weights.sum())), 1 / weights.sum())
    return weights, energies / weights


def denoise_and_learn(
    r: ComplexArray, r_var: RealArray, weights: RealArray, powers: RealArray
) -> tuple[ComplexArray, RealArray, RealArray, RealArray]:
    """Return X's mean and variance given r = X + CN(0, r_var), and the prior fitted again."""
    power, energy = powers[:, None, None, None], r.real**2 + r.imag**2
    gain = power / (power + r_var)
    prior_odds = np.log(weights / max(1 - weights.sum(), 1e-6))[:, None, None, None]
    log_odds = prior_odds - np.log1p(power / r_var) + gain / r_var * energy  # against zero
    largest = np.maximum(log_odds.max(axis=0), 0)
    shares = np.exp(log_odds - largest)
    shares /= shares.sum(axis=0) + np.exp(-largest)
    squares = shares * gain * (r_var + gain * energy)
    shrinkage = (shares * gain).sum(axis=0)
    variance = np.maximum(squares.sum(axis=0) - shrinkage**2 * energy, 0)
    counts = np.maximum(shares.sum(axis=(1, 2, 3)), 0.5 / len(weights))
    return shrinkage * r, variance, counts / r.size, squares.sum(axis=(1, 2, 3)) / counts
