"""Writes the transmit waveform for another tool to play."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hil_receiver.recording.durable import replacing
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError

_FLOAT_ENDINGS = (".cf32", ".fc32", ".cfile")
_INTEGER_ENDINGS = (".ci16", ".sc16", ".cs16")
_SIGMF_ENDINGS = (".sigmf-meta", ".sigmf-data")


def export_waveform(
    path: Path, frames: Iterable[ComplexArray], sample_rate_hz: float, description: str
) -> list[Path]:
    """Write frames [chains, samples] back to back, little-endian, with the chains interleaved.

    The ending chooses the format. Return the files that were written.
    """
    ending = path.suffix.lower()
    if ending not in _FLOAT_ENDINGS + _INTEGER_ENDINGS + _SIGMF_ENDINGS:
        raise InputError(
            f"cannot tell a format from the name {path.name!r}. End it in .cf32 (GNU Radio), "
            ".ci16 (iio_writedev) or .sigmf-meta."
        )
    data = path.with_suffix(".sigmf-data") if ending in _SIGMF_ENDINGS else path
    chains = 1
    with replacing(data) as file:
        for frame in frames:
            chains, parts = len(frame), np.ascontiguousarray(frame.T, "<c8").view("<f4")
            if ending in _INTEGER_ENDINGS:
                parts = np.rint(parts * np.iinfo(np.int16).max).astype("<i2")
            file.write(parts.tobytes())
    if ending not in _SIGMF_ENDINGS:
        return [data]
    from sigmf import SigMFFile  # slow to import

    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": chains,
        "core:sample_rate": sample_rate_hz,
        "core:description": description,
        "core:recorder": "hil-receiver",
    }
    recording = SigMFFile(data_file=data, global_info=fields)
    recording.add_capture(0)
    meta = path.with_suffix(".sigmf-meta")
    with replacing(meta) as file:
        file.write(recording.dumps().encode() + b"\n")
    return [meta, data]
