"""The payload: its bits, their Gray-mapped symbols, and the blocks and beams that carry them."""

import hashlib
import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.caching import cached_property
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import unknown_name

Bits = NDArray[np.uint8]
MAX_SUBCARRIERS = 4096


@dataclass(frozen=True)
class Modulation:
    """A square constellation of unit mean energy, labelled as in 5G NR.

    A symbol's even bits choose I and its odd bits Q. The first of each is 0 for a positive value;
    in 16-QAM the second is 0 for the inner amplitude.
    """

    name: str
    bits_per_symbol: int

    @cached_property
    def axis_labels(self) -> Bits:
        """The bits of each of `amplitudes`, shape [amplitudes, bits_per_symbol / 2]."""
        count = self.bits_per_symbol // 2
        return (np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1).astype(np.uint8)

    @cached_property
    def amplitudes(self) -> RealArray:
        """The values of I or of Q, in the order of their labels."""
        values = np.array([1, -1] if self.bits_per_symbol == 2 else [1, 3, -1, -3])
        return values / math.sqrt(2 * np.mean(values**2))

    def modulate(self, bits: Bits) -> ComplexArray:
        """Return the symbols [...] for bits [..., bits_per_symbol]."""
        weights = 2 ** np.arange(self.bits_per_symbol // 2)[::-1]
        in_phase, quadrature = (self.amplitudes[bits[..., k::2] @ weights] for k in (0, 1))
        return in_phase + 1j * quadrature

    def payload_bits(self, seed: int, frame_index: int, streams: int, num_symbols: int) -> Bits:
        """Return the bits that a frame carries, shape [streams, num_symbols, bits_per_symbol].

        They are the SHAKE-128 output for the text "SEED:INDEX", each byte from its highest bit, so
        a listener in any language can make them too.
        """
        count = streams * num_symbols * self.bits_per_symbol
        stream = hashlib.shake_128(f"{seed}:{frame_index}".encode()).digest(-(-count // 8))
        bits = np.unpackbits(np.frombuffer(stream, np.uint8), count=count)
        return bits.reshape(streams, num_symbols, self.bits_per_symbol)


MODULATIONS = {"qpsk": Modulation("qpsk", 2), "16qam": Modulation("16qam", 4)}
_OTHER_SPELLINGS = {"4qam": "qpsk", "qam4": "qpsk", "qam16": "16qam"}


def modulation_named(name: str) -> Modulation:
    """Return "qpsk" or "16qam", however it is spelt: "16-QAM" and "qam16" will do."""
    plain = re.sub(r"[-_ ]", "", str(name).lower())
    if found := MODULATIONS.get(_OTHER_SPELLINGS.get(plain, plain)):
        return found
    raise unknown_name("modulation", name, MODULATIONS)


def from_subcarriers(symbols: ComplexArray, block_length: int) -> ComplexArray:
    """Return the OFDM samples of symbols [streams, samples]: each block's unitary inverse FFT."""
    blocks = symbols.reshape(len(symbols), -1, block_length)
    return np.fft.ifft(blocks, norm="ortho").reshape(symbols.shape)


def through_taps(
    channel: ComplexArray, samples: ComplexArray, block_length: int = 0
) -> ComplexArray:
    """Return Σ_tap H[tap] @ (samples delayed by tap), shape [num_rx, samples].

    Delays wrap round within each block, as they do behind a cyclic prefix. With `block_length` 0,
    the samples are one block. A channel [num_rx, num_tx] has one tap.
    """
    if channel.ndim == 2:
        return channel @ samples
    length = block_length or samples.shape[1]
    spectra = np.fft.fft(samples.reshape(len(samples), -1, length)).transpose(2, 0, 1)
    received = np.fft.fft(channel, length, axis=0) @ spectra
    return np.fft.ifft(received.transpose(1, 2, 0)).reshape(channel.shape[1], -1)


def beams(channel_estimate: ComplexArray, streams: int) -> ComplexArray:
    """Return the strongest right singular vectors of an estimate, shape [num_tx, streams].

    The streams share the power of one pilot equally: beams @ symbols has unit mean squared norm.
    Each beam's largest entry is real and positive, so that every LAPACK gives the same beams.
    With taps, one set of beams serves the whole band: those that deliver the most power over it.
    """
    whole_number("the number of streams", streams, 1, min(channel_estimate.shape[-2:]))
    rows = channel_estimate.reshape(-1, channel_estimate.shape[-1])
    vectors = np.linalg.svd(rows, full_matrices=False)[2][:streams].conj().T
    sizes = np.abs(vectors)
    largest = vectors[np.argmax(sizes > 0.999 * sizes.max(axis=0), axis=0), np.arange(streams)]
    return vectors * (largest.conj() / np.abs(largest) / math.sqrt(streams))
