"""The twin: a Radio whose antennas, channel and one-bit ADCs are simulated.

With the default `TwinSettings` it is the paper's model, signs = quantize(H·x + noise).
"""

import math
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.link.level import complex_noise, mean_power
from hil_receiver.observation import quantize
from hil_receiver.radios.radio import RadioRequest
from simulator.impairments import chain_responses, digitize, iq_imbalance, oscillator, sample_cyclic

FRAME_INTERVAL_S = 0.01  # how far a moving channel goes on between two frames
_NOISE_STREAM, _CHAIN_STREAM = 0x4E53, 0x4348_4E53
_ADC_RMS = 0.1  # of full scale, where the ADCs have more than one bit


class Twin:
    def __init__(self, request: RadioRequest) -> None:
        self._impairments = twin = request.profile.twin
        self._rate_hz = request.profile.radio.sample_rate_hz
        self._seed = request.seed
        rng = np.random.default_rng([request.seed, _CHAIN_STREAM])
        rx, tx = (
            chain_responses(count, twin.chain_gain_db, twin.chain_phase_deg, rng)
            for count in (request.rx_chains, request.tx_chains)
        )
        self._rx_chains = rx[:, None].astype(np.complex64)
        self._tx_chains = tx.astype(np.complex64)
        self._comparator_offsets = np.exp(2j * np.pi * rng.random((request.rx_chains, 1)))
        self._waveform = np.zeros((request.tx_chains, 1), np.complex64)
        self._held: tuple[int, ComplexArray] | None = None
        self._channel: ComplexArray = np.eye(request.rx_chains, request.tx_chains, dtype=complex)
        self._noise_std, self._rng = 0.0, rng

    def set_scene(self, index: int, channel: ComplexArray, noise_std: float) -> ComplexArray:
        """Prepare frame `index`, and return the channel that is in force halfway through it.

        `noise_std` is in each of I and Q, in the units of the transmitted waveform.
        """
        twin = self._impairments
        group, step = divmod(index, twin.frames_per_channel)
        if step == 0 or self._held is None or self._held[0] != group:
            self._held = (group, channel)
        channel = self._held[1]
        if twin.doppler_hz:
            channel = self._moved(channel, np.array([step * FRAME_INTERVAL_S]))
        self._channel, self._noise_std = channel, noise_std
        self._rng = np.random.default_rng([self._seed, _NOISE_STREAM, index])
        return channel

    def transmit(self, waveform: ComplexArray) -> None:
        self._waveform = waveform

    def receive(self, num_samples: int) -> ComplexArray:
        twin, rng = self._impairments, self._rng
        period = (self._channel.astype(np.complex64) * self._tx_chains) @ self._waveform
        if twin.doppler_hz:
            seconds = (np.arange(period.shape[1]) - period.shape[1] / 2) / self._rate_hz
            period = self._moved(period, seconds).astype(np.complex64)
        samples = self._in_time(period * self._rx_chains, num_samples)
        samples += complex_noise(rng, samples.shape, self._noise_std)
        if twin.iq_gain_db or twin.iq_phase_deg:
            samples = iq_imbalance(samples, twin.iq_gain_db, twin.iq_phase_deg)
        if twin.comparator_offset:
            samples += twin.comparator_offset * self._noise_std * self._comparator_offsets
        if twin.adc_bits == 1:
            return quantize(samples)
        counts = 2 ** (twin.adc_bits - 1)
        gain = _ADC_RMS / math.sqrt(mean_power(samples) or 1.0)
        return (digitize(samples * gain, counts) / counts).view(np.complex64)

    def settings(self) -> dict[str, Any]:
        return {"adc_bits": self._impairments.adc_bits, "serial": f"twin with seed {self._seed}"}

    def close(self) -> None:
        """There is nothing to silence."""

    def _in_time(self, period: ComplexArray, num_samples: int) -> ComplexArray:
        """Apply the delay, the clock and carrier offsets, phase noise and lost samples."""
        twin, rng = self._impairments, self._rng
        delay = twin.delay_samples + (rng.uniform(0, period.shape[1]) if twin.random_delay else 0)
        turning = twin.carrier_offset_hz or twin.linewidth_hz
        sliding = delay or twin.clock_offset_ppm or twin.drop_probability
        if not turning and not sliding and num_samples == period.shape[1]:
            return period
        ticks = np.arange(num_samples, dtype=float)
        if rng.random() < twin.drop_probability:
            ticks[rng.integers(num_samples) :] += twin.drop_samples
        samples = sample_cyclic(period, (ticks - delay) * (1 + twin.clock_offset_ppm * 1e-6))
        if turning:
            offset, linewidth = twin.carrier_offset_hz, twin.linewidth_hz
            samples *= oscillator(ticks, offset / self._rate_hz, linewidth / self._rate_hz, rng)
        return samples

    def _moved(self, rows: ComplexArray, seconds: RealArray) -> ComplexArray:
        """Slide the receive array along its axis: each direction has its own Doppler shift."""
        cosines = 2 * np.fft.fftfreq(len(rows))
        turns = np.exp(2j * np.pi * self._impairments.doppler_hz * np.outer(cosines, seconds))
        return np.fft.ifft(np.fft.fft(rows, axis=0) * turns, axis=0)


def open_radio(request: RadioRequest) -> Twin:
    return Twin(request)
