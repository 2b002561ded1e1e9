"""I/Q in the channels of a WAV file, as SDR++, SDR#, SDRangel and GNU Radio record it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.recording.raw_samples import (
    CHUNK_BYTES,
    Chunks,
    SampleFile,
    decode,
    read_spans,
    warn_cut_short,
)
from hil_receiver.recording.sample_types import to_floats
from hil_receiver.support.errors import HilError, InputError

_PLAIN_TYPES = {"PCM_U8": "u1", "PCM_16": "<i2", "PCM_32": "<i4", "FLOAT": "<f4", "DOUBLE": "<f8"}


def is_wav(start: bytes) -> bool:
    """WAV, its 64-bit successors RF64 and Wave64, and FLAC."""
    riff = start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE"
    return riff or start.startswith((b"riff.\x91\xcf\x11", b"fLaC"))


def open_wav(path: Path) -> SampleFile:
    with _opened(path) as (sound, data_start):
        channels, rate_hz, subtype = sound.channels, sound.samplerate, sound.subtype
        # A recorder that is killed, or writes to a pipe, never fills in the length.
        unfinished = sound.frames == 0 and subtype in _PLAIN_TYPES
    if channels % 2:
        raise InputError(
            f"{path} has {channels} audio channel{'s' * (channels > 1)}, and I/Q needs two. "
            "Record the baseband, not the demodulated audio."
        )

    dtype = "int16" if subtype == "PCM_16" else "float32"  # NumPy converts integers faster

    def chunks() -> Chunks:
        if unfinished:
            with path.open("rb") as data:
                pieces = read_spans(data, [(data_start, path.stat().st_size)], path)
                yield from decode(pieces, np.dtype(_PLAIN_TYPES[subtype]), channels // 2, path)
            return
        with _opened(path) as (sound, _):
            try:
                while len(block := sound.read(CHUNK_BYTES // (4 * channels), dtype)):
                    yield to_floats(block).view(np.complex64).T
            except RuntimeError:
                warn_cut_short(path)

    description = f"WAV, {subtype.lower()}, at {rate_hz / 1e6:g} MS/s"
    return SampleFile(
        path, description, lambda _chains: iter([chunks()]), float(rate_hz), chains=channels // 2
    )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, int]]:
    """Yield the open sound, and the byte at which its samples start."""
    try:
        import soundfile
    except (ImportError, OSError) as error:
        raise HilError(
            f"a WAV file needs soundfile ({error}). Run: pip install soundfile"
        ) from None
    with path.open("rb", buffering=0) as file:
        try:
            sound = soundfile.SoundFile(file.fileno(), closefd=False)
        except RuntimeError as error:
            reason = str(error).rpartition(": ")[2].rstrip(".")
            raise InputError(
                f"{path} is a damaged or unsupported WAV file ({reason}). Copy it again."
            ) from None
        with sound:
            yield sound, file.tell()
