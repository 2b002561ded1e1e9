"""How boards write a converter's output: the codes of its levels, and bits packed into words."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.variables import check_entries, complex_from
from hil_receiver.support.array_types import IntArray

CODINGS = ("offset-binary", "twos-complement", "sign-magnitude", "gray")
PACKINGS = ("msb", "lsb")  # which end of a word holds its first sample
_WORD_BITS = (8, 16, 32, 64)
_LEAST_RANGE = 1.1  # of a converter, in units of the RMS; the best for two bits is 2


@functools.cache
def levels_of(coding: str, bits: int) -> IntArray:
    """Return the odd level that each code from 0 to 2^bits − 1 stands for. A sign bit of 1 is −."""
    codes, half = np.arange(2**bits), 2 ** (bits - 1)
    if coding == "sign-magnitude":
        return np.where(codes < half, 1, -1) * (2 * (codes % half) + 1)
    ranks = {"twos-complement": codes ^ half, "gray": np.argsort(codes ^ (codes >> 1))}
    return 2 * ranks.get(coding, codes) - (2**bits - 1)


def histogram_fit(counts: NDArray[Any], coding: str) -> float:
    """Return the log-likelihood of how often each code occurs, for Gaussian samples.

    The gain is fitted, up to one that clips 59% of two-bit values. Two's complement and offset
    binary of two bits differ only in which levels are the outer ones, so a limit is needed.
    """
    from scipy.special import ndtr

    size = len(counts)
    ordered = counts[np.argsort(levels_of(coding, size.bit_length() - 1))]
    least_step = _LEAST_RANGE / (size / 2)  # in units of the RMS
    edges = np.outer(np.geomspace(least_step, 8, 60), np.arange(1, size) - size / 2)
    shares = np.diff(ndtr(edges), prepend=0, append=1)
    return float((np.log(0.99 * shares + 0.01 / size) @ ordered).max())  # 1% may be anywhere


def word_bits(values: NDArray[Any]) -> int | None:
    """Return the size of the words that these would be, or None if they are no whole numbers."""
    parts = np.stack([values.real, values.imag]) if np.iscomplexobj(values) else values
    if parts.dtype.kind == "f" and not (np.isfinite(parts).all() and not np.any(parts % 1)):
        return None
    low, high = int(parts.min()), int(parts.max())
    exact = 64 if parts.dtype.kind != "f" else np.finfo(parts.dtype).nmant + 1
    fitting = (n for n in _WORD_BITS if high < 2 ** (n - (low < 0)) and low >= -(2 ** (n - 1)))
    return next((n for n in fitting if n <= exact), None)


def unpacked(words: NDArray[Any], size: int, bits: int, packing: str, axis: int) -> NDArray[Any]:
    """Return the codes of `bits` bits that words of `size` bits hold, in turn along `axis`."""
    if np.iscomplexobj(words):
        return complex_from(
            *(unpacked(x, size, bits, packing, axis) for x in (words.real, words.imag))
        )
    check_entries((words.size, -(-size // bits)))
    rows = np.moveaxis(words, axis, -1)
    if size == 1:  # a row of bits is one long word
        stream = rows.astype(np.uint8)[..., :: 1 if packing == "msb" else -1]
    else:
        whole = rows if rows.dtype.kind == "u" else rows.astype(np.int64)
        order = ">" if packing == "msb" else "<"
        octets = whole.astype(f"{order}u{size // 8}", order="C").view(np.uint8)
        stream = np.unpackbits(octets, axis=-1, bitorder="big" if order == ">" else "little")
    fields = stream[..., : stream.shape[-1] // bits * bits].reshape(*stream.shape[:-1], -1, bits)
    weights = (2 ** np.arange(bits))[:: -1 if packing == "msb" else 1].astype(np.uint8)
    return np.moveaxis(fields @ weights, -1, axis)
