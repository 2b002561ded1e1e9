"""The capture layer: from a radio's samples to one frame of sign bits.

    samples ─► (dither) ─► comparator ─► synchroniser ─► one sample a pilot ─► Observation

A step that looks at more than the signs adds its name to `LinkStatus.multibit_steps`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.layout import GUARD, PREAMBLE, QUIET, BareLayout, FrameLayout
from hil_receiver.link.level import ADC_COUNTS, CLIP_LEVEL, Level, is_one_bit, mean_power, peak
from hil_receiver.link.sync import Lock, Miss, Synchroniser
from hil_receiver.metrics import decibels, normalize
from hil_receiver.observation import Observation, quantize

CLIPPED = "the ADC clipped. Lower rx_gain_db or tx_gain_db, or add attenuation"
ONE_BIT = "the samples are already signs, so no dither can set their SNR"
_LARGEST_DC = 0.1  # of the RMS level; a smaller offset moves a comparator's threshold too little
_DITHER_STREAM = 0x4449


@dataclass(frozen=True, eq=False)
class Sighting:
    """A capture, and where its frame lies. `found` is None for a layout with no preamble."""

    raw: ComplexArray
    samples: ComplexArray  # as the comparator gets them, before any dither
    one_bit: bool
    span: int | None
    found: Lock | Miss | None
    link: LinkStatus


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

    def sight(self, raw: ComplexArray, span: int | None = None) -> Sighting:
        """Look for a frame that starts in the first `span` samples of raw [chains, n]."""
        one_bit = is_one_bit(raw)
        link = LinkStatus() if one_bit or not self.scaled else adc_status(raw)
        if not isinstance(self.layout, FrameLayout):
            return Sighting(raw, raw, one_bit, span, None, link)
        samples = raw
        if not one_bit:
            dc = raw.mean(axis=1, keepdims=True)
            if self.snr_db is not None or mean_power(dc) > _LARGEST_DC**2 * mean_power(raw):
                samples, link = raw - dc, noted(link, step="DC removal")
        assisted = self.assisted_sync and not one_bit
        found = self._synchroniser.find(samples if assisted else quantize(samples), span)
        link = noted(link, step="synchronisation") if assisted else link
        return Sighting(raw, samples, one_bit, span, found, link)

    def frame(self, index: int, sighting: Sighting, noise_std: float | None = None) -> Frame:
        """Return the frame of a sighting. Give `noise_std` where the bench itself set the SNR."""
        samples, found, link = sighting.samples, sighting.found, sighting.link
        kept = sighting.raw * ADC_COUNTS if self.keep_samples and not sighting.one_bit else None
        if isinstance(found, Miss):
            return Frame(index, None, self.status(link, found), samples=kept)
        reference = None
        if sighting.one_bit:
            link = link if self.snr_db is None else noted(link, warning=ONE_BIT)
        else:
            reference = self.least_squares(self.aligned_pilots(samples, found))
            if noise_std is None and (found is not None or self.snr_db is not None):
                level = self.level(samples, found)
                dithered, noise_std, link = self.set_snr(index, samples, level, link)
                if found is not None and dithered is not samples and not self.assisted_sync:
                    # The first look only served the level. A one-bit receiver sees these signs.
                    found = self._synchroniser.find(quantize(dithered), sighting.span)
                samples = dithered
        if isinstance(found, Miss):
            return Frame(index, None, self.status(link, found), samples=kept)
        frame = self.observe(
            index, *self._pilots(samples, found), noise_std, self.status(link, found)
        )
        return frame if sighting.one_bit else replace(frame, reference=reference, samples=kept)

    def level(self, samples: ComplexArray, lock: Lock | None) -> Level:
        """Measure the noise in the quiet gap, and the amplitude of a pilot."""
        layout = self.layout
        if lock is None or not isinstance(layout, FrameLayout):
            return Level.of_pilots(samples, 0.0)
        noise_power = mean_power(quiet_gap(samples, lock))
        if not layout.serial:
            return Level.of_pilots(samples[:, lock.indices[layout.pilot_symbols]], noise_power)
        at = np.flatnonzero(layout.known)  # a synthetic channel leaves the preamble's level known
        known = layout.known[at] * np.exp(1j * lock.phases[at])
        gain = abs(np.vdot(known, samples[0, lock.indices[at]])) / np.vdot(known, known).real
        return Level(float(gain), math.sqrt(noise_power / 2))

    def set_snr(
        self, index: int, samples: ComplexArray, level: Level, link: LinkStatus
    ) -> tuple[ComplexArray, float, LinkStatus]:
        """Return what the comparator gets, the paper's σ there, and what that took."""
        link = noted(link, step="noise measurement")
        if self.snr_db is None:
            return samples, level.noise_std, link
        if not level.reaches(self.snr_db):
            worse = (
                f"the link is already worse than the {self.snr_db:g} dB SNR asked for, so no "
                "dither was added. Raise tx_gain_db, or remove attenuation"
            )
            return samples, level.noise_std, noted(link, warning=worse)
        rng = np.random.default_rng([self.seed, _DITHER_STREAM, index])
        samples, level = level.dithered(samples, self.snr_db, rng)
        return samples, level.noise_std, noted(link, step="dither")

    def aligned_pilots(self, samples: ComplexArray, lock: Lock | None) -> ComplexArray:
        """Return the pilots' samples with the link's phases undone, shape [rows, num_pilots]."""
        values, phases = self._pilots(samples, lock)
        return values if phases is None else values * np.exp(-1j * phases)

    def least_squares(self, received: ComplexArray) -> ComplexArray | None:
        """Return the calibrated H that best explains received ≈ H·S̃; None without a whole block."""
        training = self.layout.training
        if training.num_pilots < training.num_tx:
            return None
        turned = received * np.exp(-1j * training.offsets)
        whole = training.num_pilots - len(training.partial_columns)
        sums = turned[:, :whole].reshape(len(turned), -1, training.num_tx).sum(axis=1)
        sums[:, training.columns[whole:]] += turned[:, whole:]
        channel = training.to_channel(sums / np.bincount(training.columns))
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

    def status(self, link: LinkStatus, found: Lock | Miss | None) -> LinkStatus:
        """Add what the synchroniser found."""
        if found is None:
            return link
        if isinstance(found, Miss):
            return replace(noted(link, warning=found.reason), locked=False, lock_score=found.score)
        return replace(
            link,
            lock_score=found.score,
            carrier_offset_hz=found.carrier_offset * self.sample_rate_hz,
            clock_offset_ppm=found.clock_offset * 1e6,
        )

    @cached_property
    def _synchroniser(self) -> Synchroniser:
        assert isinstance(self.layout, FrameLayout)
        return Synchroniser(self.layout)

    def _pilots(self, samples: ComplexArray, lock: Lock | None) -> tuple[ComplexArray, Any]:
        layout, phases = self.layout, None
        if lock is not None and isinstance(layout, FrameLayout):
            samples = samples[:, lock.indices[layout.pilot_symbols]]
            phases = lock.phases[layout.pilot_symbols] + np.angle(layout.scrambler)
            phases = np.remainder(phases, 2 * np.pi).reshape(-1, layout.training.num_pilots)
        return samples.reshape(-1, layout.training.num_pilots), phases


def quiet_gap(samples: ComplexArray, lock: Lock) -> ComplexArray:
    """Return the samples in which nothing is sent, less the edges where filters ring."""
    first = GUARD + PREAMBLE
    return samples[:, lock.indices[first + 4] : lock.indices[first + QUIET - 4]]


def noted(link: LinkStatus, step: str | None = None, warning: str | None = None) -> LinkStatus:
    """Return `link` with a multi-bit step or a warning added, once."""
    if step is not None and step not in link.multibit_steps:
        link = replace(link, multibit_steps=(*link.multibit_steps, step))
    if warning is not None and warning not in link.warnings:
        link = replace(link, warnings=(*link.warnings, warning))
    return link


def adc_status(raw: ComplexArray) -> LinkStatus:
    """Return the level of samples in units of full scale, and whether they clipped."""
    clipped = peak(raw) >= CLIP_LEVEL
    return LinkStatus(
        level_dbfs=decibels(mean_power(raw)), clipped=clipped, warnings=(CLIPPED,) * clipped
    )
