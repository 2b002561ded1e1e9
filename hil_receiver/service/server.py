"""The service: one thread on the socket, and workers on every core."""

import contextlib
import functools
import importlib.metadata
import logging
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import zmq

from hil_receiver.estimators.dispatch import check_method, solve_batch
from hil_receiver.estimators.tracking import step
from hil_receiver.estimators.traits import METHODS, traits_of
from hil_receiver.service import replies, requests, wire
from hil_receiver.service.compiling import is_compiling, watch_compiler
from hil_receiver.service.polling import poll
from hil_receiver.service.statistics import UNDELIVERED, Statistics
from hil_receiver.service.workers import WorkerPool, usable_cores
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import HilError, InputError, ServiceError, unknown_name

_log = logging.getLogger(__name__)
_HANG_UP_BYTES = 2**27  # ZeroMQ drops the connection at this size; below it we can say why
_SMALL_WORK = 2**24  # measurements × iterations: some 15 ms of Frank-Wolfe
_TINY_WORK = 2**18  # some 0.3 ms
_GENERAL_SLOWNESS, _TRACKED_SLOWNESS = 3, 20  # against the paper's case
_GRACE_S = 3.0  # clients send again whatever is still unanswered then
_LOG_INTERVAL_S = 1.0
# Plain ints, since arithmetic on pyzmq's enums takes microseconds.
_POLLIN, _DONTWAIT, _MORE = int(zmq.POLLIN), int(zmq.DONTWAIT), int(zmq.SNDMORE | zmq.DONTWAIT)

_Route = list[bytes]


class Server:
    """Binds at once, and serves during `run()`.

    own_methods  the "file.py:function" methods that clients may name; no other code is loaded
    secret_key   turns CURVE on, for the clients whose public keys are in `clients`
    """

    def __init__(
        self,
        endpoint: str,
        workers: int | None = None,
        own_methods: Sequence[str] = (),
        secret_key: bytes | None = None,
        clients: frozenset[bytes] = frozenset(),
    ) -> None:
        for name in own_methods:
            check_method(name)
        self.workers = (
            usable_cores() if workers is None else whole_number("--workers", workers, 1, 256)
        )
        self._methods = list(dict.fromkeys([*METHODS, *own_methods]))
        self._loaded: set[object] = set()  # built-in methods that need no more compiling
        self._expecting_soon = False
        self._release = importlib.metadata.version("hil-receiver")
        self._statistics = Statistics()
        self._finished: deque[Callable[[], None]] = deque()
        self._stop_by: float | None = None
        self._logged = -_LOG_INTERVAL_S
        with contextlib.ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            self._socket = stack.enter_context(context.socket(zmq.ROUTER))
            if secret_key is not None:
                stack.callback(_authenticate(context, clients).stop)
                self._socket.curve_secretkey, self._socket.curve_server = secret_key, True
            self._bind(endpoint)
            self._bell, self._rope = map(stack.enter_context, socket.socketpair())
            self._rope.setblocking(False)
            self._resources = stack.pop_all()
        # Two pools, so that small jobs never queue behind large ones.
        self._small, self._large = WorkerPool(self.workers), WorkerPool(self.workers)

    def _bind(self, endpoint: str) -> None:
        router = self._socket
        router.linger, router.router_mandatory, router.maxmsgsize = 1000, True, _HANG_UP_BYTES
        router.rcvhwm, router.sndhwm, router.ipv6 = 8, 256, "[" in endpoint
        router.tcp_keepalive = 1
        try:
            router.bind(endpoint)
        except zmq.ZMQError as error:
            raise ServiceError(
                f"cannot listen at {endpoint}: {zmq.strerror(error.errno or 0)}. "
                "Stop what is listening there, or choose another --bind."
            ) from None
        self.endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)

    def stop(self) -> None:
        """Finish the accepted work and leave `run()`; called again, leave at once. Signal-safe."""
        self._stop_by = time.monotonic() + _GRACE_S if self._stop_by is None else 0.0
        self._ring()

    def run(self) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        with self._resources:
            while not self._done():
                soon, self._expecting_soon = self._expecting_soon, False
                for ready, _ in poll(poller, 0.5 if self._stop_by is None else 0.02, soon):
                    if ready is self._socket:
                        self._receive()
                    else:
                        self._bell.recv(4096)
                while self._finished:
                    self._finished.popleft()()
        _log.info("stopped after %d frames", self._statistics.describe()["frames"])

    def _done(self) -> bool:
        if self._stop_by is None:
            return False
        drained = self._small.idle and self._large.idle and not self._finished
        return drained or time.monotonic() > self._stop_by

    def _ring(self) -> None:
        with contextlib.suppress(OSError):  # already ringing, or closed
            self._rope.send(b"!")

    def _receive(self) -> None:
        route, parts = [self._socket.recv()], 0
        while True:
            message, parts = self._socket.recv(), parts + 1
            if not self._socket.get(zmq.RCVMORE):
                break
            if parts == 1 and not message:  # the delimiter that a REQ socket adds
                route.append(b"")
        request_id = 0
        try:
            if parts != len(route):
                raise InputError(f"a request is one message part, not {parts}. Join them.")
            request_id, header, payload = wire.unpack(message)
            version = wire.version_of(message)
            if len(message) > (most := wire.MAX_MESSAGE_BYTES[version]):
                raise InputError(f"a request may have at most {most:,} bytes.")
            request = requests.decode_request(header, version)
            if request is None:
                self._send(route, wire.pack(request_id, {"status": wire.OK, **self._status()}))
            else:
                self._accept(route, request_id, request, payload)
        except Exception as error:
            self._refuse(route, request_id, *_blame(error))

    def _accept(
        self, route: _Route, request_id: int, request: requests.RequestHeader, payload: memoryview
    ) -> None:
        method = str(request.settings.method)
        if method not in self._methods:
            hint = " The service allows others with --allow-method." if ":" in method else ""
            raise InputError(f"{unknown_name('method', method[:200], self._methods)}{hint}")
        request.check_payload(payload)
        work = request.measurements * request.passes * traits_of(method).cost
        if request.version > 1:
            work *= _TRACKED_SLOWNESS if request.track else _GENERAL_SLOWNESS
        if request.data:
            work += request.data.work * traits_of(method).cost
        received = time.perf_counter()  # Windows counts monotonic() in steps of 16 ms
        job = functools.partial(self._work, route, request_id, request, payload, received)
        pool = self._small if method in METHODS and work <= _SMALL_WORK else self._large
        if self._stop_by is not None:
            self._refuse(route, request_id, wire.BUSY, "the service is stopping.")
        elif work <= _TINY_WORK and self._is_loaded(request) and self._has_nothing_else():
            job()()  # sooner done than handed over
            self._expecting_soon = True
        elif not pool.offer(
            route[0], functools.partial(self._hand_back, job), len(payload) + request.reply_bytes
        ):
            self._refuse(route, request_id, wire.BUSY, "the queue is full. Try again shortly.")

    def _is_loaded(self, request: requests.RequestHeader) -> bool:
        """Beyond the paper's case, a frame may reach a kernel that has yet to be compiled."""
        return request.version == 1 and request.settings.method in self._loaded

    def _has_nothing_else(self) -> bool:
        return not self._small.running and not int(self._socket.get(zmq.EVENTS)) & _POLLIN

    def _work(
        self,
        route: _Route,
        request_id: int,
        request: requests.RequestHeader,
        payload: memoryview,
        received: float,
    ) -> Callable[[], None]:
        """Estimate on any thread. Return what is left for the one that owns the socket."""
        try:
            watch_compiler()
            reply = _reply(request_id, request, payload)
        except BaseException as error:  # a worker must outlive anything that a method raises
            return functools.partial(self._refuse, route, request_id, *_blame(error))
        if request.version == 1 and request.settings.method in METHODS:
            self._loaded.add(request.settings.method)
        return functools.partial(self._answer, route, reply, len(request.adcs), received)

    def _hand_back(self, job: Callable[[], Callable[[], None]]) -> None:
        self._finished.append(job())
        self._ring()

    def _answer(self, route: _Route, reply: bytes, frames: int, received: float) -> None:
        self._send(route, reply)
        self._statistics.answered(frames, received)

    def _refuse(self, route: _Route, request_id: int, status: str, message: str) -> None:
        self._send(route, replies.encode_refusal(request_id, status, message))
        self._count_error(status, message)

    def _send(self, route: _Route, message: bytes) -> None:
        try:
            for part in route:
                self._socket.send(part, _MORE)
            self._socket.send(message, _DONTWAIT)
        except zmq.ZMQError:
            self._count_error(UNDELIVERED, "a client left, or does not read its replies.")

    def _count_error(self, kind: str, message: str) -> None:
        self._statistics.errors[kind] += 1
        self._statistics.last_error = message[:500]
        if time.monotonic() - self._logged >= _LOG_INTERVAL_S:  # a flood must not fill the log
            self._logged = time.monotonic()
            _log.warning("%s (%d so far): %r", kind, self._statistics.errors[kind], message[:500])

    def _status(self) -> dict[str, Any]:
        pools = (self._small, self._large)
        return {
            "release": self._release,
            "protocols": wire.VERSIONS,
            "methods": self._methods,
            "workers": self.workers,
            "compiling": is_compiling(),
            "waiting": sum(pool.waiting for pool in pools),
            "running": sum(pool.running for pool in pools),
            **self._statistics.describe(),
        }


def _reply(request_id: int, request: requests.RequestHeader, payload: memoryview) -> bytes:
    frames, settings = request.observations(payload), request.settings
    if request.data is not None:
        from hil_receiver.estimators.reception import solve_with_data

        data = request.data_levels(payload)
        return replies.encode_reception(request_id, solve_with_data(frames[0], data, settings))
    if request.track is None:
        return replies.encode_reply(request_id, solve_batch(frames, settings), request.version)
    result, memory = step(frames[0], request.track[0], request.memory(payload), settings)
    return replies.encode_reply(request_id, [result], request.version, memory)


def _blame(error: BaseException) -> tuple[str, str]:
    if isinstance(error, HilError):
        return wire.INVALID if isinstance(error, InputError) else wire.FAILED, str(error)
    return wire.FAILED, f"the service failed on this request: {type(error).__name__}: {error}"


def _authenticate(context: Any, clients: frozenset[bytes]) -> Any:
    """Without this, CURVE would admit anyone who knows the service's public key."""
    from zmq.auth.thread import ThreadAuthenticator

    class Listed:
        def callback(self, _domain: str, key: bytes) -> bool:
            return key in clients

    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    authenticator.configure_curve_callback("*", Listed())
    return authenticator
