"""Plug in your own radio: three methods, and one line in a profile.

Run this file, or give the profile beside it to any command:

    hil-rx run docs/examples/own_radio.toml --snr-db 5
"""

from pathlib import Path

import numpy as np

import hil_receiver as hil


class LoopbackRadio:
    """Stands in for a driver: a noisy cable, with a delay and a carrier offset."""

    def __init__(self, request: hil.RadioRequest) -> None:
        # Open your device here. request.uri is --uri, and request.profile.radio has the tuning.
        radio = request.profile.radio
        self.cycles_per_sample = radio.options["offset_hz"] / radio.sample_rate_hz
        self.rng = np.random.default_rng(request.seed)

    def transmit(self, waveform: np.ndarray) -> None:
        """Send complex [tx_chains, samples] over and over. Full scale is ±1."""
        self.waveform = waveform

    def receive(self, num_samples: int) -> np.ndarray:
        """Return new complex [rx_chains, num_samples]. They may start anywhere in the frame."""
        ticks = self.rng.integers(10**6) + np.arange(num_samples)
        signal = 0.2 * self.waveform.take(ticks, axis=1, mode="wrap")
        noise = self.rng.normal(0, 1e-3, (*signal.shape, 2)) @ [1, 1j]
        return signal * np.exp(2j * np.pi * self.cycles_per_sample * ticks) + noise

    def close(self) -> None:
        """Silence the transmitter here. This is called after errors and Ctrl-C too."""


if __name__ == "__main__":
    antennas = np.arange(16)
    channel = np.outer(np.exp(0.9j * antennas), np.exp(-0.4j * antennas))  # one path
    run = hil.run(Path(__file__).with_suffix(".toml"), channels=channel, snr_db=5)
    print(f"carrier offset {run.records[0]['carrier_offset_hz']:,.0f} Hz")
    print(f"NMSE {run.nmse_db:.1f} dB")
