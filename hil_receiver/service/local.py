"""A private service in a process of its own, which never outlives its parent."""

import contextlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator

from hil_receiver.errors import ServiceError
from hil_receiver.estimators.dispatch import METHODS, load_method
from hil_receiver.service.server import Server

ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_SLOW_LOAD_S = 4.0


@contextlib.contextmanager
def local_service(method: str | None = None) -> Iterator[str]:
    """Yield the endpoint of a service on a free loopback port that has `method` ready."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *([method] if method else [])],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **ONE_BLAS_THREAD},
        start_new_session=True,  # Ctrl-C is for the parent, which still needs its last results
    ) as process:
        try:
            endpoint = process.stdout.readline().strip() if process.stdout else ""
            if not endpoint:
                raise ServiceError("the estimation service did not start. Try `hil-rx serve`.")
            yield endpoint
        finally:
            process.kill()


def preload(method: str) -> None:
    """Load a built-in method in the background, and explain the wait if it has to be compiled."""

    def load() -> None:
        over_the_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
        text = f"{over_the_bar}compiling {method} for this processor; later runs start at once"
        notice = threading.Timer(_SLOW_LOAD_S, print, [text], {"file": sys.stderr})
        notice.daemon = True
        notice.start()
        load_method(method)
        notice.cancel()

    if method in METHODS:
        threading.Thread(target=load, daemon=True).start()


def _serve(methods: list[str]) -> None:
    endpoint_pipe = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # where a user's method may print
    logging.disable()  # the parent reports every error that it is sent
    server = Server("tcp://127.0.0.1:*", own_methods=methods)
    with endpoint_pipe:
        print(server.endpoint, file=endpoint_pipe)
    for method in methods:
        preload(method)
    threading.Thread(target=server.run, daemon=True).start()
    sys.stdin.read()  # ends when the parent does, even by kill -9
    os._exit(0)


if __name__ == "__main__":
    _serve(sys.argv[1:])
