"""Estimates on a ZeroMQ PUB socket, for users' own scripts. See docs/live.md."""

import json
import math

import zmq

from hil_receiver.pipeline.outcome import Outcome
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import InputError

_TOPIC = b"estimate"
_QUEUE_BYTES, _MOST_QUEUED = 2**25, 1000


class Publisher:
    """Publishes at `endpoint`, on loopback. A subscriber that falls behind misses frames."""

    def __init__(self, shape: tuple[int, ...], port: int = 0) -> None:
        whole_number("--publish", port, 0, 65535)
        # A reader of version 1 may take the shape for two numbers, so taps make it version 2.
        self._header = {"version": 1 if len(shape) == 2 else 2, "shape": shape}
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = min(_MOST_QUEUED, 1 + _QUEUE_BYTES // (16 * math.prod(shape)))
        self._socket.linger = 500
        try:
            self._socket.bind(f"tcp://127.0.0.1:{port or '*'}")
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot publish on port {port}: {error}. Choose another.") from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def append(self, outcome: Outcome) -> None:
        header = self._header | outcome.record
        channel = b"" if outcome.channel is None else outcome.channel.astype("<c16").tobytes()
        self._socket.send_multipart([_TOPIC, json.dumps(header).encode(), channel])

    def close(self) -> None:
        self._socket.close()
        self._context.term()
