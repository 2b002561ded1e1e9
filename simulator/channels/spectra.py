"""What the values along an axis show: taps are sparse, and subcarriers are smooth."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.support.array_types import BoolArray, ComplexArray

_MOST_FIBRES = 256
_FEWEST_SUBCARRIERS = 8  # fewer cannot be told from antennas
_JUMP = 30  # times the median squared step; noise alone exceeds it once in 10⁹
_UNLIKE = 4  # times the power of the band beside it


def fibres(values: NDArray[Any], axis: int) -> ComplexArray:
    """Return an even sample of the vectors along `axis` that are not empty, [vectors, length]."""
    moved = np.moveaxis(values, axis, -1)
    moved = moved.reshape(1, -1) if moved.ndim == 1 else moved
    total = moved.size // moved.shape[-1]
    chosen = np.sort(np.random.default_rng(0).permutation(total)[: 16 * _MOST_FIBRES])
    rows = moved[np.unravel_index(chosen, moved.shape[:-1])].astype(complex)
    rows = np.where(np.isfinite(rows), rows, 0)
    rows = rows[rows.any(axis=1)]
    if not len(rows):
        return np.ones((1, moved.shape[-1]), complex)
    rows = rows[:: -(-len(rows) // _MOST_FIBRES)]
    return rows / np.abs(rows).max()


def unused_subcarriers(rows: ComplexArray) -> BoolArray:
    """Return the subcarriers that carry no channel, given `fibres` along them.

    They are empty, or hold the same value in every vector where the others vary, or lie between
    jumps in an otherwise smooth response and at another level.
    """
    unused = ~rows.any(axis=0)
    if rows.shape[1] < _FEWEST_SUBCARRIERS:
        return np.zeros(rows.shape[1], bool)
    before, after = np.roll(rows, 1, axis=1), np.roll(rows, -1, axis=1)
    sums, differences = (np.sum(np.abs(before + s * after) ** 2, axis=0) for s in (1, -1))
    nulls = unused & (sums < 0.5 * differences)  # the response passes through zero there
    fixed = (rows == rows[0]).all(axis=0)
    if len(rows) >= 4 and (unused | fixed).mean() < 0.5:
        unused |= fixed
    unused &= ~nulls
    kept = np.flatnonzero(~unused)
    if len(kept) >= _FEWEST_SUBCARRIERS:
        unused[kept[_outlying(rows[:, kept])]] = True
    return unused if len(kept) > 1 else np.zeros(rows.shape[1], bool)


def _outlying(rows: ComplexArray) -> BoolArray:
    levels = np.median(np.abs(rows), axis=1, keepdims=True)
    rows = rows / np.where(levels > 0, levels, np.inf)
    pairs = rows[:, 1:] * rows[:, :-1].conj()
    slants = np.exp(-1j * np.angle(np.exp(1j * np.angle(pairs)).sum(axis=1, keepdims=True)))
    steps = np.mean(np.abs(rows[:, 1:] * slants - rows[:, :-1]) ** 2, axis=0)
    powers = np.mean(np.abs(rows) ** 2, axis=0)
    level, usual = np.median(powers), np.median(steps)
    weaker = np.minimum(powers[1:], powers[:-1])
    stronger = np.maximum(powers[1:], powers[:-1])
    # A step down to an empty band is no larger than the signal, however rough the response is.
    jumps = (steps > max(_JUMP * usual, 0.5 * level)) | (
        (stronger > 0.25 * level) & (weaker < stronger / _JUMP) & (steps > _UNLIKE * usual)
    )
    outlying = np.zeros(len(powers), bool)
    for part in np.split(np.arange(len(powers)), np.flatnonzero(jumps) + 1):
        power = np.median(powers[part])
        outlying[part] = not level / _JUMP < power < _UNLIKE * level
    # A small value among wild ones is no more a measurement than they are.
    outlying[1:-1] |= outlying[:-2] & outlying[2:] & jumps[:-1] & jumps[1:]
    return outlying if outlying.mean() < 0.5 and usual < level else np.zeros(len(powers), bool)


def _used_part(values: NDArray[Any], axis: int) -> ComplexArray:
    """Return `fibres` with any guard bands bridged, if what is left is as level as a band is."""
    rows = fibres(values, axis)
    unused = unused_subcarriers(rows)
    powers = np.mean(np.abs(rows[:, ~unused]) ** 2, axis=0)
    low, high = np.percentile(powers, [10, 95])
    if unused.any() and unused.mean() < 0.5 and high < 10 * low:
        rows = rows[:, np.flatnonzero(~unused)[np.maximum(np.cumsum(~unused) - 1, 0)]]
    peaks = np.abs(rows).max(axis=1)
    return rows[peaks > 0] / peaks[peaks > 0, None]


def is_smooth(values: NDArray[Any], axis: int) -> bool:
    """Whether an FFT makes the vectors along an axis much sparser, as it never makes taps."""
    if values.shape[axis] < 4 or values.size < 64:
        return False
    rows = _used_part(values, axis)

    def width(vectors: ComplexArray) -> float:
        powers = np.abs(vectors) ** 2
        return float(np.mean(powers.sum(axis=1) ** 2 / (powers**2).sum(axis=1)))

    return width(np.fft.fft(rows)) < 0.6 * width(rows)


def delay_share(values: NDArray[Any], axis: int, part: float) -> float:
    """Return the most energy that one `part` of all delays holds, were this axis subcarriers.

    Channels share their range of delays, as they do not share their directions.
    """
    length = values.shape[axis]
    if length < _FEWEST_SUBCARRIERS or values.size < 64:
        return 0.0
    rows = _used_part(values, axis)
    if not is_smooth(rows, 1):
        return 0.0
    profile = np.sum(np.abs(np.fft.ifft(rows)) ** 2, axis=0)
    width = max(3, round(part * length))
    sums = np.cumsum(np.r_[0, profile, profile[:width]])
    return float((sums[width:] - sums[:-width]).max() / profile.sum())


def is_centred(channels: ComplexArray) -> bool:
    """Tell rising frequency from an FFT's order, by where the band's two edges meet.

    There the response jumps or falls away. Where neither shows, the order is an FFT's.
    """
    sample = channels[:: -(-len(channels) // 32)].astype(complex)
    sample /= np.abs(sample).max() or 1.0
    middle = sample.shape[1] // 2
    powers = (np.abs(sample) ** 2).sum(axis=(0, 2, 3))
    if min(powers[-1], powers[middle - 1]) < 0.25 * powers.mean():
        return bool(powers[-1] < powers[middle - 1])
    steps = (sample * np.roll(sample, 1, axis=1).conj()).sum(axis=(2, 3))
    unslanted = sample * np.exp(-1j * np.angle(steps.sum(axis=1)))[:, None, None, None]
    jumps = (np.abs(unslanted - np.roll(sample, 1, axis=1)) ** 2).sum(axis=(0, 2, 3))
    return bool(jumps[0] > 3 * max(jumps[middle], np.median(jumps), 1e-9 * powers.mean()))
