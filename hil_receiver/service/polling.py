"""Waiting on sockets without the cost of falling asleep."""

import math
import os
import time
from typing import Any

import zmq

_SPIN_S = 0.0006  # covers the reply to a small request


def poll(poller: zmq.Poller, wait_s: float, soon: bool) -> list[tuple[Any, int]]:
    """Return the ready sockets. If one is expected `soon`, stay awake for a moment first.

    Waking an idle core, with its caches cold, can take longer than a whole 16×16 estimate.
    """
    if soon and wait_s and hasattr(os, "sched_yield"):
        until = time.monotonic() + _SPIN_S
        while time.monotonic() < until:
            os.sched_yield()
            if ready := poller.poll(0):
                return ready
    return poller.poll(math.ceil(1e3 * wait_s))
