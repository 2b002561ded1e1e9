"""The one-bit Cramér-Rao bound for a channel of a few paths."""

import numpy as np
from scipy.linalg import orth

from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.likelihood import mills_ratio
from hil_receiver.training import Training
from simulator.channels.models import Rays, steering


def cramer_rao_nmse(rays: Rays, num_rx: int, training: Training, noise_std: float) -> float:
    """Return the least NMSE of an unbiased estimator that knows the number of paths and the norm.

    It is a ratio, at most 1, after the best complex scale as in `metrics.nmse`. An estimator that
    gives up faint paths is biased, and can pass below it at low SNR.
    """
    channel = rays.channel(num_rx, training.num_tx)
    unit = channel / np.linalg.norm(channel)
    directions = _directions(rays, unit)
    clean = unit * np.sqrt(unit.size) @ training.pilots / noise_std
    slopes = (directions @ training.pilots / noise_std).reshape(len(directions), -1).view(float)
    x = clean.ravel().view(float)
    fisher = (slopes * (mills_ratio(x) * mills_ratio(-x))) @ slopes.T  # φ²/(Φ(1 − Φ)) a bit
    covariance = np.linalg.inv(fisher + 1e-12 * (1 + np.trace(fisher)) * np.eye(len(fisher)))
    common_phase = (directions.reshape(len(directions), -1) @ unit.conj().ravel()).imag
    error = np.trace(covariance) - common_phase @ covariance @ common_phase
    return float(np.clip(error / unit.size, 0, 1))


def _directions(rays: Rays, unit: ComplexArray) -> ComplexArray:
    """Return an orthonormal basis of the ways in which gains and angles can move H at fixed norm.

    The bound on H depends on their span only, which stays well conditioned when paths are close.
    """
    rows, columns = unit.shape
    arrivals, departures = steering(rows, rays.arrivals), steering(columns, rays.departures)
    paths = np.einsum("ik,jk->kij", arrivals, departures.conj())
    turned = 1j * paths * np.exp(1j * np.angle(rays.gains))[:, None, None]
    moves = [paths, 1j * paths, turned * np.arange(rows)[:, None], turned * np.arange(columns)]
    real = np.ascontiguousarray(np.concatenate(moves)).reshape(-1, unit.size).view(float)
    radial = unit.ravel().view(float)
    basis = orth((real - np.outer(real @ radial, radial)).T, 1e-10)
    return np.ascontiguousarray(basis.T).view(complex).reshape(-1, rows, columns)
