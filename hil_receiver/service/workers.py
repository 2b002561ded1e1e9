"""Worker threads behind a bounded queue that serves its clients in turn."""

import os
import threading
from collections import deque
from collections.abc import Callable, Hashable

MAX_JOBS, MAX_JOBS_A_CLIENT = 512, 64
MAX_BYTES = 2**28


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerPool:
    """Threads suffice for every core, since the kernels release the GIL."""

    def __init__(self, count: int) -> None:
        self._queues: dict[Hashable, deque[tuple[Callable[[], None], int]]] = {}
        self._changed = threading.Condition()
        self._bytes = 0
        self.waiting = self.running = 0
        for _ in range(count):
            threading.Thread(target=self._work, daemon=True).start()

    def offer(self, client: Hashable, job: Callable[[], None], size: int) -> bool:
        """Queue a job that holds `size` bytes, unless there is no room."""
        with self._changed:
            full = self.waiting >= MAX_JOBS or self._bytes + size > MAX_BYTES
            if full or len(self._queues.get(client, ())) >= MAX_JOBS_A_CLIENT:
                return False
            self._queues.setdefault(client, deque()).append((job, size))
            self.waiting += 1
            self._bytes += size
            self._changed.notify()
        return True

    @property
    def idle(self) -> bool:
        with self._changed:
            return not self.waiting and not self.running

    def _work(self) -> None:
        while True:
            with self._changed:
                while not self._queues:
                    self._changed.wait()
                client = next(iter(self._queues))
                queue = self._queues.pop(client)
                job, size = queue.popleft()
                if queue:
                    self._queues[client] = queue  # to the back of the line
                self.waiting -= 1
                self.running += 1
            try:
                job()
            finally:
                del job  # an idle worker should not keep its last message alive
                with self._changed:
                    self.running -= 1
                    self._bytes -= size
