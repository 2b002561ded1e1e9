"""A bench whose receiver never pauses, such as a GNU Radio flowgraph."""

import logging
from collections import deque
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


class StreamBench(Bench):
    can_wait = False

    def __init__(self, rig: Rig, capture: Capture, calibration: Calibration | None) -> None:
        super().__init__(rig, replace(capture, scaled=False, keep_samples=False), calibration)
        self._finder = FrameFinder(self.capture)
        self._ready: deque[Frame] = deque()
        self._failure: RadioError | None = None
        self._unexplained = hasattr(rig.receiver, "explain_miss")  # until it locks, or has said
        self._latest: ComplexArray | None = None

    def _measure(self, order: Order) -> Frame:
        patience = max(_PATIENCE_S * self.capture.sample_rate_hz, 4 * self.layout.period)
        self._finder.best_score = 0.0
        while not self._ready and patience > 0:
            if self._failure is not None:
                self._explain()
                raise self._failure
            try:
                chunk = self.rig.receive(self.layout.period)
            except RadioError as failure:  # the frames that arrived before it still count
                self._failure = failure
                self._ready.extend(self._finder.finish())
            else:
                self._ready.extend(self._finder.push(chunk))
                patience -= chunk.shape[1]
                if self._latest is None or chunk.shape[1] >= self._latest.shape[1]:
                    self._latest = chunk
        if self._ready:
            self._unexplained = False
            return replace(self._ready.popleft(), index=order.index)
        self._explain()
        return self.capture.missed(order.index, Miss(self._finder.best_score, NO_PREAMBLE))

    def _explain(self) -> None:
        if self._unexplained and self._latest is not None:
            self._unexplained = False
            advice = self.rig.receiver.explain_miss(self._latest)  # type: ignore[attr-defined]
            _log.warning("no frame was found in the stream yet. %s", advice)
