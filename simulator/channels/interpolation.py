"""A channel's response at frequencies where it was not measured.

A channel is a sum of paths. Their delay profile is learnt from the measured frequencies by sparse
Bayesian learning (Tipping, 2001), and the Wiener filter of that profile gives the others.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError
from simulator.channels.spectra import fibres

MAX_FREQUENCIES = 2**13  # the work grows with their square
_OVERSAMPLING = 2  # delays tried in each tap
_MOST_DELAYS = 384  # each round solves a system of this size
_ROUNDS = 40
_FLOOR = 1e-9  # the least noise, as a share of the power; it keeps the solves well conditioned
_BLOCK = 512  # delays at a time, which bounds the memory


def interpolate(
    channels: NDArray[Any], places: RealArray, wanted: NDArray[Any], size: int
) -> tuple[ComplexArray, float]:
    """Return [count, wanted, rx, tx], and the share of the measured energy that paths explain.

    Frequencies are in steps of a grid of `size`, on which a delay of one tap turns once.
    """
    near = np.abs(places - size / 2) <= max(size, np.sort(np.abs(places - size / 2))[:32][-1])
    channels, places = channels[:, near], places[near]
    if len(places) > MAX_FREQUENCIES:
        raise InputError(
            f"it has {len(places):,} frequencies with gaps or uneven steps; the limit is "
            f"{MAX_FREQUENCIES:,}. Narrow them with --bandwidth-hz, or save fewer."
        )
    sample = fibres(channels, 1).T
    sample = sample / np.sqrt(np.mean(np.abs(sample) ** 2, axis=0))
    span = max(size, int(np.ptp(places)) + 1)
    delays = _likely_delays(sample, places, span)
    atoms = _responses(places, delays)
    weights, fit = _wiener(atoms, sample)
    filters = _responses(wanted, delays) @ weights
    return np.moveaxis(np.tensordot(filters, channels, (1, 1)), 0, 1), fit


def _responses(places: NDArray[Any], delays: RealArray) -> ComplexArray:
    return np.exp(-2j * np.pi * np.outer(places, delays))


def _likely_delays(sample: ComplexArray, places: RealArray, span: int) -> RealArray:
    """Return delays in turns a step: all within one period, or the strongest of them."""
    delays = np.arange(_OVERSAMPLING * span) / (_OVERSAMPLING * span) - 0.25
    delays += -delays[np.abs(delays).argmin()]
    if len(delays) <= _MOST_DELAYS:
        return delays
    order = np.argsort(places)
    widths = np.empty(len(places))
    widths[order] = np.minimum(np.gradient(places[order]), _OVERSAMPLING * 4)
    weighted = sample * widths[:, None]
    powers = np.concatenate(
        [
            np.sum(np.abs(_responses(places, part).conj().T @ weighted) ** 2, axis=1)
            for part in np.array_split(delays, len(delays) // _BLOCK + 1)
        ]
    )
    return delays[np.argsort(powers)[-_MOST_DELAYS:]]


def _wiener(atoms: ComplexArray, sample: ComplexArray) -> tuple[ComplexArray, float]:
    """Return the filter from measured values to each delay's gain, by MacKay's updates."""
    count, size = atoms.shape
    gram, matched = atoms.conj().T @ atoms, atoms.conj().T @ sample
    powers = np.mean(np.abs(matched) ** 2, axis=1) / count**2 + _FLOOR
    noise = 0.01
    for _ in range(_ROUNDS):
        roots = np.sqrt(powers)
        inverse = np.linalg.inv(np.eye(size) + gram * np.outer(roots, roots) / noise)
        covariance = inverse * np.outer(roots, roots) / noise
        gains = covariance @ matched
        determined = np.clip(1 - inverse.diagonal().real, 1e-12, 1)
        left = np.mean(np.abs(sample - atoms @ gains) ** 2)
        powers = np.mean(np.abs(gains) ** 2, axis=1) / determined
        noise = max(left * count / max(count - determined.sum(), 1), _FLOOR)
    return covariance @ atoms.conj().T, float(1 - left)
