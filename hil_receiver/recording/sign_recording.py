"""Recordings of sign bits, version 1: one SigMF capture segment a frame. See docs/files.md."""

import base64
import json
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import ijson
import numpy as np
from numpy.typing import NDArray

from hil_receiver.checks import check_version
from hil_receiver.errors import InputError
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.observation import Observation
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.pipeline.outcome import link_record
from hil_receiver.recording.run_folder import SAMPLES, SIGNS
from hil_receiver.recording.sigmf_files import DAMAGE, SigmfFiles
from hil_receiver.recording.sigmf_writer import SigmfWriter

_log = logging.getLogger(__name__)
FORMAT_VERSION = 1
_PER_MEASUREMENT = {"phases": "<f4", "mask": "?"}
_PER_CHANNEL = {"truth": "<c16", "reference": "<c16", "correction": "<c16"}
_MOST_WARNINGS = 5


class Recorder:
    """Writes a run's signs to `folder`, and the 12-bit samples too if frames carry them."""

    def __init__(self, folder: Path, info: RunInfo) -> None:
        self._folder, self._info = folder, info
        self._samples: SigmfWriter | None = None
        fields = {
            "core:description": "One-bit pilot measurements: a channel for each receive antenna.",
            "hil:format_version": FORMAT_VERSION,
            "hil:run": info.to_json(),
        }
        self._signs = SigmfWriter(folder / SIGNS, "ci8", info.num_rx, fields)

    def append(self, frame: Frame) -> None:
        seen = frame.observation
        signs = np.empty((self._info.num_rx, 0), np.complex64) if seen is None else seen.signs
        fields = {
            "hil:frame": frame.index,
            "hil:link": link_record(frame.link),
            "hil:noise_std": None if seen is None else seen.noise_std,
        }
        for owner, dtypes in ((seen, _PER_MEASUREMENT), (frame, _PER_CHANNEL)):
            for name, dtype in dtypes.items():
                if (array := getattr(owner, name, None)) is not None:
                    fields[f"hil:{name}"] = base64.b64encode(array.astype(dtype).tobytes()).decode()
        fields["hil:crc32"] = _checksum(signs, fields)
        if frame.samples is not None:
            self._append_samples(frame.index, frame.samples)
        self._signs.append(signs, fields)

    def _append_samples(self, index: int, samples: NDArray[Any]) -> None:
        radio = self._info.bench.get("radio") or {}
        if self._samples is None:
            fields = {
                "core:description": "Whole captures before the comparator, in ADC counts.",
                "hil:samples_version": FORMAT_VERSION,
                "hil:run": self._info.to_json(),
            }
            if radio.get("sample_rate_hz"):
                fields["core:sample_rate"] = radio["sample_rate_hz"]
            self._samples = SigmfWriter(self._folder / SAMPLES, "ci16_le", len(samples), fields)
        tuned = {"core:frequency": radio["carrier_hz"]} if radio.get("carrier_hz") else {}
        self._samples.append(samples, {**tuned, "hil:frame": index})

    def close(self) -> None:
        self._signs.close()
        if self._samples is not None:
            self._samples.close()


def _checksum(signs: NDArray[Any], fields: dict[str, Any]) -> int:
    """Cover what an estimate or its NMSE depends on."""
    noise_std = fields["hil:noise_std"]
    arrays = [fields.get(f"hil:{name}") for name in (*_PER_MEASUREMENT, *_PER_CHANNEL)]
    covered = json.dumps([None if noise_std is None else float(noise_std), *arrays]).encode()
    return zlib.crc32(covered, zlib.crc32(signs.astype("<c8").tobytes()))


def recorded_run(files: SigmfFiles) -> RunInfo | None:
    """Return the run that a recording of signs describes, or None for anybody else's SigMF."""
    try:
        described = next(files.items("global"), None)
    except (ijson.JSONError, UnicodeError, *DAMAGE):
        return None  # the reader of foreign files names the fault
    if not isinstance(described, dict) or "hil:format_version" not in described:
        return None
    check_version(described["hil:format_version"], FORMAT_VERSION, files.path)
    info = RunInfo.from_json(described.get("hil:run"), files.path)
    layout = described.get("core:datatype"), described.get("core:num_channels")
    if layout != ("ci8", info.num_rx):
        raise InputError(
            f"{files.path} declares {layout[1]!r:.30} channels of {layout[0]!r:.30}, but its "
            f"run has {info.num_rx} of 'ci8'. Restore it from a copy."
        )
    return info


def recorded_frames(files: SigmfFiles, info: RunInfo) -> Iterator[Frame]:
    """Yield every whole frame, and warn of each one that is not."""
    size, open_data = files.data()
    sample_bytes, count, damaged = 2 * info.num_rx, 0, 0
    frame_bytes = sample_bytes * info.training.num_pilots
    try:
        with open_data() as data:
            end = 0
            for segment in files.items("captures.item"):
                try:
                    frame = _frame(segment, info, data)
                except (KeyError, TypeError, ValueError, OverflowError):
                    damaged += 1
                    if damaged <= _MOST_WARNINGS:
                        _log.warning("%s: segment %d is damaged; skipped.", files.path, count)
                else:
                    yield frame
                count, end = count + 1, data.tell()
            if size - end >= frame_bytes:
                _log.warning("%s ends with samples that no segment describes; skipped.", files.path)
    except (ijson.JSONError, UnicodeError, *DAMAGE):
        _log.warning("%s is cut short or damaged after %d frames.", files.path, count)
    if damaged > _MOST_WARNINGS:
        _log.warning("%s: %d of %d frames are damaged.", files.path, damaged, count)
    if count == damaged:
        raise InputError(f"{files.path} holds no whole frame. Restore it from a copy.")


def _frame(segment: dict[str, Any], info: RunInfo, data: IO[bytes]) -> Frame:
    stored = segment["hil:link"]
    lists: dict[str, Any] = {
        name: tuple(map(str, stored[name])) for name in ("multibit_steps", "warnings")
    }
    numbers: dict[str, Any] = {k: v for k, v in stored.items() if isinstance(v, int | float)}
    link = LinkStatus(**numbers, **lists)
    pilots = info.training.num_pilots if link.locked else 0
    data.seek(max(0, int(segment["core:sample_start"])) * 2 * info.num_rx)
    raw = data.read(2 * info.num_rx * pilots)
    if len(raw) < 2 * info.num_rx * pilots:
        raise EOFError
    parts = np.frombuffer(raw, np.int8).astype(np.float32)
    signs = parts.view(np.complex64).reshape(pilots, info.num_rx).T
    if segment["hil:crc32"] != _checksum(signs, segment):
        raise ValueError("wrong checksum")

    def arrays(dtypes: dict[str, str], shape: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: np.frombuffer(base64.b64decode(segment[f"hil:{name}"]), dtype).reshape(shape)
            for name, dtype in dtypes.items()
            if f"hil:{name}" in segment
        }

    seen = None
    if link.locked:
        extras = arrays(_PER_MEASUREMENT, signs.shape)
        seen = Observation(signs, info.training, segment["hil:noise_std"], **extras)
    return Frame(int(segment["hil:frame"]), seen, link, **arrays(_PER_CHANNEL, info.shape))
