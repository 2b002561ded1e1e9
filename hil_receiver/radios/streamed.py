"""Benches that search their samples as they come, such as a GNU Radio flowgraph's."""

import logging
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from hil_receiver.frames import Frame
from hil_receiver.link.calibration import Calibration
from hil_receiver.link.capture import Capture
from hil_receiver.link.lock import NO_PREAMBLE, Miss
from hil_receiver.link.stream import FrameFinder
from hil_receiver.radios.bench import Bench, Order
from hil_receiver.radios.rig import Rig
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import RadioError

_PATIENCE_S = 0.5  # of samples without a frame, before that is reported as a frame without lock
_log = logging.getLogger(__name__)


class SearchingBench(Bench):
    """Reads until a frame turns up. A subclass says how to find them."""

    def __init__(self, rig: Rig, capture: Capture, calibration: Calibration | None) -> None:
        self.can_wait = not rig.profile.radio.stream
        if not self.can_wait:  # a stream's scale is unknown
            capture = replace(capture, scaled=False, keep_samples=False)
        super().__init__(rig, capture, calibration)
        self._ready: deque[Frame] = deque()
        self._failure: RadioError | EOFError | None = None
        self._unexplained = hasattr(rig.receiver, "explain_miss")  # until it locks, or has said
        self._latest: ComplexArray | None = None

    def _frames_in(self, chunk: ComplexArray | None) -> Iterable[Frame]:
        """Return the frames that the next samples complete. None is the end of the samples."""
        raise NotImplementedError

    def _miss(self) -> Miss:
        raise NotImplementedError

    def _measure(self, order: Order) -> Frame:
        patience = max(_PATIENCE_S * self.capture.sample_rate_hz, 4 * self.capture_length)
        while not self._ready and patience > 0:
            if self._failure is not None:
                self._explain()
                raise self._failure
            try:
                chunk = self.rig.receive(self.capture_length)
            except (RadioError, EOFError) as failure:  # the frames before it still count
                self._failure = failure
                self._ready.extend(self._frames_in(None))
            else:
                self._ready.extend(self._frames_in(chunk))
                patience -= chunk.shape[1]
                if self._latest is None or chunk.shape[1] >= self._latest.shape[1]:
                    self._latest = chunk
        if self._ready:
            self._unexplained = False
            return replace(self._ready.popleft(), index=order.index)
        self._explain()
        return self.capture.missed(order.index, self._miss())

    def _explain(self) -> None:
        if self._unexplained and self._latest is not None:
            self._unexplained = False
            advice = self.rig.receiver.explain_miss(self._latest)  # type: ignore[attr-defined]
            _log.warning("no frame was found in the stream yet. %s", advice)


class StreamBench(SearchingBench):
    """Finds this project's frames in a stream that never pauses."""

    def __init__(self, rig: Rig, capture: Capture, calibration: Calibration | None) -> None:
        super().__init__(rig, capture, calibration)
        self._finder = FrameFinder(self.capture)

    @property
    def capture_length(self) -> int:
        return self.layout.period

    def _measure(self, order: Order) -> Frame:
        self._finder.best_score = 0.0
        return super()._measure(order)

    def _frames_in(self, chunk: ComplexArray | None) -> Iterable[Frame]:
        return self._finder.finish() if chunk is None else self._finder.push(chunk)

    def _miss(self) -> Miss:
        return Miss(self._finder.best_score, NO_PREAMBLE)
