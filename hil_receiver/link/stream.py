"""Finds our frames in a stream of samples that another tool captured."""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import real_number
from hil_receiver.errors import InputError
from hil_receiver.frames import Frame
from hil_receiver.link.capture import Capture, noted
from hil_receiver.link.layout import GUARD, PREAMBLE, FrameLayout
from hil_receiver.link.level import peak
from hil_receiver.link.plan import plan_calibration, plan_layout, plan_snr_db
from hil_receiver.link.resample import Resampler
from hil_receiver.link.sync import CUT_SHORT, Lock
from hil_receiver.profiles.profile import Profile
from hil_receiver.training import Training

_PIECE = 2**16  # samples taken from a chunk at a time, so that a huge one is never copied
_RATE_RATIOS = (0.5, 64.0)  # of a capture's rate to the profile's; below, the signal would not fit
_log = logging.getLogger(__name__)


def find_frames(
    chunks: Iterable[ComplexArray],
    profile: Profile,
    training: Training,
    num_rx: int,
    *,
    sample_rate_hz: float | None = None,
    snr_db: float | None = None,
    seed: int = 0,
    calibration: str | os.PathLike[str] | None = None,
    assisted_sync: bool = False,
) -> Iterator[Frame]:
    """Yield each frame in a stream of complex chunks [channels, n], of any length and scale.

    A frame whose preamble is there but whose rest is damaged is yielded without lock. If
    `sample_rate_hz` is not the profile's, the transmitter may have run at either rate, and both
    are tried. The other arguments are those of `open_bench`.
    """
    layout = plan_layout(profile, training, num_rx)
    if not isinstance(layout, FrameLayout) or profile.bench.wiring == "switched":
        raise InputError(
            f"the frames of {profile.path.name} cannot be found in a stream. "
            "Name the profile that the transmitter used, such as pluto_cable."
        )
    own_rate_hz = profile.radio.sample_rate_hz
    rate_hz = real_number("the sample rate", sample_rate_hz or own_rate_hz, 0)
    snr_db = plan_snr_db(profile, snr_db, seed)
    capture = Capture(layout, rate_hz, snr_db, seed, assisted_sync, scaled=False)
    if chains := plan_calibration(profile, calibration):
        chains.check(profile.bench.wiring, (num_rx, training.num_tx), {})
        capture = replace(capture, rx_response=chains.rx, tx_response=chains.tx)
    finders = [FrameFinder(capture)]
    ratio = rate_hz / own_rate_hz
    if abs(ratio - 1) > 5e-4 and _RATE_RATIOS[0] <= ratio <= _RATE_RATIOS[1]:
        finders.append(_ResamplingFinder(replace(capture, sample_rate_hz=own_rate_hz), 1 / ratio))
    return _search(_pieces(chunks, finders[0].chains, profile), finders)


class FrameFinder:
    """Slides a window along a stream. Frames may come back to back, or with gaps between them."""

    def __init__(self, capture: Capture) -> None:
        assert isinstance(capture.layout, FrameLayout)
        self._capture, self._layout = capture, capture.layout
        self.chains = 1 if self._layout.serial else self._layout.num_rx
        self.best_score = 0.0
        self._guard = GUARD * self._layout.oversampling
        self._span = self._layout.period // 2  # too short for two frames to start in
        self._window = self._layout.capture_length - self._span
        self._held: list[ComplexArray] = []
        self._num_held = self._count = 0

    def push(self, chunk: ComplexArray) -> list[Frame]:
        """Take the next samples [chains, n], and return the frames that they complete."""
        self._held.append(chunk)
        self._num_held += chunk.shape[1]
        return self._scan(self._window)

    def finish(self) -> list[Frame]:
        """Return the frames in what is left at the end of the stream."""
        return self._scan(PREAMBLE * self._layout.oversampling)

    def _scan(self, least: int) -> list[Frame]:
        if self._num_held < least:
            return []
        held, frames = np.concatenate(self._held, axis=1), []
        while held.shape[1] >= least:
            frame, used = self._look(held[:, : self._window])
            held = held[:, used:]
            if frame is not None:
                frames.append(frame)
                self._count += 1
        self._held, self._num_held = [held], held.shape[1]
        return frames

    def _look(self, window: ComplexArray) -> tuple[Frame | None, int]:
        """Return the frame that starts early in `window`, if any, and how far to move on."""
        onward = self._span - 2 * self._guard
        top = peak(window)
        if top < 1e-300:
            return None, onward
        scaled = (window.astype(complex) / top).astype(np.complex64, order="C")
        sighting = self._capture.sight(scaled, self._span)
        found = sighting.found
        self.best_score = max(self.best_score, found.score)
        # A start at the very end of the span may be the skirt of one just past it.
        if found.start is None or found.start > self._span - self._guard:
            return None, onward
        if isinstance(found, Lock):
            end = found.centres[-1] - 2 * self._guard
        elif found.reason == CUT_SHORT:
            return None, onward
        else:
            end = found.start + PREAMBLE * self._layout.oversampling
        return self._capture.sighted_frame(self._count, sighting), math.floor(end)


class _ResamplingFinder(FrameFinder):
    def __init__(self, capture: Capture, ratio: float) -> None:
        super().__init__(capture)
        self._resampler = Resampler(ratio, self.chains)

    def push(self, chunk: ComplexArray) -> list[Frame]:
        return _resampled(super().push(self._resampler.push(chunk)))

    def finish(self) -> list[Frame]:
        return _resampled(super().push(self._resampler.finish()) + super().finish())


def _resampled(frames: list[Frame]) -> list[Frame]:
    return [replace(frame, link=noted(frame.link, step="resampling")) for frame in frames]


def _search(pieces: Iterator[ComplexArray], finders: list[FrameFinder]) -> Iterator[Frame]:
    """Feed every finder until one finds a frame, and then that one alone."""
    for piece in pieces:
        for finder in finders:
            if frames := finder.push(piece):
                finders = [finder]
                yield from frames
                break
    for finder in finders:
        if frames := finder.finish():
            yield from frames
            return


def _pieces(
    chunks: Iterable[ComplexArray], chains: int, profile: Profile
) -> Iterator[ComplexArray]:
    told: set[str] = set()

    def warn_once(message: str) -> None:
        if message not in told:
            told.add(message)
            _log.warning(message)

    for chunk in map(np.atleast_2d, chunks):
        if chunk.dtype.kind != "c" or chunk.ndim != 2 or len(chunk) < chains:
            raise InputError(
                f"{profile.path.name} needs complex samples from {chains} receive channels, but "
                f"the capture has {len(chunk)} of {chunk.dtype}."
            )
        if len(chunk) > chains:
            warn_once(f"the capture has {len(chunk)} channels; using the first {chains}.")
        for first in range(0, chunk.shape[1], _PIECE):
            piece = np.array(chunk[:chains, first : first + _PIECE], chunk.dtype.newbyteorder("="))
            bad = ~np.isfinite(piece)
            if bad.any():
                warn_once("the capture holds NaN or infinity; reading those samples as zero.")
                piece[bad] = 0
            yield piece
