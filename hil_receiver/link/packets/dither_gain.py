"""What dither would gain on one packet, from the expected signs of its noiseless samples."""

import math

import numpy as np

from hil_receiver.link.operating_point import Level
from hil_receiver.link.packets.fit import Projection, energy
from hil_receiver.metrics import decibels
from hil_receiver.observation import noise_std_at
from hil_receiver.support.array_types import RealArray

HIGH_SNR_DB = 12.0  # from about here, one bit's error stops falling as the SNR rises
_TRIED_DB = (0, 5, 10)  # the best SNR is among these for any usual spread of amplitudes


def dither_advice(fit: Projection, cycles: float, level: Level) -> str:
    """Return a warning for a fit of multi-bit samples, whose carrier offset is `cycles`."""
    own = level.chain_noise_std
    stds = np.full(len(fit.samples), level.noise_std) if own is None else own.astype(float)
    now = _linear_error_db(fit, cycles, level.amplitude * stds)
    error, best = min(
        (_linear_error_db(fit, cycles, level.amplitude * np.maximum(stds, noise_std_at(db))), db)
        for db in _TRIED_DB
    )
    cause = f"at {level.snr_db:.0f} dB SNR without dither, signs hide the channel's amplitudes. "
    if now - error < 1:
        return f"{cause}On this channel, --snr-db would gain under 1 dB for a linear estimate"
    return (
        f"{cause}--snr-db {best} would gain about {now - error:.0f} dB for a linear estimate, "
        "and often more for the other methods"
    )


def _linear_error_db(fit: Projection, cycles: float, stds: RealArray) -> float:
    """Return the NMSE of least squares on the signs, judged by what it does to the waveform."""
    from scipy.special import erf

    turns = np.exp(2j * np.pi * cycles * np.arange(fit.fitted.shape[1]))
    scaled = fit.fitted * turns / (math.sqrt(2) * np.maximum(stds, 1e-9 * stds.max())[:, None])
    means = erf(scaled.real) + 1j * erf(scaled.imag)
    expected = (means * turns.conj()) @ fit.basis.conj().T
    scatter = float((2 - np.abs(means) ** 2).sum(axis=0) @ (np.abs(fit.basis) ** 2).sum(axis=0))
    aligned = abs(np.vdot(fit.coefficients, expected)) ** 2 / energy(fit.coefficients)
    return decibels(1 - aligned / (energy(expected) + scatter))
