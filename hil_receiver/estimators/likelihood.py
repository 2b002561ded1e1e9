"""The probit likelihood of sign bits in float64, written to be read.

With w from `Observation.phasors()` and z = w·g/σ, a measurement adds log Φ(Re z) + log Φ(Im z).
"""

import numpy as np
from scipy.special import erfcx, log_ndtr

from hil_receiver.arrays import ComplexArray, RealArray


def mills_ratio(x: RealArray) -> RealArray:
    """Return φ(x)/Φ(x). The scaled error function keeps it finite far into either tail."""
    return np.sqrt(2 / np.pi) / erfcx(-x / np.sqrt(2))


def log_likelihood(phasors: ComplexArray, pseudo_channel: ComplexArray, sigma: float) -> float:
    """Return L(G) in nats, for phasors [num_blocks, num_rx, num_tx] and G [num_rx, num_tx]."""
    z = (phasors * pseudo_channel / sigma)[phasors != 0]
    return float(log_ndtr(z.real).sum() + log_ndtr(z.imag).sum())


def gradient(phasors: ComplexArray, pseudo_channel: ComplexArray, sigma: float) -> ComplexArray:
    """Return ∂L/∂Re G + j·∂L/∂Im G, shape [num_rx, num_tx]."""
    z = phasors * pseudo_channel / sigma
    return (phasors.conj() * (mills_ratio(z.real) + 1j * mills_ratio(z.imag))).sum(axis=0) / sigma
