"""Messages, version 1. docs/protocol.md is the specification.

"HIL" | version byte | id, uint32 | header length, uint32 | header, JSON | payload
"""

import functools
import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_receiver.checks import check_size, real_number, whole_number
from hil_receiver.errors import HilError, InputError, ServiceError, unknown_name
from hil_receiver.estimators.result import Estimate, PropagationPath
from hil_receiver.estimators.settings import DEFAULT_METHOD, Settings
from hil_receiver.observation import NOISE_STD_RANGE, Observation
from hil_receiver.training import Training

VERSION = 1
MAX_MESSAGE_BYTES = 2**25
MAX_HEADER_BYTES = 2**16
MAX_FRAMES = 256
MAX_MEASUREMENTS = 2**22  # in one request, over all its frames
MAX_WORK = 2**30  # measurements × iterations
OK, BUSY, INVALID, FAILED = "ok", "busy", "invalid", "failed"

_MAGIC = b"HIL"
_PREFIX = struct.Struct("<3sBII")
_REQUEST_KEYS = ("op", "num_rx", "training", "settings", "noise_std", "phases", "mask")
_TRAINING_KEYS = ("kind", "num_tx", "num_pilots", "root", "partial_columns")
_NUMBERS = ("log_likelihood", "duality_gap", "noise_std", "seconds", "predicted_nmse_db")
# A bench sends one header over and over, and parsing it costs more than the rest of a request.
_CACHED_HEADERS = 16
# The four complex samples in each byte: bit 2k is I and bit 2k + 1 is Q of sample k, 1 for +.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_SAMPLES = (2 * _BITS.astype(np.float32) - 1).view(np.complex64)
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def pack(message_id: int, header: dict[str, Any] | bytes, *payload: bytes) -> bytes:
    text = header if isinstance(header, bytes) else _to_json(header).encode()
    return b"".join([_PREFIX.pack(_MAGIC, VERSION, message_id, len(text)), text, *payload])


def unpack(message: bytes) -> tuple[int, bytes, memoryview]:
    """Return a message's id, header and payload."""
    if len(message) < _PREFIX.size or message[:3] != _MAGIC:
        raise InputError(
            'not a hil-receiver message: it must start with "HIL". See docs/protocol.md.'
        )
    _, version, message_id, length = _PREFIX.unpack_from(message)
    if version != VERSION:
        raise InputError(
            f"the message has protocol version {version}, and this end speaks {VERSION}. "
            "Upgrade the older end."
        )
    end = _PREFIX.size + length
    if end > len(message):
        raise InputError(
            f"the header is declared as {length:,} bytes, in a message of {len(message):,}. "
            "Its length is a little-endian uint32."
        )
    return message_id, message[_PREFIX.size : end], memoryview(message)[end:]


def parse_header(text: bytes) -> dict[str, Any]:
    try:
        header = json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise InputError(f"the header is not UTF-8 JSON: {error!s:.100}.") from None
    if not isinstance(header, dict):
        raise InputError("the header must be a JSON object.")
    return header


def measurements(num_rx: int, training: Training) -> int:
    """Return a frame's size as the limits count it: in whole blocks of at least 16 pilots."""
    return num_rx * max(training.num_tx, 16) * training.num_blocks


def check_work(count: int, iterations: int) -> None:
    """Refuse a request of `count` measurements that would hold a worker too long."""
    if count > MAX_MEASUREMENTS or count * iterations > MAX_WORK:
        raise InputError(
            f"{count:,} measurements at {iterations:,} iterations is past the service's limits of "
            f"{MAX_MEASUREMENTS:,} measurements and {MAX_WORK:,} for their product. Send fewer "
            "frames, pilots or iterations, or call estimate() in your own process."
        )


@dataclass(frozen=True)
class Request:
    """The header of an estimate request, with one noise level for each frame."""

    num_rx: int
    training: Training
    settings: Settings
    noise_stds: tuple[float | None, ...]
    phases: bool
    mask: bool

    @functools.cached_property
    def measurements(self) -> int:
        return len(self.noise_stds) * measurements(self.num_rx, self.training)

    def observations(self, payload: memoryview) -> list[Observation]:
        count, shape = len(self.noise_stds), (self.num_rx, self.training.num_pilots)
        size, data = shape[0] * shape[1], np.frombuffer(payload, np.uint8)
        lengths = (
            count * -(-size // 4),
            count * 4 * size * self.phases,
            count * -(-size // 8) * self.mask,
        )
        if len(data) != sum(lengths):
            raise InputError(
                f"the payload has {len(data):,} bytes, but the header calls for {sum(lengths):,}: "
                "{:,} of signs, {:,} of phases and {:,} of masks.".format(*lengths)
            )
        signs = _SAMPLES.take(data[: lengths[0]], axis=0).reshape(count, -1)
        frames = [
            (signs[k, :size].reshape(shape), self.training, x)
            for k, x in enumerate(self.noise_stds)
        ]
        if not self.phases and not self.mask:  # any bits are valid signs, so nothing needs checking
            return [Observation._unchecked(*frame, None, None) for frame in frames]
        _, phases, masks = np.split(data, np.cumsum(lengths[:2]))
        extras: dict[str, Any] = {}
        if self.phases:
            extras["phases"] = phases.view("<f4").reshape(count, *shape)
        if self.mask:
            bits = np.unpackbits(masks.reshape(count, -1), axis=1, count=size, bitorder="little")
            extras["mask"] = bits.reshape(count, *shape)
        return [
            Observation(*frame, **{name: part[k] for name, part in extras.items()})
            for k, frame in enumerate(frames)
        ]


def encode_request(request_id: int, frames: Sequence[Observation], settings: Settings) -> bytes:
    """The frames must agree in training and shape, and in having phases and a mask."""
    first, noise_stds = frames[0], tuple([frame.noise_std for frame in frames])
    flags = first.phases is not None, first.mask is not None
    header = _request_header(len(first.signs), first.training, settings, noise_stds, *flags)
    payload = [_packed(frame.signs.view(np.float32) > 0) for frame in frames]
    payload += [f.phases.astype("<f4").tobytes() for f in frames if f.phases is not None]
    payload += [_packed(frame.mask) for frame in frames if frame.mask is not None]
    return pack(request_id, header, *payload)


@functools.lru_cache(_CACHED_HEADERS)
def _request_header(*fields: Any) -> bytes:
    request = Request(*fields)
    header = {
        "op": "estimate",
        "num_rx": request.num_rx,
        "training": {key: getattr(request.training, key) for key in _TRAINING_KEYS},
        "settings": vars(request.settings),
        "noise_std": request.noise_stds,
        "phases": request.phases,
        "mask": request.mask,
    }
    return _to_json(header).encode()


def _packed(bits: Any) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()


@functools.lru_cache(_CACHED_HEADERS)
def decode_request(text: bytes) -> Request | None:
    """Check a request's header; None asks for the status. Nothing of its size is allocated."""
    if len(text) > MAX_HEADER_BYTES:
        raise InputError(f"the header has {len(text):,} bytes; the limit is {MAX_HEADER_BYTES:,}.")
    header = parse_header(text)
    if header.get("op") == "status":
        return None
    if header.get("op") != "estimate":
        raise InputError('"op" must be "estimate" or "status".')
    _check_keys("the header", header, _REQUEST_KEYS, required=("num_rx", "training"))
    training = _training(header["training"])
    check_size(header["num_rx"], training.num_tx, training.num_pilots)
    options = header.get("settings", {})
    if not isinstance(options, dict) or not isinstance(options.get("method", ""), str):
        raise InputError('settings must be a JSON object, and its "method" a string.')
    settings = Settings.from_options(options.pop("method", DEFAULT_METHOD), options)
    listed = _as_list(header.get("noise_std"))
    whole_number("the number of frames, one for each noise_std,", len(listed), 1, MAX_FRAMES)
    noise_stds = [x if x is None else real_number("noise_std", x, *NOISE_STD_RANGE) for x in listed]
    flags = header.get("phases", False), header.get("mask", False)
    if not all(isinstance(flag, bool) for flag in flags):
        raise InputError('"phases" and "mask" are true or false; their values go in the payload.')
    request = Request(header["num_rx"], training, settings, tuple(noise_stds), *flags)
    check_work(request.measurements, settings.max_iterations)
    return request


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]  # MATLAB writes [x] as x


def _check_keys(what: str, fields: Any, known: Sequence[str], required: Sequence[str]) -> None:
    if not isinstance(fields, dict) or not all(key in fields for key in required):
        raise InputError(f"{what} must be a JSON object with {' and '.join(required)}.")
    for key in fields:
        if key not in known:
            raise unknown_name(f"key in {what},", key[:80], known)


def _training(fields: Any) -> Training:
    _check_keys("training", fields, _TRAINING_KEYS, required=_TRAINING_KEYS[:3])
    values = [*(fields[key] for key in _TRAINING_KEYS[:3]), fields.get("root", 1)]
    partial = _as_list(fields.get("partial_columns", []))
    plain = isinstance(values[0], str) and all(type(x) is int for x in values[1:] + partial)
    build = _cached_training if plain else Training  # which says what is wrong
    return build(values[0], values[1], values[2], values[3], tuple(partial))


_cached_training = functools.lru_cache(_CACHED_HEADERS)(Training)


def encode_reply(request_id: int, results: Sequence[Estimate]) -> bytes:
    described = [
        {
            "method": result.method,
            "iterations": int(result.iterations),
            **{name: _number(getattr(result, name)) for name in _NUMBERS},
            "paths": [
                [float(x) for x in (p.aoa_deg, p.aod_deg, p.gain.real, p.gain.imag)]
                for p in result.paths
            ],
        }
        for result in results
    ]
    header = {"status": OK, "shape": results[0].channel.shape, "results": described}
    return pack(request_id, header, *(np.asarray(r.channel, "<c16").tobytes() for r in results))


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and abs(value) < 1e308 else None


def encode_refusal(request_id: int, status: str, message: str) -> bytes:
    return pack(request_id, {"status": status, "error": message[:2000]})


def decode_reply(header: dict[str, Any], payload: memoryview, count: int) -> list[Estimate]:
    """Return the `count` estimates of a reply, or raise the error that it carries."""
    if header.get("status") != OK:
        kind: type[HilError] = InputError if header.get("status") == INVALID else ServiceError
        raise kind(str(header.get("error")))
    try:
        channels = np.frombuffer(payload, "<c16").reshape(count, *header["shape"])
        return [
            Estimate(
                channel.astype(complex),
                result["method"],
                result["iterations"],
                paths=tuple(PropagationPath(a, d, complex(*g)) for a, d, *g in result["paths"]),
                **{name: result[name] for name in _NUMBERS},
            )
            for channel, result in zip(channels, header["results"], strict=True)
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise ServiceError(f"the service sent a malformed reply: {error!r:.100}.") from None
