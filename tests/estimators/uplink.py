"""Data through a channel, written out without the product's helpers."""

import numpy as np


def gaussian(rng, *shape):
    """Entries of unit power."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_bits(rng, streams, count, bits_per_symbol=2):
    return rng.integers(0, 2, (streams, count, bits_per_symbol))


def arriving(taps, symbols, sigma, rng, length=None, ofdm=False):
    """Send each block behind a real cyclic prefix, convolve, and take the prefixes off again."""
    blocks = symbols.reshape(len(symbols), -1, length or symbols.shape[1])
    blocks = np.fft.ifft(blocks, norm="ortho") if ofdm else blocks
    prefix, length = len(taps) - 1, blocks.shape[2]
    sent = np.concatenate([blocks[..., length - prefix :], blocks], axis=2)
    clean = sum(
        np.tensordot(gains, sent[..., prefix - tap : prefix - tap + length], 1)
        for tap, gains in enumerate(taps)
    ).reshape(taps.shape[1], -1)
    return clean + np.sqrt(2) * sigma * gaussian(rng, *clean.shape)
