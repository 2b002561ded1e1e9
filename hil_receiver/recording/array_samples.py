"""Samples saved as an array: .mat, MATLAB's .bb, .npy, .npz, HDF5 or text."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil_receiver.readers.array_files import Variables, choose_variable, number_named, open_arrays
from hil_receiver.readers.variables import Variable
from hil_receiver.recording.raw_samples import CHUNK_BYTES, Chunks, SampleFile
from hil_receiver.recording.sample_types import to_floats
from hil_receiver.support.errors import InputError

_log = logging.getLogger(__name__)
_RATE_NAMES = r"(fs|sr|(baseband)?(samp|sample|sampling)(rate|freq|frequency))(hz)?"
_RECEIVED_NAMES = re.compile(r"rx|receiv|captur|^y$", re.IGNORECASE)
_MOST_CHANNELS = 8  # past this, and unlike the bench's chains, an axis counts buffers


@dataclass(frozen=True)
class _Axes:
    """Which axis is time, which counts buffers, and whether real values pair up along time."""

    time: int
    buffers: int | None
    parts: int | None
    interleaved: bool


def open_array_samples(path: Path, wanted: str | None) -> SampleFile:
    with open_arrays(path) as variables:
        name, variable = _choose(variables, wanted)
        rate = number_named(variables, _RATE_NAMES)
    for note in variable.notes:
        _log.warning("%s: %s.", path.name, note)
    description = f"{name if len(variables) > 1 else 'an array'} of shape {list(variable.shape)}"
    if rate is not None and not 1e3 <= rate[1] <= 1e12:
        _log.warning("%s: %s = %g is no rate in Hz, and is ignored.", path.name, *rate)
        rate = None
    if rate is not None:
        description += f", at {rate[1] / 1e6:g} MS/s by {rate[0]}"

    def chunks(chains: int) -> Chunks:
        with open_arrays(path) as variables:
            yield from _chunks(variables[name], _axes(variables[name], chains, path))

    return SampleFile(path, description, lambda chains: iter([chunks(chains)]), rate and rate[1])


def _choose(variables: Variables, wanted: str | None) -> tuple[str, Variable]:
    """A workspace holds much else; a capture is long, and complex if anything long is."""
    if wanted is None:
        longest = max((max(v.shape, default=0) for v in variables.values()), default=0)
        variables = {n: v for n, v in variables.items() if 20 * max(v.shape, default=0) > longest}
        variables = {n: v for n, v in variables.items() if v.is_complex} or variables
        variables = {n: v for n, v in variables.items() if _RECEIVED_NAMES.search(n)} or variables
    name, variable = choose_variable(variables, wanted, ("rx",), "--variable")
    if variable.size < 2:
        raise InputError(f"{name} holds no samples. Name the capture with --variable.")
    return name, variable


def _axes(variable: Variable, chains: int, path: Path) -> _Axes:
    shape = variable.shape
    time = int(np.argmax(shape))
    others = [k for k, n in enumerate(shape) if k != time and n > 1]
    parts, interleaved = None, False
    if not variable.is_complex:
        parts = next((k for k in reversed(others) if shape[k] == 2), None)
        side_by_side = [shape[k] for k in others] == [2 * chains]  # I0, Q0, I1, Q1
        interleaved = parts is None and not side_by_side
        others = [k for k in others if k != parts and not side_by_side]
    if interleaved:
        _log.warning("%s: its values are real, and are read as I, Q, I, Q, …", path.name)
    many = [k for k in others if shape[k] != chains and shape[k] > _MOST_CHANNELS]
    if len(others) > 1 + len(many[:1]):
        raise InputError(
            f"shape {list(shape)} has too many axes. Save the capture as [samples, channels]."
        )
    if many:
        _log.warning("%s: read as %d buffers, one after another.", path.name, shape[many[0]])
    return _Axes(time, many[0] if many else None, parts, interleaved)


def _chunks(variable: Variable, axes: _Axes) -> Chunks:
    view, shape = variable.view(), variable.shape
    length = shape[axes.time] // 2 * 2 if axes.interleaved else shape[axes.time]
    buffers = 1 if axes.buffers is None else shape[axes.buffers]
    step = 2 * max(1, CHUNK_BYTES * shape[axes.time] * buffers // (16 * variable.size))
    index = [slice(None)] * len(shape)
    for buffer in range(buffers):
        if axes.buffers is not None:
            index[axes.buffers] = slice(buffer, buffer + 1)
        for at in range(0, length, step):
            index[axes.time] = slice(at, min(at + step, length))
            block = np.asarray(view[tuple(index)])
            if variable.is_complex:
                block = block[..., None].view(block.real.dtype)
            elif axes.interleaved:
                pairs = [
                    np.take(block, range(k, block.shape[axes.time], 2), axes.time) for k in (0, 1)
                ]
                block = np.stack(pairs, axis=-1)
            moved = [axes.time] if axes.parts is None else [axes.time, axes.parts]
            block = np.moveaxis(block, moved, [0, -1][: len(moved)])
            yield to_floats(block).reshape(len(block), -1).view(np.complex64).T
