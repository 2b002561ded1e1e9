"""The capture layer: from a radio's samples to one frame of sign bits.

    samples ─► (dither) ─► comparator ─► synchroniser ─► one sample a pilot ─► Observation

Where the samples have 12 bits, a survey of them first measures the noise and a reference channel.
A step on the way to the Observation that looks at more than the signs adds its name to
`LinkStatus.multibit_steps`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.layout import BareLayout, FrameLayout
from hil_receiver.link.level import ADC_COUNTS, CLIP_LEVEL, Level, is_one_bit, mean_power, peak
from hil_receiver.link.survey import least_squares, measure_level, received_pilots
from hil_receiver.link.sync import Lock, Miss, Synchroniser
from hil_receiver.metrics import decibels, normalize
from hil_receiver.observation import Observation, noise_std_at, quantize

CLIPPED = "the ADC clipped. Lower rx_gain_db or tx_gain_db, or add attenuation"
ONE_BIT = "the samples are already signs, so no dither can set their SNR"
_LARGEST_DC = 0.1  # of the RMS level; a smaller offset moves a comparator's threshold too little
_DITHER_STREAM = 0x4449


@dataclass(frozen=True, eq=False)
class Sighting:
    """A capture, and where a frame lies in it, judged from every bit that the capture has."""

    raw: ComplexArray
    centred: ComplexArray  # less its DC offset
    one_bit: bool
    span: int | None
    found: Lock | Miss


@dataclass(frozen=True, eq=False)
class Capture:
    """Turns captures into frames.

    snr_db       dither down to this SNR; None leaves the link as it is
    scaled       samples are in units of ADC full scale, so level and clipping can be told
    rx_response  each receive chain's calibrated gain, shape [num_rx]
    tx_response  each transmit chain's, where the transmitter has not undone it, shape [num_tx]
    """

    layout: BareLayout
    sample_rate_hz: float
    snr_db: float | None = None
    seed: int = 0
    assisted_sync: bool = False
    scaled: bool = True
    keep_samples: bool = False
    rx_response: ComplexArray | None = None
    tx_response: ComplexArray | None = None

    def frame(self, index: int, raw: ComplexArray, noise_std: float | None = None) -> Frame:
        """Return the frame in raw [chains, n]. Give `noise_std` if the bench itself set the SNR."""
        if isinstance(self.layout, FrameLayout):
            sighting = self.sight(raw)
            if isinstance(sighting.found, Miss) and not sighting.one_bit:
                # A burst of interference can swamp the samples, where it only flips a few signs.
                found = self._synchroniser.find(quantize(sighting.centred))
                sighting = replace(sighting, found=found)
            return self.sighted_frame(index, sighting, noise_std)
        values = raw.reshape(-1, self.layout.training.num_pilots)
        if is_one_bit(raw):
            return self.observe(index, values, None, noise_std, self._one_bit_status())
        reference, link = self.reference(values), self.adc_status(raw)
        if noise_std is None and self.snr_db is not None:  # with no quiet gap, assume no noise
            values, noise_std, link = self.set_snr(index, values, Level.of_pilots(raw, 0.0), link)
        frame = self.observe(index, values, None, noise_std, link)
        return replace(frame, reference=reference, samples=self._kept(raw))

    def sight(self, raw: ComplexArray, span: int | None = None) -> Sighting:
        """Look for a frame that starts in the first `span` samples; by default, in one period."""
        one_bit = is_one_bit(raw)
        centred = raw if one_bit else raw - raw.mean(axis=1, keepdims=True)
        return Sighting(raw, centred, one_bit, span, self._synchroniser.find(centred, span))

    def sighted_frame(
        self, index: int, sighting: Sighting, noise_std: float | None = None
    ) -> Frame:
        raw, found, layout = sighting.raw, sighting.found, self._synchroniser.layout
        if sighting.one_bit:
            return self._read(index, raw, found, noise_std, self._one_bit_status())
        samples, link, reference = raw, self.adc_status(raw), None
        if isinstance(found, Lock):
            reference = self.reference(received_pilots(layout, sighting.centred, found))
            dc_power = mean_power(raw[:, :1] - sighting.centred[:, :1])
            if self.snr_db is not None or dc_power > _LARGEST_DC**2 * mean_power(raw):
                samples, link = sighting.centred, noted(link, step="DC removal")
            if noise_std is None:
                level = measure_level(layout, samples, found)
                samples, noise_std, link = self.set_snr(index, samples, level, link)
            if self.assisted_sync:
                link = noted(link, step="synchronisation")
            else:  # start afresh, from what a one-bit receiver has
                found = self._synchroniser.find(quantize(samples), sighting.span)
        frame = self._read(index, samples, found, noise_std, link)
        return replace(frame, reference=reference, samples=self._kept(raw))

    def set_snr(
        self, index: int, samples: ComplexArray, level: Level, link: LinkStatus
    ) -> tuple[ComplexArray, float, LinkStatus]:
        """Return what the comparator gets, the paper's σ there, and what that took."""
        link = noted(link, step="noise measurement")
        if self.snr_db is None:
            return samples, level.noise_std, link
        if level.snr_db <= self.snr_db:
            worse = (
                f"the link is already worse than the {self.snr_db:g} dB SNR asked for, so no "
                "dither was added. Raise tx_gain_db, or remove attenuation"
            )
            return samples, level.noise_std, noted(link, warning=worse)
        rng = np.random.Generator(np.random.SFC64([self.seed, _DITHER_STREAM, index]))  # fastest
        noise_std = noise_std_at(self.snr_db)
        return level.dithered(samples, noise_std, rng), noise_std, noted(link, step="dither")

    def reference(self, received: ComplexArray) -> ComplexArray | None:
        """Return the calibrated least-squares channel of 12-bit pilots, at the nominal norm."""
        channel = least_squares(self.layout.training, received)
        if channel is None:
            return None
        if self.rx_response is not None:
            channel = channel / self.rx_response[:, None]
        return normalize(channel if self.tx_response is None else channel / self.tx_response)

    def observe(
        self,
        index: int,
        values: ComplexArray,
        phases: RealArray | None,
        noise_std: float | None,
        link: LinkStatus,
    ) -> Frame:
        """Take the signs of values [num_rx, num_pilots], which are turned by `phases`."""
        training, correction = self.layout.training, None
        if self.rx_response is not None:
            # Signs cannot be derotated, so a chain's phase goes to the likelihood. Its gain waits.
            phases = np.angle(self.rx_response)[:, None] + (0.0 if phases is None else phases)
            tx = np.ones(training.num_tx, complex) if self.tx_response is None else self.tx_response
            correction = np.reciprocal(np.outer(np.abs(self.rx_response), tx))
        observation = Observation(quantize(values), training, noise_std, phases=phases)
        if noise_std is not None:
            link = replace(link, snr_db=Level(1.0, noise_std).snr_db)
        return Frame(index, observation, link, correction=correction)

    def adc_status(self, raw: ComplexArray) -> LinkStatus:
        """Return the level of multi-bit samples, and whether they clipped."""
        if not self.scaled:
            return LinkStatus()
        clipped = peak(raw) >= CLIP_LEVEL
        level_dbfs = decibels(mean_power(raw))
        return LinkStatus(level_dbfs=level_dbfs, clipped=clipped, warnings=(CLIPPED,) * clipped)

    def sync_status(self, link: LinkStatus, found: Lock | Miss) -> LinkStatus:
        """Return `link` with what the synchroniser found."""
        if isinstance(found, Miss):
            return replace(noted(link, warning=found.reason), locked=False, lock_score=found.score)
        return replace(
            link,
            lock_score=found.score,
            carrier_offset_hz=found.carrier_offset * self.sample_rate_hz,
            clock_offset_ppm=None if found.clock_offset is None else found.clock_offset * 1e6,
        )

    @cached_property
    def _synchroniser(self) -> Synchroniser:
        assert isinstance(self.layout, FrameLayout)
        return Synchroniser(self.layout)

    def _read(
        self,
        index: int,
        samples: ComplexArray,
        found: Lock | Miss,
        noise_std: float | None,
        link: LinkStatus,
    ) -> Frame:
        layout, link = self._synchroniser.layout, self.sync_status(link, found)
        if isinstance(found, Miss):
            return Frame(index, None, link)
        values = samples[:, found.indices[layout.pilot_symbols]]
        phases = (found.phases[layout.pilot_symbols] + np.angle(layout.scrambler)) % (2 * np.pi)
        rows = (-1, layout.training.num_pilots)
        return self.observe(index, values.reshape(rows), phases.reshape(rows), noise_std, link)

    def _one_bit_status(self) -> LinkStatus:
        return LinkStatus(warnings=() if self.snr_db is None else (ONE_BIT,))

    def _kept(self, raw: ComplexArray) -> ComplexArray | None:
        return raw * ADC_COUNTS if self.keep_samples else None


def noted(link: LinkStatus, step: str | None = None, warning: str | None = None) -> LinkStatus:
    """Return `link` with a multi-bit step or a warning added, once."""
    if step is not None and step not in link.multibit_steps:
        link = replace(link, multibit_steps=(*link.multibit_steps, step))
    if warning is not None and warning not in link.warnings:
        link = replace(link, warnings=(*link.warnings, warning))
    return link
