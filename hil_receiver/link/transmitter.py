"""The TX driver: from a training, and a channel if it is synthetic, to a waveform in DAC range."""

from typing import NamedTuple

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.link.layout import KNOWN_AMPLITUDE, BareLayout, FrameLayout

PEAK = 0.7  # of full scale; the rest is headroom for the DAC's interpolation filters
_USUAL_CREST = 4.0  # few channels peak above this with Zadoff-Chu, so the level stays put


class Burst(NamedTuple):
    """One frame [chains, samples], and the factor that brought it into DAC range."""

    waveform: ComplexArray
    scale: float


def array_burst(layout: BareLayout, weights: ComplexArray | float = 1.0) -> Burst:
    """Return the frame in which antenna t sends row t of S̃, times its calibration weight."""
    pilots = np.reshape(weights, (-1, 1)) * layout.training.pilots
    return _fitted(layout.waveform(pilots), 0.0)


def synthetic_burst(layout: BareLayout, channel: ComplexArray) -> Burst:
    """Return the frame in which one chain sends the rows of H·S̃ in turn."""
    received = channel @ layout.training.pilots
    return _fitted(layout.waveform(received.reshape(1, -1)), _USUAL_CREST)


def switched_burst(layout: FrameLayout, port: int) -> Burst:
    """Return the frame for one transmit port: its pilots on chain 0, the reference on chain 1."""
    pilots = np.zeros((2, layout.num_slots), complex)
    row = layout.training.pilots[port]
    pilots[0] = KNOWN_AMPLITUDE * row / np.abs(row)  # alone on its chain, it can use the range
    return _fitted(layout.waveform(pilots, sync_chain=1), 0.0)


def _fitted(waveform: ComplexArray, least_crest: float) -> Burst:
    scale = PEAK / max(float(np.abs(waveform).max()), least_crest)
    return Burst((waveform * scale).astype(np.complex64), scale)
