"""Samples from a GNU Radio flowgraph that ends in a ZMQ PUB Sink or a ZMQ PUSH Sink."""

import time

import numpy as np
import zmq

from hil_receiver.radios.radio import RadioRequest
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError, RadioError

_TAG_HEADER = b"\xf0\x5f\x01"  # starts each message of a sink that passes tags
_LARGEST_MESSAGE = 2**26  # bytes; a flowgraph's are a few kilobytes, so this is not one
_QUEUED_MESSAGES = 2048  # some seconds at 4 MS/s, so that a pause of ours loses nothing
_SLICE_MS = 100  # Ctrl-C is seen this soon
_LONGEST_KEY = 255  # bytes; anything longer is samples
_JUDGED_BYTES = 2**16  # of the stream's start, by which its item type is checked
_PLAUSIBLE = (1e-18, 1e12)  # the size of a float32 sample, in any scaling that people use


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
        self._unjudged = _JUDGED_BYTES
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
            self._wait()
            self._read_messages(num_samples * item)
        size = min(len(self._pending) // item, num_samples) * item
        samples = np.frombuffer(self._pending[:size], np.complex64)
        del self._pending[:size]
        if self._unjudged > 0:
            self._check_item_type(samples)
        return samples.reshape(-1, self._chains).T

    def close(self) -> None:
        self._context.destroy(linger=0)

    def explain_miss(self, samples: ComplexArray) -> str:
        """Return what to check when the stream has not locked, or raise if its type is to blame."""
        if _is_one_real_signal(samples):
            raise self._wrong_type("real floats")
        return f"Its sink must send {self._wanted_type}, at the transmitter's sample rate."

    @property
    def _wanted_type(self) -> str:
        return f'items of type "complex", with a vector length of {self._chains}'

    def _wrong_type(self, found: str) -> RadioError:
        return RadioError(
            f"the sink at {self._uri} has the wrong item type: its stream looks like {found}.\n"
            f"It must send {self._wanted_type}. Connect it to a complex output."
        )

    def _check_item_type(self, samples: ComplexArray) -> None:
        """Integers and doubles, read as float32, have exponents all over the range."""
        values = samples.view(np.float32)
        with np.errstate(invalid="ignore"):
            sizes = np.abs(values[values != 0])
            odd = np.count_nonzero(~((sizes > _PLAUSIBLE[0]) & (sizes < _PLAUSIBLE[1])))
        if odd > 8 + len(sizes) // 8:
            raise self._wrong_type("integers or doubles, not float32")
        self._unjudged -= sizes.nbytes

    def _wait(self) -> None:
        deadline = time.monotonic() + self._timeout_s
        while not self._poller.poll(_SLICE_MS):  # in slices, or Windows would not see Ctrl-C
            if time.monotonic() > deadline:
                state = "has stopped" if self._started else "has not started"
                raise RadioError(
                    f"the stream from {self._uri} {state}: no samples for {self._timeout_s:g} s.\n"
                    "Run a flowgraph that ends in a ZMQ PUB Sink or PUSH Sink at that address."
                )

    def _read_messages(self, wanted_bytes: int) -> None:
        """Take what has arrived, since a sink's own messages are too short to be worth a search."""
        while len(self._pending) < wanted_bytes and (ready := self._poller.poll(0)):
            parts = ready[0][0].recv_multipart()
            if len(parts) > 1 and _is_key(parts[0]):
                del parts[0]
            if not self._started and parts[0].startswith(_TAG_HEADER):
                raise RadioError(f'{self._uri} mixes tags into its samples. Set "Pass Tags" to No.')
            self._started = True
            for part in parts:
                self._pending += part


def _is_key(part: bytes) -> bool:
    """A PUB sink may put a line of text before its samples."""
    try:
        return len(part) <= _LONGEST_KEY and part.decode().isprintable()
    except UnicodeDecodeError:
        return False


def _is_one_real_signal(samples: ComplexArray) -> bool:
    """Whether I and Q are really consecutive values of one signal.

    Then Q is as like the next I as it is like its own. True I and Q are uncorrelated.
    """
    values = samples.T.ravel().astype(complex)
    values -= values.mean()
    power = np.vdot(values, values).real / 2
    within, between = values.real @ values.imag, values.imag[:-1] @ values.real[1:]
    return bool(abs(within) > 0.1 * power and abs(within - between) < 0.2 * abs(within))


def open_radio(request: RadioRequest) -> GnuRadioStream:
    return GnuRadioStream(request)
