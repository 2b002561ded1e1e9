"""Samples that any tool captured: SigMF of every complex type, and raw interleaved I/Q."""

import json
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import MAX_ANTENNAS, check_version, real_number, whole_number
from hil_receiver.errors import InputError
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.recording.sigmf_files import DAMAGE, SigmfFiles
from hil_receiver.recording.sign_recording import FORMAT_VERSION

_log = logging.getLogger(__name__)
_CHUNK_BYTES = 2**20
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_(le|be))?")
_ENDINGS = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64"), "cf32"),
    **dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16"),
    **dict.fromkeys((".ci8", ".cs8"), "ci8"),
    ".cu8": "cu8",
}

_Span = tuple[int, int]  # byte offsets


@dataclass(frozen=True)
class SampleFile:
    """`stretches` are recorded without a break; each is a list of byte ranges.

    `run` is set for a file from --record-samples, where each stretch is one frame's capture.
    """

    path: Path
    open_data: Callable[[], AbstractContextManager[IO[bytes]]]
    component: np.dtype[Any]
    channels: int
    stretches: list[list[_Span]]
    sample_rate_hz: float | None = None
    run: RunInfo | None = None

    def streams(self) -> Iterator[Iterator[ComplexArray]]:
        """Yield each stretch as chunks of complex samples, [channels, n]."""
        with self.open_data() as data:
            for spans in self.stretches:
                yield self._chunks(data, spans)

    def _chunks(self, data: IO[bytes], spans: list[_Span]) -> Iterator[ComplexArray]:
        width = 2 * self.component.itemsize * self.channels
        step = max(1, _CHUNK_BYTES // width) * width
        for start, end in spans:
            for at in range(start, end, step):
                try:
                    data.seek(at)
                    raw = data.read(min(step, end - at))
                except DAMAGE:
                    raw = b""
                if len(raw) >= width:
                    yield self._decode(raw[: len(raw) - len(raw) % width])
                if len(raw) < min(step, end - at) or len(raw) % width:
                    _log.warning("%s is cut short or damaged; using what is whole.", self.path)
                    return

    def _decode(self, raw: bytes) -> ComplexArray:
        with np.errstate(invalid="ignore", over="ignore"):
            parts = np.frombuffer(raw, self.component).astype(float)
            if self.component.kind == "u":
                parts -= np.iinfo(self.component).max / 2
            parts[~(np.abs(parts) < 1e15)] = 0  # NaN, infinity, or bytes of another type
        return parts.astype(np.float32).view(np.complex64).reshape(-1, self.channels).T


def open_raw(path: Path, datatype: str | None, channels: int) -> SampleFile:
    """Open interleaved I/Q. Without `datatype`, go by the ending and then by the content."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            file.seek(size // 16 * 8)  # the middle: captures often begin with silence
            middle = file.read(2**16)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    datatype = datatype or _ENDINGS.get(path.suffix.lower())
    if datatype is None:
        datatype = _guess_datatype(middle)
        _log.warning("reading %s as %s. If that is wrong, pass --format.", path.name, datatype)
    return SampleFile(path, lambda: path.open("rb"), _component(datatype), channels, [[(0, size)]])


def _guess_datatype(sample: bytes) -> str:
    """Read as floats, integer samples have wild exponents, and real floats do not."""
    values = np.abs(np.frombuffer(sample[: len(sample) // 4 * 4], "<f4"))
    with np.errstate(invalid="ignore"):
        tame = (values == 0) | ((values > 1e-12) & (values < 1e6))
    return "cf32" if tame.sum() >= 0.95 * tame.size else "ci16"


def open_sigmf(files: SigmfFiles) -> SampleFile:
    try:
        meta = json.loads(files.meta_text())
        described, captures = dict(meta["global"]), [dict(c) for c in meta.get("captures") or ()]
        component = _component(described["core:datatype"])
        channels = _count(described, "core:num_channels", 1, MAX_ANTENNAS, low=1)
        rate = described.get("core:sample_rate")
        rate = real_number("core:sample_rate", rate, 1, 1e12) if rate else None
        size, open_data = files.data(described.get("core:dataset"))
        end = size - _count(described, "core:trailing_bytes", 0, size)
        origin = _count(described, "core:offset", 0, 2**63)
        stretches = _stretches(captures, 2 * component.itemsize * channels, origin, end, files.path)
    except InputError as error:
        named = str(files.path) in str(error)
        raise InputError(str(error) if named else f"{files.path}: {error}") from None
    except (ValueError, KeyError, TypeError, RecursionError, *DAMAGE) as error:
        raise InputError(
            f"{files.path} has damaged SigMF metadata ({type(error).__name__}: {error!s:.100}).\n"
            "Restore it from a copy."
        ) from None
    if "hil:format_version" in described:  # which `recorded_run` has failed to read
        raise InputError(f"{files.path} is not strict JSON. Save it as UTF-8, without NaN.")
    run = None
    if "hil:samples_version" in described:
        check_version(described["hil:samples_version"], FORMAT_VERSION, files.path)
        run, stretches = RunInfo.from_json(described.get("hil:run"), files.path), stretches[1:]
    return SampleFile(files.path, open_data, component, channels, stretches, rate, run)


def _count(fields: dict[str, Any], key: str, default: int, high: int, low: int = 0) -> int:
    value = fields.get(key, default)
    whole = isinstance(value, float) and value.is_integer()  # MATLAB writes 2.0
    return whole_number(key, int(value) if whole else value, low, high)


def _stretches(
    captures: list[dict[str, Any]], width: int, origin: int, end: int, path: Path
) -> list[list[_Span]]:
    """Leave out each segment's header, and break wherever the metadata show lost time."""
    starts = [_count(capture, "core:sample_start", 0, 2**63) for capture in captures]
    if starts and starts[0] >= origin:  # indices count from core:offset, but not in every writer
        starts = [start - origin for start in starts]
    stretches: list[list[_Span]] = [[]]
    at, headers, lost = 0, 0, None
    for capture, start in zip(captures, starts, strict=True):
        boundary = headers + start * width
        if not at <= boundary <= end:
            _log.warning("%s has segments outside its data; using what is there.", path)
            break
        stretches[-1].append((at, boundary))
        before, lost = lost, _count(capture, "core:global_index", start, 2**64) - start
        if "hil:frame" in capture or before not in (None, lost):
            stretches.append([])
        header = _count(capture, "core:header_bytes", 0, end)
        at, headers = boundary + header, headers + header
    stretches[-1].append((at, end))
    return stretches


def _component(datatype: Any) -> np.dtype[Any]:
    match = _DATATYPE.fullmatch(str(datatype).strip().lower())
    if match is None:
        raise InputError(
            f"unknown sample type {datatype!r:.40}. Use a SigMF name such as cf32, ci16 or ci16_be."
        )
    if match[1] == "r":
        raise InputError(f"its samples are real ({datatype}). Record complex I/Q.")
    order = ">" if match[3] == "be" else "<"
    return np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}")
