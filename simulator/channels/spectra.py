"""What the values along an axis show: taps are sparse, and subcarriers are smooth."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.support.array_types import BoolArray, ComplexArray

_MOST_FIBRES = 256  # a sample of a large array is evidence enough
_FEWEST_SUBCARRIERS = 8  # fewer cannot be told from antennas
_JUMP = 30  # times the median squared step; noise alone exceeds it once in 10⁹
_UNLIKE = 4  # times the median power
_SUDDEN = 10  # times the squared step beside it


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
    if rows.shape[1] < _FEWEST_SUBCARRIERS:
        return np.zeros(rows.shape[1], bool)
    unused = np.count_nonzero(rows, axis=0) == 0
    fixed = (rows == rows[0]).all(axis=0)
    if len(rows) >= 4 and (unused | fixed).mean() < 0.5:
        unused |= fixed
    kept = np.flatnonzero(~unused)
    if len(kept) >= _FEWEST_SUBCARRIERS:
        unused[kept[_outlying(rows[:, kept])]] = True
    before, after = np.roll(rows, 1, axis=1), np.roll(rows, -1, axis=1)
    bends, slopes = (np.sum(np.abs(x) ** 2, 0) for x in (before + after - 2 * rows, before - after))
    alone = ~np.roll(unused, 1) & ~np.roll(unused, -1)
    unused &= ~(alone & (bends < 0.5 * slopes))  # the response passes through it, as at a null
    return unused if len(kept) > 1 else np.zeros(rows.shape[1], bool)


def _outlying(rows: ComplexArray) -> BoolArray:
    levels = np.median(np.abs(rows), axis=1, keepdims=True)
    rows = rows / np.where(levels > 0, levels, np.inf)
    pairs = rows[:, 1:] * rows[:, :-1].conj()
    slants = np.exp(-1j * np.angle(np.exp(1j * np.angle(pairs)).sum(axis=1, keepdims=True)))
    steps = np.mean(np.abs(rows[:, 1:] * slants - rows[:, :-1]) ** 2, axis=0)
    powers = np.mean(np.abs(rows) ** 2, axis=0)
    level, usual = np.median(powers), np.median(steps)
    jumps = np.r_[False, steps > max(_JUMP * usual, 0.5 * level), False]
    odd = (powers > _UNLIKE * level) | (powers < level / _JUMP) | (jumps[:-1] & jumps[1:])

    def is_sudden(inside: int, outside: int) -> bool:
        """A peak or a null of the channel is reached by degrees, and a guard band at once."""
        step, beside = steps[min(inside, outside)], steps[min(outside, 2 * outside - inside)]
        leaps = step > max(
            _SUDDEN * beside, _SUDDEN * usual, 0.25 * powers[[inside, outside]].max()
        )
        return bool(leaps or powers[outside] > max(_SUDDEN**2 * powers[inside], level / _UNLIKE))

    outlying = np.zeros(len(powers), bool)
    for start, end in runs_of(odd):
        edges = [(start, start - 1)] * (start > 1) + [(end - 1, end)] * (end < len(steps))
        outlying[start:end] = bool(edges) and all(is_sudden(*edge) for edge in edges)
    return outlying if outlying.mean() < 0.5 else np.zeros(len(powers), bool)


def runs_of(chosen: BoolArray) -> list[list[int]]:
    """Return the start and the end of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[False, chosen, False])).reshape(-1, 2).tolist()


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

    return width(np.fft.fft(rows)) < (0.6 if len(rows) >= 16 else 0.35) * width(rows)  # by luck


def delay_share(values: NDArray[Any], axis: int, part: float) -> float:
    """Return the most energy that a `part` of all delays holds, were this axis subcarriers.

    That part starts near zero. Channels share short delays, as they do not share directions.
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
    starts = np.arange(-(length // 4), length // 8 + 1) % length
    return float((sums[starts + width] - sums[starts]).max() / profile.sum())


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
