"""A private service in a process of its own, which never outlives its parent."""

import contextlib
import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator

from hil_receiver.estimators.dispatch import load_method
from hil_receiver.estimators.traits import METHODS
from hil_receiver.service.compiling import notices, watch_compiler
from hil_receiver.service.server import Server
from hil_receiver.support.errors import ServiceError

ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_PARENT_WAIT_S, _ANSWER_S = 60.0, 2.0
_HOST = "127.0.0.1"
_READY = b"hil-receiver-service"  # marks its line among whatever start-up code may print


class ServiceProcess:
    """A service on a free loopback port with `method` ready. It ends when its lifeline closes."""

    def __init__(self, method: str | None = None) -> None:
        self._lifeline = socket.socket()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *([method] if method else [])],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_BLAS_THREAD},
            # Ctrl-C is for the parent, which still needs its last results. Each system has its way.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        _running.add(self)
        try:
            assert self._process.stdout is not None
            with self._process.stdout as printed:
                line = next((line for line in printed if _READY in line), None)
            if line is None:
                raise ServiceError("the estimation service did not start. Try `hil-rx serve`.")
            *_, self.endpoint, port = line.decode("ascii", "replace").split()
            self._lifeline.connect((_HOST, int(port)))
            self._lifeline.settimeout(_ANSWER_S)
        except BaseException:
            self.close()
            raise

    def prepare(self, method: str) -> bool:
        """Have a built-in method loaded, and return whether the service is still there."""
        try:
            self._lifeline.sendall(f"{method}\n".encode())
            return bool(self._lifeline.recv(1))
        except OSError:
            return False

    def close(self) -> None:
        _running.discard(self)
        self._process.kill()
        self._lifeline.close()
        self._process.wait()

    def disown(self) -> None:
        """In a forked child: neither keep the parent's service alive, nor ever end it."""
        self._lifeline.close()
        self._process.returncode = 0


_running: set[ServiceProcess] = set()


def _disown_all() -> None:
    while _running:
        _running.pop().disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)


@contextlib.contextmanager
def local_service(method: str | None = None) -> Iterator[str]:
    """Yield the endpoint of a new service that has `method` ready, and then end it."""
    with contextlib.closing(ServiceProcess(method)) as service:
        yield service.endpoint


def preload(method: str) -> None:
    """Load a built-in method in the background."""

    def load() -> None:
        watch_compiler()
        load_method(method)

    if method in METHODS:
        threading.Thread(target=load, daemon=True).start()


def _serve(methods: list[str]) -> None:
    endpoint_pipe = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # where a user's method may print
    # The parent reports every error that it is sent, so only this notice is logged.
    logging.getLogger().addHandler(logging.NullHandler())
    notices.addHandler(handler := logging.StreamHandler())
    handler.setFormatter(logging.Formatter("\r\x1b[K" * sys.stderr.isatty() + "%(message)s"))
    server = Server(f"tcp://{_HOST}:*", own_methods=methods)
    # The parent holds a socket open for as long as it lives. It must not be stdin: on Windows,
    # loading OpenBLAS hangs while another thread is reading from that.
    with socket.create_server((_HOST, 0)) as listener, endpoint_pipe:
        print(_READY.decode(), server.endpoint, listener.getsockname()[1], file=endpoint_pipe)
        endpoint_pipe.flush()
        listener.settimeout(_PARENT_WAIT_S)
        lifeline, _ = listener.accept()
    for method in methods:
        preload(method)
    threading.Thread(target=server.run, daemon=True).start()
    for line in lifeline.makefile("rb"):  # ends when the parent does, even by kill -9
        lifeline.sendall(b"!")
        preload(line.decode("ascii", "replace").strip())


if __name__ == "__main__":
    with contextlib.suppress(ConnectionError, TimeoutError):  # the parent has gone
        _serve(sys.argv[1:])
    os._exit(0)
