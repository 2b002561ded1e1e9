"""The probit likelihood of sign bits in float64, written to be read.

With w from `Observation.phasors()` and z = w·g/σ, a measurement adds log Φ(Re z) + log Φ(Im z).
"""

import numpy as np
from scipy.special import erfcx, log_ndtr

from hil_receiver.arrays import ComplexArray, RealArray

_NARROWEST = 1e-4  # below this width, a difference of two tails would lose its digits


def mills_ratio(x: RealArray) -> RealArray:
    """Return φ(x)/Φ(x). The scaled error function keeps it finite far into either tail."""
    return np.sqrt(2 / np.pi) / erfcx(-x / np.sqrt(2))


def log_interval(lower: RealArray, upper: RealArray) -> RealArray:
    """Return log P(lower < n < upper) for n ~ N(0, 1). One end may be infinite."""
    near, far = np.maximum(lower, -upper), np.maximum(upper, -lower)
    tail = log_ndtr(-near)
    if np.isinf(far).all():
        return tail
    width = np.maximum(far - near, _NARROWEST)
    share = -np.expm1(np.minimum(log_ndtr(-near - width) - tail, -1e-300))
    return tail + np.log(share * np.clip((far - near) / _NARROWEST, 1e-300, 1))


def interval_moments(lower: RealArray, upper: RealArray) -> tuple[RealArray, RealArray]:
    """Return the gradient and curvature of log P(lower < μ + n < upper) at μ = 0.

    They are the mean of n ~ N(0, 1) cut to the interval, and one less its variance.
    """
    # The interval is the tail from its near end, less the tail from its far end.
    near, far = np.maximum(lower, -upper), np.maximum(upper, -lower)
    mean = mills_ratio(-near)
    curvature = mean * (mean - near)
    if not np.isinf(far).all():
        far = np.clip(far, near + _NARROWEST, np.abs(near) + 40)
        far_mean = mills_ratio(-far)
        odds = 1 / np.expm1(np.clip(log_ndtr(-near) - log_ndtr(-far), 1e-9, 700))
        apart = far_mean - mean
        mean = mean - odds * apart
        curvature += odds * (curvature - far_mean * (far_mean - far) + (1 + odds) * apart**2)
    return np.where(lower >= -upper, mean, -mean), np.clip(curvature, 0, 1)


def log_likelihood(phasors: ComplexArray, pseudo_channel: ComplexArray, sigma: float) -> float:
    """Return L(G) in nats, for phasors [num_blocks, num_rx, num_tx] and G [num_rx, num_tx]."""
    z = (phasors * pseudo_channel / sigma)[phasors != 0]
    return float(log_ndtr(z.real).sum() + log_ndtr(z.imag).sum())


def gradient(phasors: ComplexArray, pseudo_channel: ComplexArray, sigma: float) -> ComplexArray:
    """Return ∂L/∂Re G + j·∂L/∂Im G, shape [num_rx, num_tx]."""
    z = phasors * pseudo_channel / sigma
    return (phasors.conj() * (mills_ratio(z.real) + 1j * mills_ratio(z.imag))).sum(axis=0) / sigma
