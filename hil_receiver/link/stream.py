"""Finds our frames in a stream of samples that another tool captured."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hil_receiver.frames import Frame
from hil_receiver.link.capture import Capture, FrameSearch
from hil_receiver.link.layout import GUARD, PREAMBLE, FrameLayout
from hil_receiver.link.lock import CUT_SHORT, Lock, Miss
from hil_receiver.link.operating_point import mean_power, peak
from hil_receiver.link.resample import Resampler
from hil_receiver.link.setup import LinkSetup
from hil_receiver.link.transmitter import synthetic_burst
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.checks import real_number
from hil_receiver.support.errors import InputError
from hil_receiver.training import Training

_PIECE = 2**16  # samples taken from a chunk at a time, so that a huge one is never copied
_RATE_RATIOS = (0.5, 64.0)  # of a capture's rate to the profile's; below, the signal would not fit
_log = logging.getLogger(__name__)


def frames_in(
    chunks: Iterable[ComplexArray],
    setup: LinkSetup,
    sample_rate_hz: float | None = None,
    converter_bits: int | None = None,
) -> Iterator[Frame]:
    """Yield each frame in a stream of complex chunks [channels, n], of any length and scale.

    A frame whose preamble is there but whose rest is damaged is yielded without lock. If
    `sample_rate_hz` is not the profile's, the transmitter may have run at either rate, and both
    are tried.
    """
    profile = setup.profile
    if not isinstance(setup.layout, FrameLayout) or profile.bench.wiring == "switched":
        raise InputError(
            f"the frames of {profile.path.name} cannot be found in a stream. "
            "Name the profile that the transmitter used, such as pluto_cable."
        )
    own_rate_hz = profile.radio.sample_rate_hz
    rate_hz = real_number("the sample rate", sample_rate_hz or own_rate_hz, 0)
    if setup.calibration is not None:
        setup.calibration.check(profile.bench.wiring, (setup.num_rx, setup.training.num_tx), {})
    capture = replace(setup.capture(rate_hz, converter_bits), scaled=False)
    finders = [FrameFinder(capture)]
    ratio = rate_hz / own_rate_hz
    if abs(ratio - 1) > 5e-4 and _RATE_RATIOS[0] <= ratio <= _RATE_RATIOS[1]:
        finders.append(_ResamplingFinder(replace(capture, sample_rate_hz=own_rate_hz), 1 / ratio))
    return _search(pieces(chunks, finders[0].chains, profile.path.name), finders)


def warm_up() -> None:
    """Receive a small frame, so that every kernel is compiled before a live stream starts."""
    layout = FrameLayout(Training.zadoff_chu(1, 2), 1, True, 1, 8)
    waveform = synthetic_burst(layout, np.ones((1, 1), complex)).waveform
    Capture(layout, 1.0, snr_db=20).frame(0, np.tile(waveform, 2))


class FrameFinder:
    """Slides a window along a stream. Frames may come back to back, or with gaps between them.

    After a lock, the next frame is first looked for where this one ends. The survey and the
    receiver's synchroniser each go by their own last lock.
    """

    def __init__(self, capture: Capture) -> None:
        assert isinstance(capture.layout, FrameLayout)
        self._capture, self._layout = capture, capture.layout
        self.chains = 1 if self._layout.serial else self._layout.num_rx
        self.best_score = 0.0
        self._guard = (GUARD + self._layout.prefix) * self._layout.oversampling
        self._span = self._layout.period // 2  # too short for two frames to start in
        self._window = self._layout.capture_length - self._span
        self._held: list[ComplexArray] = []
        self._num_held = self._count = 0
        self._position = 0  # in the stream, of the first sample held
        self._expected: list[Lock | None] = [None, None]  # the last locks, in the next window
        self._mirrored: bool | None = None  # until a frame has shown which

    def push(self, chunk: ComplexArray) -> list[Frame]:
        """Take the next samples [chains, n], and return the frames that they complete."""
        self._num_held += chunk.shape[1]
        # The caller may reuse its array, and a scan makes a copy anyway.
        self._held.append(chunk.copy() if self._num_held < self._window else chunk)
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
            used = min(used, held.shape[1])
            held, self._position = held[:, used:], self._position + used
            if frame is not None:
                frames.append(frame)
                self._count += 1
        self._held, self._num_held = [held], held.shape[1]
        return frames

    def _look(self, window: ComplexArray) -> tuple[Frame | None, int]:
        """Return the frame that starts early in `window`, if any, and how far to move on."""
        onward = max(self._span - 2 * self._guard, self._guard)
        (surveyed, own), self._expected = self._expected, [None, None]
        detection = self._detect(window, surveyed)
        if detection is None:
            return None, onward
        found = detection.found
        self.best_score = max(self.best_score, found.score)
        # A start at the very end of the span may be the skirt of one just past it.
        if found.start is None or found.start > self._span - self._guard:
            return None, onward
        if isinstance(found, Miss) and found.reason == CUT_SHORT:
            return None, onward
        frame, _, received = self._capture.receive_detected(self._count, detection, None, own)
        if not self._layout.serial:
            time_s = (self._position + found.start) / self._capture.sample_rate_hz
            frame = replace(frame, time_s=time_s)
        if isinstance(found, Miss):
            return frame, math.floor(found.start + PREAMBLE * self._layout.oversampling)
        self._mirrored, count = detection.mirrored, self._layout.num_symbols
        used = math.floor(found.centre(count - 1) - 2 * self._guard)
        self._expected = [
            lock.delayed(count * lock.spacing - used) if isinstance(lock, Lock) else None
            for lock in (found, received)
        ]
        return frame, used

    def _detect(self, window: ComplexArray, expected: Lock | None) -> FrameSearch | None:
        """Look in as little of the window as will do. None if it is silent."""
        if expected is not None and not self._layout.prefix:
            length = round(expected.start) + self._layout.period * 1025 // 1024 + self._guard
            if (short := conditioned(window[:, :length])) is not None:
                detection = self._capture.detect(short, self._span, expected, bool(self._mirrored))
                if isinstance(detection.found, Lock):
                    return detection
        if (samples := conditioned(window)) is None:
            return None
        detection = self._capture.detect(samples, self._span, None, bool(self._mirrored))
        if self._mirrored is None and detection.found.start is None:
            mirrored = self._capture.detect(samples, self._span, None, True)
            return detection if mirrored.found.start is None else mirrored
        return detection


def conditioned(window: ComplexArray) -> ComplexArray | None:
    """Return samples at a scale at which complex64 holds their fourth power; None if silent."""
    if 1e-8 < mean_power(window) < 1e8:
        return window
    top = peak(window)
    return None if top < 1e-300 else np.divide(window, top, dtype=complex)


class _ResamplingFinder(FrameFinder):
    def __init__(self, capture: Capture, ratio: float) -> None:
        super().__init__(capture)
        self._resampler = Resampler(ratio, self.chains)

    def push(self, chunk: ComplexArray) -> list[Frame]:
        return _resampled(super().push(self._resampler.push(chunk)))

    def finish(self) -> list[Frame]:
        return _resampled(super().push(self._resampler.finish()) + super().finish())


def _resampled(frames: list[Frame]) -> list[Frame]:
    return [replace(frame, link=frame.link.noted(step="resampling")) for frame in frames]


def _search(samples: Iterator[ComplexArray], finders: list[FrameFinder]) -> Iterator[Frame]:
    """Feed every finder until one finds a frame, and then that one alone."""
    for piece in samples:
        for finder in finders:
            if frames := finder.push(piece):
                finders = [finder]
                yield from frames
                break
    for finder in finders:
        if frames := finder.finish():
            yield from frames
            return


def pieces(chunks: Iterable[ComplexArray], chains: int, needer: str) -> Iterator[ComplexArray]:
    """Yield a capture's first `chains` in short, finite pieces. An error names the `needer`."""
    told: set[str] = set()

    def warn_once(message: str) -> None:
        if message not in told:
            told.add(message)
            _log.warning(message)

    for chunk in map(np.atleast_2d, chunks):
        if chunk.dtype.kind != "c" or chunk.ndim != 2 or len(chunk) < chains:
            raise InputError(
                f"{needer} needs complex samples from {chains} receive channels, but "
                f"the capture has {len(chunk)} of {chunk.dtype}."
            )
        if len(chunk) > chains:
            warn_once(f"the capture has {len(chunk)} channels; using the first {chains}.")
        for first in range(0, chunk.shape[1], _PIECE):
            piece = np.asarray(
                chunk[:chains, first : first + _PIECE], chunk.dtype.newbyteorder("=")
            )
            if not np.isfinite(np.vdot(piece, piece)) and (bad := ~np.isfinite(piece)).any():
                warn_once("the capture holds NaN or infinity; reading those samples as zero.")
                piece = np.where(bad, 0, piece)
            yield piece
