"""Samples from a GNU Radio flowgraph that ends in a ZMQ PUB Sink or a ZMQ PUSH Sink."""

import numpy as np
import zmq

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError, RadioError
from hil_receiver.radios.radio import RadioRequest

_TAG_HEADER = b"\xf0\x5f\x01"  # starts each message of a sink that passes tags
_LARGEST_MESSAGE = 2**26
_QUEUED_MESSAGES = 256


class GnuRadioStream:
    """Items are complex float32; with several chains, vectors of that length."""

    def __init__(self, request: RadioRequest) -> None:
        profile, self._uri = request.profile, request.uri
        if request.tx_chains or not profile.radio.stream:
            raise InputError(
                f"{profile.path.name} only listens to GNU Radio, and needs stream = true in "
                "[radio].\nFor the flowgraph to transmit, give it a file from `hil-rx tx --export`."
            )
        if self._uri is None or not self._uri.startswith(("tcp://", "ipc://")):
            raise InputError(
                f"{profile.path.name} needs the address of the flowgraph's ZMQ sink, as in "
                "--uri tcp://127.0.0.1:5556."
            )
        self._chains, self._timeout_s = request.rx_chains, profile.radio.timeout_s
        self._pending = bytearray()
        self._started = False
        self._context, self._poller = zmq.Context(), zmq.Poller()
        try:
            # Only the socket that fits the sink completes its handshake, so either works.
            for kind in (zmq.SUB, zmq.PULL):
                socket = self._context.socket(kind)
                socket.rcvhwm, socket.maxmsgsize = _QUEUED_MESSAGES, _LARGEST_MESSAGE
                if kind == zmq.SUB:
                    socket.subscribe(b"")
                socket.connect(self._uri)
                self._poller.register(socket, zmq.POLLIN)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {self._uri}: {error.strerror}. Write tcp://HOST:PORT."
            ) from None

    def receive(self, num_samples: int) -> ComplexArray:
        item = 8 * self._chains
        while len(self._pending) < item:
            self._pending += self._next_message()
        size = min(len(self._pending) // item, num_samples) * item
        samples = np.frombuffer(self._pending[:size], np.complex64)
        del self._pending[:size]
        return samples.reshape(-1, self._chains).T

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _next_message(self) -> bytes:
        ready = self._poller.poll(round(self._timeout_s * 1000))
        if not ready:
            state = "has stopped" if self._started else "has not started"
            raise RadioError(
                f"the stream from {self._uri} {state}: no samples for {self._timeout_s:g} s.\n"
                "Run a flowgraph that ends in a ZMQ PUB Sink or PUSH Sink at that address."
            )
        message = ready[0][0].recv_multipart()[-1]  # a PUB sink may put a key first
        if not self._started and message.startswith(_TAG_HEADER):
            raise RadioError(f'{self._uri} mixes tags into its samples. Set "Pass Tags" to No.')
        self._started = True
        return message


def open_radio(request: RadioRequest) -> GnuRadioStream:
    return GnuRadioStream(request)
