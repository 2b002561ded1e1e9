"""Describes a set of channels and saves it, a little at a time so that Ctrl-C is heard."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from threadpoolctl import threadpool_limits

from hil_receiver.readers.variables import MAX_ENTRIES
from hil_receiver.recording.durable import replacing
from hil_receiver.recording.matlab import FORMAT_VERSION, VERSION_VARIABLE, write_mat
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import InputError
from simulator.channels.source import Channels

PERCENTILES = (10, 50, 90)
_USUAL_COUNT = 200


@dataclass(frozen=True, eq=False)
class ChannelSurvey:
    """`figures` gives each figure's PERCENTILES. With taps, ranks are of the taps side by side."""

    title: str
    figures: dict[str, list[float]]


def choose_count(source: Channels, count: int | None) -> int:
    """Return `count`, checked; by default all of a file, or 200 draws."""
    most = source.count or MAX_ENTRIES // source[0].size
    usual = source.count or min(_USUAL_COUNT, most)
    return whole_number("--count", usual if count is None else count, 1, most)


def check_destination(path: Path, force: bool) -> None:
    if path.suffix not in (".npz", ".npy", ".mat"):
        raise InputError(f"--out must end in .npz, .npy or .mat, not {path.name!r}.")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Choose another name, or pass --force to replace it.")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} for --out. Make it first.")


def survey(source: Channels, count: int, advance: Callable[[], object]) -> ChannelSurvey:
    """Describe the first `count` channels. `advance` is called after each."""
    rows = []
    with threadpool_limits(
        1
    ):  # on a busy machine, BLAS threads stall for far longer than they save
        for index in range(count):
            rows.append(_figures(source[index].reshape(source.num_taps, *source.shape)))
            advance()
    names = ["nuclear norm", "rank for 99% of the energy", "RMS delay spread in taps"]
    table = np.percentile(rows, PERCENTILES, axis=0).T.tolist()
    taps = f" with {source.num_taps} taps" * (source.num_taps > 1)
    return ChannelSurvey(
        "{}: {} channel{} of {}×{}{}, at unit mean gain".format(
            source.name, count, "s" * (count != 1), *source.shape, taps
        ),
        dict(zip(names[: 2 + bool(taps)], table, strict=False)),
    )


def save(source: Channels, count: int, path: Path) -> None:
    """Write the first `count` channels as H, normalised, in the format that the ending names."""
    if path.suffix == ".mat":
        channels = np.empty((count, *source[0].shape), complex)
        for index in range(count):
            channels[index] = source[index]
        write_mat(path, {"H": channels})
        return
    with replacing(path) as file:
        if path.suffix == ".npy":
            _write_npy(file, source, count)
            return
        with zipfile.ZipFile(file, "w") as archive:
            with archive.open("H.npy", "w", force_zip64=True) as member:
                _write_npy(member, source, count)
            with archive.open(f"{VERSION_VARIABLE}.npy", "w") as member:
                np.save(member, FORMAT_VERSION)


def _write_npy(file: IO[bytes], source: Channels, count: int) -> None:
    header = {"descr": "<c16", "fortran_order": False, "shape": (count, *source[0].shape)}
    np.lib.format.write_array_header_1_0(file, header)
    for index in range(count):
        file.write(source[index].astype("<c16").tobytes())


def _figures(taps: ComplexArray) -> tuple[float, float, float]:
    matrix = np.hstack(list(taps))
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    # The Gram matrix's eigenvalues take a third of the time of an SVD.
    squares = np.maximum(np.linalg.eigvalsh(matrix @ matrix.conj().T)[::-1], 0)
    rank = 1 + np.count_nonzero(np.cumsum(squares) < 0.99 * squares.sum())
    shares = np.sum(np.abs(taps) ** 2, axis=(1, 2)) / squares.sum()
    delays = np.arange(len(taps))
    spread = np.sqrt(shares @ (delays - shares @ delays) ** 2)
    return float(np.sqrt(squares).sum()), float(rank), float(spread)
