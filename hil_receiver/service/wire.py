"""Messages, version 1. docs/protocol.md is the specification.

"HIL" | version byte | header length, uint32 LE | header, JSON | payload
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
_PREFIX = struct.Struct("<3sBI")
_REQUEST_KEYS = ("id", "op", "num_rx", "training", "settings", "noise_std", "phases", "mask")
_TRAINING_KEYS = ("kind", "num_tx", "num_pilots", "root", "partial_columns")
_NUMBERS = ("log_likelihood", "duality_gap", "noise_std", "seconds", "predicted_nmse_db")
_LARGEST_CACHED_TRAINING = 256  # antennas; a Training keeps matrices of that size
# The four complex samples in each byte: bit 2k is I and bit 2k + 1 is Q of sample k, 1 for +.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_SAMPLES = (2 * _BITS.astype(np.float32) - 1).view(np.complex64)
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def pack(header: dict[str, Any], *payload: bytes) -> bytes:
    text = _to_json(header).encode()
    return b"".join([_PREFIX.pack(_MAGIC, VERSION, len(text)), text, *payload])


def unpack(message: Any, max_header_bytes: int) -> tuple[dict[str, Any], memoryview]:
    """Return a message's header and payload."""
    data = memoryview(message)
    if len(data) < _PREFIX.size or data[:3] != _MAGIC:
        raise InputError(
            'not a hil-receiver message: it must start with "HIL". See docs/protocol.md.'
        )
    _, version, length = _PREFIX.unpack_from(data)
    if version != VERSION:
        raise InputError(
            f"the message has protocol version {version}, and this end speaks {VERSION}. "
            "Upgrade the older end."
        )
    end = _PREFIX.size + length
    if length > max_header_bytes or end > len(data):
        raise InputError(
            f"the header is declared as {length:,} bytes, in a message of {len(data):,}; the limit "
            f"is {max_header_bytes:,}. Its length is a little-endian uint32."
        )
    try:
        header = json.loads(str(data[_PREFIX.size : end], "utf-8"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"the header is not UTF-8 JSON: {error!s:.100}.") from None
    if not isinstance(header, dict):
        raise InputError("the header must be a JSON object.")
    return header, data[end:]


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


def encode_request(request_id: int, frames: Sequence[Observation], settings: Settings) -> bytes:
    """The frames must agree in training and shape, and in having phases and a mask."""
    first = frames[0]
    header = {
        "id": request_id,
        "op": "estimate",
        "num_rx": len(first.signs),
        "training": {key: getattr(first.training, key) for key in _TRAINING_KEYS},
        "settings": vars(settings),
        "noise_std": [frame.noise_std for frame in frames],
        "phases": first.phases is not None,
        "mask": first.mask is not None,
    }
    signs = np.concatenate([frame.signs for frame in frames]).view(np.float32)
    payload = [_packed(signs > 0, len(frames))]
    payload += [f.phases.astype("<f4").tobytes() for f in frames if f.phases is not None]
    payload += [_packed(f.mask, 1) for f in frames if f.mask is not None]
    return pack(header, *payload)


def _packed(bits: Any, count: int) -> bytes:
    return np.packbits(bits.reshape(count, -1), axis=1, bitorder="little").tobytes()


@dataclass(frozen=True, eq=False)
class Request:
    """An estimate request whose header and sizes are checked. Its arrays are still packed."""

    num_rx: int
    training: Training
    settings: Settings
    noise_stds: list[float | None]
    sections: list[memoryview]  # signs, phases and masks

    @property
    def measurements(self) -> int:
        return len(self.noise_stds) * measurements(self.num_rx, self.training)

    def observations(self) -> list[Observation]:
        count, shape = len(self.noise_stds), (self.num_rx, self.training.num_pilots)
        size = shape[0] * shape[1]
        packed, phases, masks = (np.frombuffer(part, np.uint8) for part in self.sections)
        signs = _SAMPLES.take(packed, axis=0).reshape(count, -1)[:, :size].reshape(count, *shape)
        frames = list(zip(signs, self.noise_stds, strict=True))
        if not len(phases) and not len(
            masks
        ):  # any bits are valid signs, so nothing needs checking
            return [Observation._unchecked(s, self.training, n, None, None) for s, n in frames]
        extras: dict[str, Any] = {}
        if len(phases):
            extras["phases"] = phases.view("<f4").reshape(count, *shape)
        if len(masks):
            bits = np.unpackbits(masks.reshape(count, -1), axis=1, count=size, bitorder="little")
            extras["mask"] = bits.reshape(count, *shape)
        return [
            Observation(s, self.training, n, **{name: part[k] for name, part in extras.items()})
            for k, (s, n) in enumerate(frames)
        ]


def decode_request(header: dict[str, Any], payload: memoryview) -> Request:
    """Check an estimate request. Nothing of the size that it declares is allocated."""
    _check_keys("the header", header, _REQUEST_KEYS, required=("num_rx", "training"))
    training = _training(header["training"])
    check_size(header["num_rx"], training.num_tx, training.num_pilots)
    options = header.get("settings", {})
    if not isinstance(options, dict) or not isinstance(options.get("method", ""), str):
        raise InputError('settings must be a JSON object, and its "method" a string.')
    options = dict(options)
    settings = Settings.from_options(options.pop("method", DEFAULT_METHOD), options)
    noise_stds = _as_list(header.get("noise_std"))
    whole_number("the number of frames, one for each noise_std,", len(noise_stds), 1, MAX_FRAMES)
    noise_stds = [
        x if x is None else real_number("noise_std", x, *NOISE_STD_RANGE) for x in noise_stds
    ]
    count, size = len(noise_stds), header["num_rx"] * training.num_pilots
    check_work(count * measurements(header["num_rx"], training), settings.max_iterations)

    flags = header.get("phases", False), header.get("mask", False)
    if not all(isinstance(flag, bool) for flag in flags):
        raise InputError(
            '"phases" and "mask" must be true or false; their values go in the payload.'
        )
    lengths = [count * n for n in (-(-size // 4), 4 * size * flags[0], -(-size // 8) * flags[1])]
    if len(payload) != sum(lengths):
        raise InputError(
            f"the payload has {len(payload):,} bytes, but the header calls for {sum(lengths):,}: "
            "{:,} of signs, {:,} of phases and {:,} of masks.".format(*lengths)
        )
    middle = lengths[0] + lengths[1]
    sections = [payload[: lengths[0]], payload[lengths[0] : middle], payload[middle:]]
    return Request(header["num_rx"], training, settings, noise_stds, sections)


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
    build = _cached_training if plain and values[1] <= _LARGEST_CACHED_TRAINING else Training
    return build(values[0], values[1], values[2], values[3], tuple(partial))


_cached_training = functools.lru_cache(32)(Training)


def encode_reply(request_id: Any, results: Sequence[Estimate]) -> bytes:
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
    header = {
        "id": request_id,
        "status": OK,
        "shape": results[0].channel.shape,
        "results": described,
    }
    return pack(header, *(np.asarray(result.channel, "<c16").tobytes() for result in results))


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and abs(value) < 1e308 else None


def encode_refusal(request_id: Any, status: str, message: str) -> bytes:
    return pack({"id": request_id, "status": status, "error": message[:2000]})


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
