"""Requests for estimates: written by a client, then checked and read by a service."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hil_receiver.adc import MAX_BITS, ONE_BIT, Adc
from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import NOISE_STD_RANGE, Observation
from hil_receiver.service.wire import pack, parse_header, to_json
from hil_receiver.support.checks import MAX_PILOTS, check_size, real_number, whole_number
from hil_receiver.support.errors import InputError, unknown_name
from hil_receiver.training import CUSTOM, Training

MAX_HEADER_BYTES = {1: 2**16, 2: 2**19, 3: 2**19}
MAX_MEMORY_BYTES = 2**24  # of a track
MAX_FRAMES = 256
MAX_MEASUREMENTS = 2**22  # in one request, over all its frames
MAX_WORK = 2**30  # measurements × passes

_SINCE_VERSION = {
    **dict.fromkeys(("bits", "step", "rx_array", "tx_array", "track"), 2),
    **dict.fromkeys(("thresholds", "antenna_noise"), 3),
}
_THRESHOLDS = (None, "antenna", "sample")  # by the number of their axes
_REQUEST_KEYS = (
    *("op", "num_rx", "training", "settings", "noise_std", "phases", "mask"),
    *_SINCE_VERSION,
)
_TRAINING_KEYS = ("kind", "num_tx", "num_pilots", "num_taps", "root", "partial_columns")
_OWN_KEYS = (*_TRAINING_KEYS[:4], "block_length")
# A bench sends one header over and over, and parsing it costs more than the rest of a request.
_CACHED_HEADERS, _CACHED_ARRAYS, _CACHED_PILOTS = 16, 8, 2
# The four complex samples in each byte: bit 2k is I and bit 2k + 1 is Q of sample k, 1 for +.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_SAMPLES = (2 * _BITS.astype(np.float32) - 1).view(np.complex64)


class Form(NamedTuple):
    """All but the values of a frame. Frames that agree in this can share a request."""

    num_rx: int
    training: Training
    phases: bool
    mask: bool
    bits: int
    rx_array: AntennaArray | None  # None for the paper's
    tx_array: AntennaArray | None
    thresholds: str | None
    antenna_noise: bool

    @classmethod
    def of(cls, seen: Observation) -> Self:
        rx, tx = (None if array.is_default else array for array in (seen.rx_array, seen.tx_array))
        has = seen.phases is not None, seen.mask is not None
        thresholds = None if seen.thresholds is None else _THRESHOLDS[seen.thresholds.ndim]
        chains = thresholds, seen.antenna_noise_std is not None
        return cls(len(seen.levels), seen.training, *has, seen.adc.bits, rx, tx, *chains)


class TrackStep(NamedTuple):
    """When a tracked frame was taken, and the memory that came back with the one before it."""

    time: float
    memory: bytes | None


def version_for(seen: Observation, settings: Settings, track: TrackStep | None = None) -> int:
    """Return the oldest version that can carry this frame."""
    if seen.thresholds is not None or seen.antenna_noise_std is not None:
        return 3
    return 1 if seen.is_basic and not settings.options and track is None else 2


def measurements(num_rx: int, width: int, num_pilots: int) -> int:
    """Return a frame's size as the limits count it: in whole blocks of at least 16 pilots."""
    return num_rx * max(width, 16) * -(-num_pilots // width)


def passes(iterations: int, width: int, own_pilots: bool) -> int:
    """Return the cost of a measurement. Own pilots have no FFT, so wide ones count many times."""
    return iterations * (-(-width // 64) if own_pilots else 1)


def check_work(count: int, cost: int) -> None:
    """Refuse a request of `count` measurements that would hold a worker too long."""
    if count > MAX_MEASUREMENTS or count * cost > MAX_WORK:
        raise InputError(
            f"{count:,} measurements at {cost:,} passes each is past the service's limits of "
            f"{MAX_MEASUREMENTS:,} measurements and {MAX_WORK:,} for their product. Send fewer "
            "frames, pilots or iterations, or call estimate() in your own process."
        )


class _OwnPilots(NamedTuple):
    """A training whose matrix is still in the payload."""

    num_tx: int
    num_pilots: int
    num_taps: int
    block_length: int | None


@dataclass(frozen=True)
class RequestHeader:
    """The header of an estimate request, with one noise level and one converter for each frame.

    track  the time, and the bytes of memory that end the payload
    """

    version: int
    num_rx: int
    training: Training | _OwnPilots
    settings: Settings
    noise_stds: tuple[float | None, ...]
    adcs: tuple[Adc, ...]
    phases: bool
    mask: bool
    rx_array: AntennaArray | None
    tx_array: AntennaArray | None
    track: tuple[float, int] | None
    thresholds: str | None
    antenna_noise: bool

    @property
    def width(self) -> int:
        return self.training.num_tx * self.training.num_taps

    @functools.cached_property
    def measurements(self) -> int:
        return len(self.adcs) * measurements(self.num_rx, self.width, self.training.num_pilots)

    @functools.cached_property
    def passes(self) -> int:
        own = isinstance(self.training, _OwnPilots)
        return passes(self.settings.max_iterations, self.width, own)

    @functools.cached_property
    def _lengths(self) -> dict[str, int]:
        """The bytes in each section of the payload."""
        training, count, one_bit = self.training, len(self.adcs), self.adcs[0].bits == 1
        size = self.num_rx * training.num_pilots
        thresholds = {None: 0, "antenna": self.num_rx, "sample": size}[self.thresholds]
        return {
            "signs" if one_bit else "levels": count * (-(-size // 4) if one_bit else 2 * size),
            "phases": count * 4 * size * self.phases,
            "masks": count * -(-size // 8) * self.mask,
            "thresholds": count * 8 * thresholds,
            "antenna noise": count * 4 * self.num_rx * self.antenna_noise,
            "pilots": 16 * training.num_tx * training.num_pilots * isinstance(training, _OwnPilots),
            "memory": self.track[1] if self.track else 0,
        }

    def check_payload(self, payload: memoryview) -> None:
        if len(payload) != sum(self._lengths.values()):
            parts = ", ".join(f"{size:,} of {name}" for name, size in self._lengths.items() if size)
            raise InputError(
                f"the payload has {len(payload):,} bytes, but the header calls for "
                f"{sum(self._lengths.values()):,}: {parts}."
            )

    def _sections(self, payload: memoryview) -> dict[str, NDArray[np.uint8]]:
        """Return the bytes of each section that the payload has."""
        self.check_payload(payload)
        data, ends = np.frombuffer(payload, np.uint8), itertools.accumulate(self._lengths.values())
        parts = zip(self._lengths.items(), ends, strict=True)
        return {name: data[end - size : end] for (name, size), end in parts if size}

    def observations(self, payload: memoryview) -> list[Observation]:
        sections = self._sections(payload)
        count, shape = len(self.adcs), (self.num_rx, self.training.num_pilots)
        size, training = shape[0] * shape[1], self.training
        if isinstance(training, _OwnPilots):
            training = _own_training(training, sections["pilots"].tobytes())
        if "signs" in sections:
            values = _SAMPLES.take(sections["signs"], axis=0)
        else:
            values = sections["levels"].view(np.int8).astype(np.float32).view(np.complex64)
        levels = [frame[:size].reshape(shape) for frame in values.reshape(count, -1)]
        arrays: dict[str, Any] = {"rx_array": self.rx_array, "tx_array": self.tx_array}
        if sections.keys() <= {"signs", "pilots", "memory"}:  # any bits are valid signs
            frames = zip(levels, self.noise_stds, strict=True)
            return [Observation.trusted(signs, training, x, **arrays) for signs, x in frames]
        each: dict[str, Any] = {"signs": levels, "noise_std": self.noise_stds, "adc": self.adcs}
        if self.phases:
            each["phases"] = sections["phases"].view("<f4").reshape(count, *shape)
        if self.mask:
            packed = sections["masks"].reshape(count, -1)
            bits = np.unpackbits(packed, axis=1, count=size, bitorder="little")
            each["mask"] = bits.reshape(count, *shape)
        if self.thresholds:
            axes = shape[: _THRESHOLDS.index(self.thresholds)]
            each["thresholds"] = sections["thresholds"].view("<c8").reshape(count, *axes)
        if self.antenna_noise:
            each["noise_std"] = sections["antenna noise"].view("<f4").reshape(count, -1)
        return [
            Observation(training=training, **arrays, **{name: x[k] for name, x in each.items()})
            for k in range(count)
        ]

    def memory(self, payload: memoryview) -> bytes | None:
        return bytes(payload[len(payload) - self._lengths["memory"] :]) or None


def encode_request(
    request_id: int,
    frames: Sequence[Observation],
    settings: Settings,
    track: TrackStep | None = None,
) -> bytes:
    """The frames must agree in their `Form`. A tracked frame goes alone."""
    form = Form.of(frames[0])
    varying: dict[str, Any] = {"noise_std": [frame.noise_std for frame in frames]}
    if form.bits == 1:
        payload = [_packed(frame.levels.view(np.float32) > 0) for frame in frames]
    else:
        payload = [frame.levels.view(np.float32).astype(np.int8).tobytes() for frame in frames]
        varying["step"] = [frame.adc.step for frame in frames]
    payload += [f.phases.astype("<f4").tobytes() for f in frames if f.phases is not None]
    payload += [_packed(frame.mask) for frame in frames if frame.mask is not None]
    payload += [f.thresholds.astype("<c8").tobytes() for f in frames if f.thresholds is not None]
    if form.antenna_noise:
        payload.append(np.array([f.antenna_noise_std for f in frames], "<f4").tobytes())
    if form.training.kind == CUSTOM:
        payload.append(form.training.pilots.astype("<c16").tobytes())
    if track is not None:
        payload.append(track.memory or b"")
        varying["track"] = {"time": track.time, "memory": len(payload[-1])}
    header = b"%b,%b" % (_fixed_header(form, settings)[:-1], to_json(varying).encode()[1:])
    return pack(request_id, header, *payload, version=version_for(frames[0], settings, track))


@functools.lru_cache(_CACHED_HEADERS)
def _fixed_header(form: Form, settings: Settings) -> bytes:
    training = form.training.to_json()
    training.pop("pilots", None)
    header = {
        "op": "estimate",
        "num_rx": form.num_rx,
        "training": training,
        "settings": settings.to_json(),
        "phases": form.phases,
        "mask": form.mask,
    }
    if form.bits > 1:
        header["bits"] = form.bits
    if form.thresholds:
        header["thresholds"] = form.thresholds
    if form.antenna_noise:
        header["antenna_noise"] = True
    for name, array in (("rx_array", form.rx_array), ("tx_array", form.tx_array)):
        if array is not None:
            header[name] = array.to_json()
    return to_json(header).encode()


def _packed(bits: Any) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()


@functools.lru_cache(_CACHED_HEADERS)
def decode_request(text: bytes, version: int = 1) -> RequestHeader | None:
    """Check a request's header; None asks for the status. Nothing of its size is allocated."""
    if len(text) > MAX_HEADER_BYTES[version]:
        raise InputError(
            f"the header has {len(text):,} bytes; the limit is {MAX_HEADER_BYTES[version]:,}."
        )
    header = parse_header(text)
    if header.get("op") == "status":
        return None
    if header.get("op") != "estimate":
        raise InputError('"op" must be "estimate" or "status".')
    _check_keys("the header", header, _REQUEST_KEYS, required=("num_rx", "training"))
    training, num_rx = _training(header["training"]), header["num_rx"]
    check_size(num_rx, training.num_tx, training.num_pilots, training.num_taps)
    settings = Settings.from_json(header.get("settings", {}))
    listed = _as_list(header.get("noise_std"))
    whole_number("the number of frames, one for each noise_std,", len(listed), 1, MAX_FRAMES)
    noise_stds = [x if x is None else real_number("noise_std", x, *NOISE_STD_RANGE) for x in listed]
    _refuse_newer(header, training, settings, version)
    request = RequestHeader(
        version,
        num_rx,
        training,
        settings,
        tuple(noise_stds),
        _adcs(header, len(listed)),
        _flag(header, "phases"),
        _flag(header, "mask"),
        _array(header.get("rx_array"), num_rx),
        _array(header.get("tx_array"), training.num_tx),
        _track(header.get("track"), len(listed)),
        _thresholds(header.get("thresholds")),
        _flag(header, "antenna_noise"),
    )
    check_work(request.measurements, request.passes)
    return request


def _refuse_newer(
    header: dict[str, Any], training: Training | _OwnPilots, settings: Settings, version: int
) -> None:
    """What this service takes in a version, every service that speaks that version does."""
    used = {
        "num_taps": "num_taps" in header["training"],
        CUSTOM: isinstance(training, _OwnPilots),
        "options": bool(settings.options),
    }
    needs = {key: since for key, since in _SINCE_VERSION.items() if key in header}
    needs |= {name: 2 for name in used if used[name]}
    if needs and (since := max(needs.values())) > version:
        name = max(needs, key=needs.__getitem__)
        raise InputError(
            f'"{name}" needs protocol version {since}. Put {since} in the fourth byte.'
        )


def _flag(header: dict[str, Any], key: str) -> bool:
    value = header.get(key, False)
    if not isinstance(value, bool):
        raise InputError(f'"{key}" is true or false; its values go in the payload.')
    return value


def _thresholds(each: Any) -> str | None:
    if each not in _THRESHOLDS:
        raise InputError('"thresholds" is "antenna" or "sample"; their values go in the payload.')
    return each


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]  # MATLAB writes [x] as x


def _check_keys(what: str, fields: Any, known: Sequence[str], required: Sequence[str]) -> None:
    if not isinstance(fields, dict) or not all(key in fields for key in required):
        raise InputError(f"{what} must be a JSON object with {' and '.join(required)}.")
    for key in fields:
        if key not in known:
            raise unknown_name(f"key in {what},", key[:80], known)


def _training(fields: Any) -> Training | _OwnPilots:
    own = isinstance(fields, dict) and fields.get("kind") == CUSTOM
    _check_keys("training", fields, _OWN_KEYS if own else _TRAINING_KEYS, _TRAINING_KEYS[:3])
    counts = fields["num_tx"], fields["num_pilots"], fields.get("num_taps", 1)
    if own:
        check_size(1, *counts)
        length = fields.get("block_length")
        if length is not None:
            whole_number("block_length", length, 1, MAX_PILOTS)
        return _OwnPilots(*counts, length)
    kind, root = fields["kind"], fields.get("root", 1)
    partial = _as_list(fields.get("partial_columns", []))
    plain = isinstance(kind, str) and all(type(x) is int for x in [*counts, root, *partial])
    build = _cached_training if plain else Training  # which says what is wrong
    return build(kind, counts[0], counts[1], root, tuple(partial), counts[2])


# A training or an array keeps what was worked out from it, so the same one should come back.
_cached_training = functools.lru_cache(_CACHED_HEADERS)(Training)


@functools.lru_cache(_CACHED_PILOTS)
def _own_training(shape: _OwnPilots, values: bytes) -> Training:
    pilots = np.frombuffer(values, "<c16").reshape(shape.num_tx, shape.num_pilots)
    return Training.from_pilots(pilots, shape.num_taps, shape.block_length)


@functools.lru_cache(_CACHED_ARRAYS)
def _cached_array(array: AntennaArray) -> AntennaArray:
    return array


def _array(fields: Any, size: int) -> AntennaArray | None:
    if fields is None:
        return None
    return _cached_array(AntennaArray.parse(AntennaArray.from_json(fields), size))


def _adcs(header: dict[str, Any], count: int) -> tuple[Adc, ...]:
    bits = whole_number("bits", header.get("bits", 1), 1, MAX_BITS)
    if bits == 1:
        return (ONE_BIT,) * count
    steps = _as_list(header.get("step", []))
    if len(steps) not in (1, count):
        raise InputError(f'{bits} bits need a "step": one number, or one for each noise_std.')
    return tuple(Adc(bits, step) for step in steps) * (count // len(steps))


def _track(fields: Any, count: int) -> tuple[float, int] | None:
    if fields is None:
        return None
    _check_keys("track", fields, ("time", "memory"), required=("time",))
    if count > 1:
        raise InputError("a tracked request holds one frame, since the next needs its memory.")
    size = whole_number("the memory's bytes", fields.get("memory", 0), 0, MAX_MEMORY_BYTES)
    return real_number("a track's time", fields["time"]), size
