"""What `hil-rx status` shows, in constant memory."""

import time
from collections import Counter, deque
from typing import Any

import numpy as np

from hil_receiver.service.wire import BUSY, FAILED, INVALID

UNDELIVERED = "undelivered"
_RATE_WINDOW_S, _LATENCIES_KEPT = 10, 2048


class Statistics:
    def __init__(self) -> None:
        self.errors = Counter(dict.fromkeys((BUSY, INVALID, FAILED, UNDELIVERED), 0))
        self.last_error: str | None = None
        self._started = time.perf_counter()
        self._frames = self._requests = 0
        self._latencies: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._seconds: deque[list[int]] = deque(maxlen=_RATE_WINDOW_S + 1)  # [second, frames]

    def answered(self, frames: int, received: float) -> None:
        now = time.perf_counter()
        self._frames += frames
        self._requests += 1
        self._latencies.append(now - received)
        second = int(now - self._started)
        if not self._seconds or self._seconds[-1][0] != second:
            self._seconds.append([second, 0])
        self._seconds[-1][1] += frames

    def describe(self) -> dict[str, Any]:
        uptime_s = time.perf_counter() - self._started
        since = max(0, int(uptime_s) - _RATE_WINDOW_S)
        recent = sum(frames for second, frames in self._seconds if second >= since)
        ranked = np.sort(self._latencies)
        return {
            "uptime_s": uptime_s,
            "frames": self._frames,
            "requests": self._requests,
            "frames_per_s": recent / max(uptime_s - since, 1e-6),
            "latency_ms": {
                f"p{p}": 1e3 * float(ranked[p * len(ranked) // 100]) if len(ranked) else None
                for p in (50, 90, 99)
            },
            "errors": dict(self.errors),
            "last_error": self.last_error,
        }
