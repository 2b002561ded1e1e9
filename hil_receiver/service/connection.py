"""A client's link to one service, and whether that service is there."""

import math
import struct
from typing import Any

import zmq

from hil_receiver.service import wire
from hil_receiver.support.errors import InputError

STATUS_ID = 0
_PING_AFTER_S, _DEAD_AFTER_S = 2.0, 15.0
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Connection:
    """`up` once the service has answered a status request, until it hangs up or falls silent.

    A service that is busy, or compiling, still answers those, so slow is never taken for dead.
    `keys` are the client's public and secret keys and the service's public key.
    """

    def __init__(self, context: Any, endpoint: str, keys: tuple[bytes, ...] | None) -> None:
        self.endpoint = endpoint
        self.up = self.lost = False  # `lost` asks the client to send its requests again
        self.trouble = "nothing is listening there. Start one with `hil-rx serve`"
        self.status: dict[str, Any] = {}
        self.requests: dict[int, Any] = {}
        self.compiling_until = -math.inf  # no timeout runs before then
        self._heard = self._asked = -math.inf
        self.socket = context.socket(zmq.DEALER)
        # Immediate: never queue for a service that is not there, where nothing could be recalled.
        self.socket.linger, self.socket.immediate, self.socket.ipv6 = 0, True, "[" in endpoint
        self.monitor = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS
        )
        try:
            if keys is not None:
                options = (zmq.CURVE_PUBLICKEY, zmq.CURVE_SECRETKEY, zmq.CURVE_SERVERKEY)
                for option, key in zip(options, keys, strict=True):
                    self.socket.set(option, key)
            self.socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {endpoint}: {error}. Name a host and port."
            ) from None

    @property
    def workers(self) -> int:
        return int(self.status.get("workers", 1))

    def speaks(self, version: int) -> bool:
        return version in self.status.get("protocols", [1])

    def send(self, message: bytes) -> bool:
        try:
            self.socket.send(message, zmq.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def ask_status(self, now: float) -> None:
        if self.send(wire.pack(STATUS_ID, {"op": "status"})):
            self._asked = now

    def watch(self, now: float) -> None:
        """Ask after a quiet service, and give a silent one up."""
        quiet_s = now - self._heard
        if self.up and quiet_s > _DEAD_AFTER_S:
            self._go_down("it has stopped answering. Check on it")
        if (not self.up or quiet_s > _PING_AFTER_S) and now - self._asked > _PING_AFTER_S:
            self.ask_status(now)

    def read_event(self) -> None:
        (event,) = struct.unpack_from("=H", self.monitor.recv_multipart()[0])
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.trouble = "what listens there does not answer. Check the port"
            self._asked = -math.inf
        elif event & _REFUSALS:
            self.trouble = "the connection was refused. Check the keys at both ends, and the port"
        elif self.up:
            self._go_down("it hung up and has not come back. Check its log, and start it again")

    def read_reply(self, now: float) -> tuple[int, dict[str, Any], memoryview] | None:
        """Take the reply that has arrived, and return it unless it is a status."""
        try:
            request_id, text, payload = wire.unpack(self.socket.recv(zmq.DONTWAIT))
            header = wire.parse_header(text)
        except zmq.Again:  # it went with its connection
            return None
        except InputError as error:
            self._go_down(f"its reply is not understood: {str(error).rstrip('.')}")
            return None
        self._heard = now
        if request_id == STATUS_ID and header.get("status") == wire.OK:
            self.up, self.status = True, header
            if header.get("compiling"):
                self.compiling_until = now + 2 * _PING_AFTER_S
            return None
        return request_id, header, payload

    def _go_down(self, trouble: str) -> None:
        self.up, self.lost, self.trouble = False, True, trouble

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close()
