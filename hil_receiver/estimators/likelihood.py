"""The likelihood of quantised levels in float64, written to be read.

A measurement of the entry g of the pseudo-channel G has a phasor w and, for each of I and Q, an
interval [lower, upper); see `Observation.phasors` and `intervals`. With x = Re or Im of w·g, each
part adds log[Φ((upper − x)/σ) − Φ((lower − x)/σ)] to L(G). For a sign that is log Φ(x/σ).
Known thresholds only move the intervals.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr

from hil_receiver.observation import Observation, Sigma
from hil_receiver.support.array_types import BoolArray, ComplexArray, RealArray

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
        share = np.exp((near - far) * (near + far) / 2) * mean / far_mean
        odds = share / np.maximum(1 - share, 1e-9)
        apart = far_mean - mean
        mean = mean - odds * apart
        curvature += odds * (curvature - far_mean * (far_mean - far) + (1 + odds) * apart**2)
    return np.where(lower >= -upper, mean, -mean), np.clip(curvature, 0, 1)


class Likelihood:
    """L(G) of one observation, for G [num_rx, num_columns]."""

    def __init__(self, observation: Observation) -> None:
        self._phasors = observation.phasors()
        self._present = self._phasors != 0
        plain_signs = observation.adc.bits == 1 and observation.thresholds is None
        self._intervals = None if plain_signs else observation.intervals()

    def value(self, g: ComplexArray, sigma: Sigma, columns: BoolArray | None = None) -> float:
        """Return L(G) in nats, or the part of it from some `columns` of G."""
        scale = np.asarray(sigma)[..., None]
        x = self._parts(g) / scale
        counted = self._present if columns is None else self._present & columns
        if self._intervals is None:
            return float(log_ndtr(x[counted]).sum())
        return float(log_interval(*((edge / scale - x)[counted] for edge in self._intervals)).sum())

    def gradient(self, g: ComplexArray, sigma: Sigma) -> ComplexArray:
        """Return ∂L/∂Re G + j·∂L/∂Im G."""
        scale = np.asarray(sigma)[..., None]
        x = self._parts(g) / scale
        if self._intervals is None:
            first = mills_ratio(x)
        else:
            first = interval_moments(*(edge / scale - x for edge in self._intervals))[0]
        return (self._phasors.conj() * first.view(complex)[..., 0]).sum(axis=0) / sigma

    def moments(self, means: ComplexArray, sigmas: RealArray) -> tuple[ComplexArray, RealArray]:
        """Return each measurement's gradient, and each entry's curvature, averaged over I and Q.

        Each measurement may have its own g, in `means` [num_blocks, num_rx, num_columns], and each
        entry its own σ.
        """
        scale = sigmas[..., None]
        x = self._parts(means) / scale
        if self._intervals is None:
            first = mills_ratio(x)
            second: RealArray = first * (first + x)
        else:
            first, second = interval_moments(*(edge / scale - x for edge in self._intervals))
        curvature = ((second[..., 0] + second[..., 1]) * self._present).sum(axis=0)
        gradient = self._phasors.conj() * first.view(complex)[..., 0]
        return gradient / sigmas, curvature / (2 * sigmas**2)

    def _parts(self, g: ComplexArray) -> RealArray:
        return (self._phasors * g).view(float).reshape(*self._phasors.shape, 2)
