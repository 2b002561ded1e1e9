"""Plane waves between two arrays, and the channel that they add up to."""

from dataclasses import dataclass

import numpy as np

from hil_receiver.antennas import AntennaArray, default_array
from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.pulse import raised_cosine


@dataclass(frozen=True, eq=False)
class Rays:
    """Complex gains, azimuths and elevations in radians, and delays in taps; each [rays]."""

    gains: ComplexArray
    arrivals: RealArray
    departures: RealArray
    arrival_elevations: RealArray | float = 0.0
    departure_elevations: RealArray | float = 0.0
    delays: RealArray | float = 0.0

    def channel(
        self, rx: AntennaArray | int, tx: AntennaArray | int, num_taps: int = 1
    ) -> ComplexArray:
        """Return H[l] = Σ gain · p(l − delay) · a_rx(arrival) a_tx(departure)ᴴ.

        The shape is [num_taps, num_rx, num_tx], and p is the raised cosine. One tap gives the
        narrowband channel [num_rx, num_tx], in which delays play no part. A number stands for a
        half-wavelength line.
        """
        rx, tx = (end if isinstance(end, AntennaArray) else default_array(end) for end in (rx, tx))
        left = rx.response(self.arrivals, self.arrival_elevations) * self.gains
        if num_taps > 1:
            left = left * raised_cosine(np.arange(num_taps)[:, None, None] - self.delays)
        return left @ tx.response(self.departures, self.departure_elevations).conj().T

    def energy_within(self, num_taps: int) -> float:
        """Return the share of the rays' energy that falls on the first `num_taps` taps."""
        delays = np.broadcast_to(self.delays, self.gains.shape)
        taps = np.floor(delays) + np.arange(-8, 10)[:, None]
        energy = np.abs(self.gains * raised_cosine(taps - delays)) ** 2
        return float(energy[(taps >= 0) & (taps < num_taps)].sum() / energy.sum())


def lead_taps(num_taps: int) -> int:
    """Return how many taps come before the first ray, to hold the rise of its pulse."""
    return min(2, num_taps // 4)
