"""From a file's taps or subcarriers to the taps of a run."""

import math
from collections.abc import Sequence

import numpy as np

from hil_receiver.readers.variables import check_entries
from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from simulator.channels.rays import Rays

ENOUGH_ENERGY = 0.9  # with less, what the taps leave out is above −10 dB
_DEFAULT_ENERGY, MOST_DEFAULT_TAPS = 0.95, 64


def from_taps(channels: ComplexArray, num_taps: int | None, notes: list[str]) -> ComplexArray:
    """Return [count, num_taps, rx, tx]: padded with zeros, or cut to the strongest run of taps."""
    count, stored, rows, columns = channels.shape
    if num_taps in (None, stored):
        return channels
    assert num_taps is not None
    if num_taps > stored:
        check_entries((count, num_taps, rows, columns))
        return np.pad(channels, [(0, 0), (0, num_taps - stored), (0, 0), (0, 0)])
    starts, share = _windows(_profiles(channels), num_taps, cyclic=False)
    notes.append(_cut(f"its {stored} taps", num_taps, share))
    return _taken(channels, starts, num_taps)


def at_numbers(channels: ComplexArray, numbers: RealArray) -> ComplexArray:
    """Return taps that are listed by their rising numbers, with zeros for those between."""
    count, _, rows, columns = channels.shape
    check_entries(shape := (count, int(np.ptp(numbers)) + 1, rows, columns))
    spread = np.zeros(shape, channels.dtype)
    spread[:, (numbers - numbers.min()).astype(int)] = channels
    return spread


def from_spectrum(
    channels: ComplexArray, centred: bool, num_taps: int | None, what: str, notes: list[str]
) -> ComplexArray:
    """Return the strongest run of taps of h[l] = (1/K)·Σ_k H[k]·exp(j2πkl/K).

    Without `num_taps`, it is the shortest power of two that holds 95% of the energy.
    `centred` says that the carrier is in the middle, and not first.
    """
    stored = channels.shape[1]
    taps = np.fft.ifft(np.fft.ifftshift(channels, 1) if centred else channels, axis=1)
    profiles = _profiles(taps)
    kept = min(num_taps or 1, stored)
    starts, share = _windows(profiles, kept, cyclic=True)
    while num_taps is None and share < _DEFAULT_ENERGY and kept < min(stored, MOST_DEFAULT_TAPS):
        kept = min(2 * kept, stored)
        starts, share = _windows(profiles, kept, cyclic=True)
    order = "the carrier in the middle" if centred else "the carrier first"
    notes.append(_cut(f"{what} with {order}", kept, share))
    return from_taps(_taken(taps, starts, kept), num_taps, notes)


def check_ray_energy(links: Sequence[Rays], num_taps: int, notes: list[str]) -> None:
    """Add a note if the rays' delays reach well past the last tap."""

    def share(count: int) -> float:
        return float(np.mean([rays.energy_within(count) for rays in links]))

    if (held := share(num_taps)) < ENOUGH_ENERGY:
        more = (num_taps * 2**k for k in range(1, 8))
        enough = next((count for count in more if share(count) >= ENOUGH_ENERGY), None)
        notes.append(
            f"{num_taps} taps hold only {percent(held)} of the rays' energy, and the rest is "
            f"left out; use {f'--taps {enough} or ' if enough else ''}a lower --bandwidth-hz"
        )


def _cut(what: str, kept: int, share: float) -> str:
    taps = "1 tap, which holds" if kept == 1 else f"{kept} taps, which hold"
    if share >= ENOUGH_ENERGY:
        return f"{what} become {taps} {percent(share)} of the energy"
    return f"{what} become {taps} only {percent(share)} of the energy; raise --taps"


def percent(share: float) -> str:
    return f"{math.floor(100 * np.nan_to_num(share) + 1e-4)}%"


def _profiles(channels: ComplexArray) -> RealArray:
    """Return each tap's share of its channel's energy, [count, taps]; zeros for a silent one."""
    sizes = np.abs(channels).astype(float)
    peaks = sizes.max(axis=(1, 2, 3), keepdims=True)
    energy = ((sizes / np.where(peaks > 0, peaks, 1)) ** 2).sum(axis=(2, 3))
    return energy / np.maximum(energy.sum(axis=1, keepdims=True), 1)


def _windows(profiles: RealArray, length: int, cyclic: bool) -> tuple[IntArray, float]:
    """Return where each channel's run of taps starts, and the mean share of energy in it.

    All start together, as the frames of one track must, unless that loses over 2%.
    """
    count, stored = profiles.shape
    sums = np.cumsum(np.hstack([np.zeros((count, 1)), profiles, profiles[:, :length]]), axis=1)
    held = (sums[:, length:] - sums[:, :-length])[:, : stored if cyclic else stored - length + 1]
    total = max(profiles.sum(), 1)
    pooled = held.sum(axis=0) / total
    if pooled.max() < held.max(axis=1).sum() / total - 0.02:
        return held.round(6).argmax(axis=1), float(held.max(axis=1).sum() / total)
    start = int(np.argmax(pooled >= pooled.max() - 1e-6))
    return np.full(count, start), float(pooled[start])


def _taken(channels: ComplexArray, starts: IntArray, length: int) -> ComplexArray:
    taps = (starts[:, None] + np.arange(length)) % channels.shape[1]
    return channels[np.arange(len(channels))[:, None], taps]
