"""Each end's array response, as the weighted measurements see it."""

import functools
from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.estimators.adaptive.linear import power
from hil_receiver.training import Training

_BEAMS_PER_ANTENNA = 2
_PROFILE_WIDTH = 0.6  # beamwidths over which the angular power profile is smoothed
_FAINTEST_BEAM = 0.2  # a beam that the pilots nearly miss is not scaled up past this


class Array:
    """A half-wavelength linear array, followed by `mixing`: S at the transmitter, else I."""

    def __init__(self, mixing: ComplexArray) -> None:
        self.mixing = mixing
        self.positions = np.arange(len(mixing)) - (len(mixing) - 1) / 2
        count = _BEAMS_PER_ANTENNA * len(mixing) if len(mixing) > 1 else 1
        steps = np.arange(count)
        self.turns = 2 * np.pi * steps / count
        self.beams = self.response(self.turns)
        self.beam_power = power(self.beams)
        distance = np.minimum(steps, count - steps) / _BEAMS_PER_ANTENNA
        kernel = np.exp(-np.minimum(distance / _PROFILE_WIDTH, 30))
        self.smoothing = (kernel / kernel.sum())[(steps[:, None] - steps) % count]

    def response(self, turns: RealArray) -> ComplexArray:
        """Return a row for each turn, the phase step between antennas in radians."""
        return np.exp(1j * turns[:, None] * self.positions) @ self.mixing

    def weighted(self, weights: RealArray) -> "Beams":
        norms = np.sqrt(self.beam_power @ weights**2)
        scales = 1 / np.maximum(norms, _FAINTEST_BEAM * norms.max() + 1e-100)
        synthesis = self.beams * scales[:, None]
        analysis = synthesis.conj() * weights
        return Beams(self, weights, self.mixing * weights, scales, synthesis, analysis)


@dataclass(eq=False)
class Beams:
    """An array's grid of beams under one round's weights, each of unit weighted norm.

    basis      steering vector @ basis is the weighted response
    scales     what each beam was multiplied by
    synthesis  the beams without the weights, [beams, antennas]
    analysis   the weighted beams, conjugated
    """

    array: Array
    weights: RealArray
    basis: ComplexArray
    scales: RealArray
    synthesis: ComplexArray
    analysis: ComplexArray


@functools.lru_cache(maxsize=4)
def receive_array(num_rx: int) -> Array:
    return Array(np.eye(num_rx, dtype=complex))


@functools.lru_cache(maxsize=4)
def transmit_array(training: Training) -> Array:
    return Array(training.block)
