"""Finds a known waveform's packets in a stream of samples, in constant memory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hil_receiver.frames import Frame
from hil_receiver.link.capture import Capture, signs_of
from hil_receiver.link.operating_point import is_one_bit
from hil_receiver.link.packets.ambiguity import LagScores
from hil_receiver.link.packets.capture import Excerpt, PacketCapture
from hil_receiver.link.packets.fit import Match
from hil_receiver.link.packets.sync import PacketSynchroniser
from hil_receiver.link.stream import conditioned
from hil_receiver.support.array_types import ComplexArray

_BLOCK = 2**15  # samples searched at a time; a stream's DC is taken as constant over them
_WAVEFORMS_A_BLOCK = 16  # at least, so that the overlap of blocks costs under a quarter
_MOST_FAILURES = 2  # peaks in a row that are no packet, after which a block's fainter ones are left
_LARGEST_CUT = 0.1  # of a packet; if a capture's end cuts off more, the packet is left out


class PacketFinder:
    """Searches a capture block by block. Blocks do not depend on how the samples are handed in.

    count      the frames so far
    cut_short  the packets that were left out, because an end of a capture cuts them
    longest    the samples in the longest capture that has ended
    """

    def __init__(self, capture: Capture, synchroniser: PacketSynchroniser) -> None:
        self._rate_hz, self._sync = capture.sample_rate_hz, synchroniser
        self._packets = PacketCapture(capture, synchroniser)
        self.chains, self._length = capture.layout.num_rx, synchroniser.waveform.length
        self._block = max(_BLOCK, _WAVEFORMS_A_BLOCK * self._length)
        self._margin = self._length // 2 + synchroniser.margin
        # Peaks up to two waveforms past a block decide which of its own peaks are sidelobes.
        self._window = self._margin + self._block + 3 * self._length + self._margin
        self._apart_by = max(self._length - synchroniser.fit.reach, self._length // 2)
        self.count = self.cut_short = self.longest = 0
        self._begin()

    def _begin(self) -> None:
        # Zeros before the capture let a packet that began earlier show where it really lies.
        self._num_held = self._margin + self._length
        self._held: list[ComplexArray] = [np.zeros((self.chains, self._num_held), np.complex64)]
        self._position = -self._num_held  # in the capture, of the first sample held
        self._last = -self._window  # in the capture, the first path of the last packet
        self._free_from = self._margin  # the first lag that no earlier peak overlaps

    def search(self, pieces: Iterable[ComplexArray]) -> Iterator[Frame]:
        """Yield the frames of one whole capture."""
        self._begin()
        for piece in pieces:
            yield from self.push(piece)
        yield from self.finish()

    def push(self, chunk: ComplexArray) -> Iterator[Frame]:
        """Take the next samples [chains, n], and yield the frames that they complete."""
        self._num_held += chunk.shape[1]
        self._held.append(chunk.copy() if self._num_held < self._window else chunk)
        if self._num_held < self._window:
            return
        held = np.concatenate(self._held, axis=1)
        while held.shape[1] >= self._window:
            yield from self._scan(held[:, : self._window], self._window, self._margin + self._block)
            held, self._position = held[:, self._block :], self._position + self._block
            self._free_from = max(self._free_from - self._block, self._margin)
        self._held, self._num_held = [held], held.shape[1]

    def finish(self) -> Iterator[Frame]:
        """Yield the frames in the rest of the capture. The next sample begins a new capture."""
        zeros = np.zeros((self.chains, self._length + self._margin), np.complex64)
        held = np.concatenate([*self._held, zeros], axis=1)
        self.longest = max(self.longest, self._position + self._num_held)
        if self._position + self._num_held > 0:
            yield from self._scan(held, self._num_held, self._num_held)
        self._begin()

    def _scan(self, window: ComplexArray, end: int, stop: int) -> Iterator[Frame]:
        """Yield the packets that start before lag `stop`. The samples from `end` on are zeros."""
        present = slice(max(-self._position, 0), end)
        if (scaled := conditioned(window)) is None:
            return
        raw = np.ascontiguousarray(scaled, np.complex64)
        one_bit, centred = is_one_bit(raw[:, present]), raw
        if not one_bit:
            centred = raw.copy()
            centred[:, present] -= raw[:, present].mean(axis=1, keepdims=True)
        signs = signs_of(centred)
        signs[:, : present.start], signs[:, end:] = 0, 0
        scores = self._sync.search.scores(signs, present)
        peaks = [lag for lag in self._sync.search.peaks(scores, self._free_from) if lag < stop]
        if peaks:
            self._free_from = peaks[-1] + self._sync.search.spacing
        for lag, matches in self._apart(self._confirmed(signs, scores, peaks)):
            first, last = lag - self._margin, lag + self._length + self._margin
            inside = slice(max(present.start - first, 0), min(end, last) - first)
            if self._is_cut(signs[:, first:last], matches, inside):
                self.cut_short += 1
                continue
            excerpt = Excerpt(raw[:, first:last], centred[:, first:last], inside, one_bit, matches)
            frame = self._packets.frame(self.count, excerpt, self._position + first)
            start, self.count = frame.link.start_sample or 0, self.count + 1
            yield replace(frame, time_s=start / self._rate_hz if self._rate_hz else None)

    def _confirmed(
        self, signs: ComplexArray, scores: LagScores, peaks: list[int]
    ) -> dict[int, list[Match]]:
        """Test the peaks, the most distinct first. Lags in a match count from `margin` before."""
        search, found, failures = self._sync.search, {}, 0
        for lag in sorted(peaks, key=lambda lag: -search.contrast(scores, lag)):
            first, last = lag - self._margin, lag + self._length + self._margin
            around = signs[:, first:last], scores.between(first, last)
            matches = self._sync.confirm(*around, self._margin)
            failures = 0 if matches else failures + 1
            if matches:
                found[lag] = matches
            elif failures == _MOST_FAILURES:
                break
        return found

    def _apart(self, found: dict[int, list[Match]]) -> list[tuple[int, list[Match]]]:
        """Drop what overlaps a better packet. A peak of traffic may lead to a packet's sidelobe."""
        taken, kept = [self._last], []
        for lag, matches in sorted(found.items(), key=lambda item: -item[1][0].evidence):
            first = self._position + lag - self._margin + matches[0].first
            if all(abs(first - other) >= self._apart_by for other in taken):
                taken.append(first)
                kept.append((lag, matches))
        self._last = max(taken)
        return sorted(kept, key=lambda item: item[0])

    def _is_cut(self, signs: ComplexArray, matches: list[Match], present: slice) -> bool:
        """Whether an end of the capture cuts the packet. A repeat in it may then fit as well."""
        best = matches[0]
        room = min(best.first - present.start, present.stop - best.first - self._length)
        if room < -_LARGEST_CUT * self._length:
            return True
        return room < self._length // 2 and not self._sync.paths(signs, best).intact
