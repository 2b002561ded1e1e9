"""The service that the runs of one process share, so that only the first waits for it to start."""

import atexit
import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator

from hil_receiver.estimators.traits import traits_of
from hil_receiver.service.local import ServiceProcess, local_service


class _ServiceKeeper:
    """Keeps one service. One that has been replaced ends when its last run does."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._current: ServiceProcess | None = None
        self._runs: Counter[ServiceProcess] = Counter()

    def borrow(self, method: str) -> ServiceProcess:
        with self._lock:
            if self._current is None or not self._current.prepare(method):
                self._retire()
                self._current = ServiceProcess(method)
            self._runs[self._current] += 1
            return self._current

    def give_back(self, service: ServiceProcess, keep: bool) -> None:
        with self._lock:
            self._runs -= Counter([service])
            if service is self._current and not keep:
                self._current = None
            if service is not self._current and service not in self._runs:
                service.close()

    def close(self) -> None:
        if self._current is not None:  # without the lock, which a daemon thread may hold
            self._current.close()

    def _retire(self) -> None:
        old, self._current = self._current, None
        if old is not None and old not in self._runs:
            old.close()


_keeper = _ServiceKeeper()
atexit.register(_keeper.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keeper.forget)


@contextlib.contextmanager
def kept_service(method: str) -> Iterator[str]:
    """Yield the endpoint of a private service that has `method` ready.

    A user's own method gets a new service each time, since its files may have been edited. So does
    the run after one that failed or was interrupted, whose frames may still hold the workers.
    """
    if not traits_of(method).built_in:
        with local_service(method) as endpoint:
            yield endpoint
        return
    service, finished = _keeper.borrow(method), False
    try:
        yield service.endpoint
        finished = True
    finally:
        _keeper.give_back(service, keep=finished)
