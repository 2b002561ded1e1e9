"""Opens samples that any tool captured. The content tells the container, not the name."""

import bz2
import contextlib
import functools
import gzip
import itertools
import logging
import lzma
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hil_receiver.readers.array_files import START_BYTES, binary_reader, unsupported_kind
from hil_receiver.recording.array_samples import open_array_samples
from hil_receiver.recording.raw_samples import (
    CHUNK_BYTES,
    Chunks,
    SampleFile,
    choose_component,
    decode,
    probe,
    read_spans,
    warn_cut_short,
)
from hil_receiver.recording.sample_types import component_named, name_of
from hil_receiver.recording.sigmf_files import DAMAGE, DATA, META, find_sigmf, is_tar
from hil_receiver.recording.sigmf_samples import open_sigmf
from hil_receiver.recording.wav_samples import is_wav, open_wav
from hil_receiver.support.errors import InputError
from hil_receiver.support.text import looks_like_text

_log = logging.getLogger(__name__)
_COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh9": bz2.open,
}
_GUESS_BYTES, _MOST_SILENCE_BYTES = 2**15, 2**26


def open_samples(
    path: str | os.PathLike[str], datatype: str | None = None, *, variable: str | None = None
) -> SampleFile:
    """Open SigMF, WAV, an array in .mat, .bb, .npy, HDF5 or text, or raw interleaved I/Q.

    path      may be compressed, or a pipe; "-" is standard input
    datatype  of raw or SigMF samples, such as "cf32", "sc16" or "cu8"
    variable  which array, where a file holds several
    """
    path = Path(path)
    if datatype is not None:
        component_named(datatype)
    try:
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("- reads a pipe, and there is none. Name a file, or pipe one in.")
            pieces = _arriving(lambda: contextlib.nullcontext(sys.stdin.buffer), path)
            return _open_stream(Path("standard input"), pieces, datatype, variable)
        if path.exists() and not path.is_file() and not path.is_dir():
            return _open_stream(path, _arriving(lambda: path.open("rb"), path), datatype, variable)
        return _open_file(path, datatype, variable)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from None


def _open_file(path: Path, datatype: str | None, variable: str | None) -> SampleFile:
    alone = path.suffix == DATA and datatype is not None and not path.with_suffix(META).exists()
    files = None if alone else find_sigmf(path)
    if files is not None:
        _warn_unused("--variable", variable, path)
        return open_sigmf(files, datatype)
    with path.open("rb") as file:
        start, whole = file.read(START_BYTES), (0, path.stat().st_size)
        sample = probe(file, whole)
    for mark, opener in _COMPRESSED.items():
        if start.startswith(mark):
            pieces = _arriving(functools.partial(opener, path), path)
            if (start := next(pieces, b"")).startswith(tuple(_COMPRESSED)):
                raise InputError(f"{path} is compressed twice. Unpack it.")
            pieces = itertools.chain([start], pieces)
            return replace(
                _open_stream(path.with_suffix(""), pieces, datatype, variable), path=path
            )
    if is_wav(start):
        _warn_unused("--format", datatype, path)
        _warn_unused("--variable", variable, path)
        return open_wav(path)
    if _holds_arrays(path, start):
        _warn_unused("--format", datatype, path)
        return open_array_samples(path, variable)
    _check_raw(path, start, datatype, variable)
    component = choose_component(path, datatype, sample)

    def streams(chains: int) -> Iterator[Chunks]:
        with path.open("rb") as data:
            yield decode(read_spans(data, [whole], path), component, chains, path)

    return SampleFile(path, f"raw {name_of(component)}", streams)


def _open_stream(
    path: Path, pieces: Iterator[bytes], datatype: str | None, variable: str | None
) -> SampleFile:
    """Raw samples are decoded as they come. A container needs seeking, so it is stored first."""
    head = bytearray()
    for piece in pieces:
        head += piece
        heard = len(head) - head.count(0) if datatype is None else _GUESS_BYTES
        if len(head) >= START_BYTES and (heard >= _GUESS_BYTES or len(head) > _MOST_SILENCE_BYTES):
            break
    start, everything = bytes(head[:START_BYTES]), itertools.chain([bytes(head)], pieces)
    packed = is_tar(start) or start.startswith(tuple(_COMPRESSED))
    if packed or is_wav(start) or _holds_arrays(path, start):
        return _spooled(path, everything, datatype, variable)
    _check_raw(path, start, datatype, variable)
    component = choose_component(path, datatype, bytes(head))

    def streams(chains: int) -> Iterator[Chunks]:
        yield decode(everything, component, chains, path)

    return SampleFile(path, f"raw {name_of(component)}", streams)


def _spooled(
    path: Path, pieces: Iterator[bytes], datatype: str | None, variable: str | None
) -> SampleFile:
    folder = tempfile.TemporaryDirectory(prefix="hil-", ignore_cleanup_errors=True)
    with contextlib.ExitStack() as on_failure:
        copy = Path(on_failure.enter_context(folder)) / path.name
        with copy.open("wb") as file:
            file.writelines(pieces)
        samples = _open_file(copy, datatype, variable)
        on_failure.pop_all()

    def streams(chains: int) -> Iterator[Chunks]:
        with folder:
            yield from samples.streams(chains)

    return replace(samples, path=path, streams=streams)


def _arriving(opener: Callable[[], Any], path: Path) -> Iterator[bytes]:
    """Yield bytes as soon as they are there, without waiting for a whole chunk."""
    with opener() as file:
        try:
            while piece := file.read1(CHUNK_BYTES):
                yield piece
        except DAMAGE:
            warn_cut_short(path)


def _holds_arrays(path: Path, start: bytes) -> bool:
    """Unsigned bytes can pass for text, but hardly for text that is mostly numbers."""
    plain = start.replace(b"\0", b"")
    figures = len(re.findall(rb"[-+\d.,;\s()\[\]ij]", plain))
    is_table = looks_like_text(start) and figures > 0.6 * len(plain) and b"0" in plain
    return is_table or binary_reader(path, start) is not None


def _check_raw(path: Path, start: bytes, datatype: str | None, variable: str | None) -> None:
    if not start:
        raise InputError(f"{path} is empty. Record or copy it again.")
    if datatype is None and (kind := unsupported_kind(start)):
        raise InputError(
            f"{path} is {kind}, which is unsupported. Give SigMF, WAV, .mat, .npy or raw I/Q."
        )
    _warn_unused("--variable", variable, path)


def _warn_unused(flag: str, value: str | None, path: Path) -> None:
    if value is not None:
        _log.warning("%s has no effect on %s, given what it holds.", flag, path.name)
