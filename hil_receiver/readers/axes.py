"""Names for an array's axes, and putting an array in order by them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.units import HERTZ, SECONDS, split_unit
from hil_receiver.readers.variables import complex_from
from hil_receiver.support.errors import InputError, unknown_name

AxisNames = tuple[str, ...]

_SPELLINGS = {
    "count": "count channel frame snapshot realization realisation trial batch packet drop "
    "time timestamp timestep example",
    "rx": "rx nrx nr receive receiver",
    "tx": "tx ntx nt transmit transmitter",
    "tap": "tap delay lag tau",
    "path": "path ray cluster",
    "subcarrier": "subcarrier sc frequency freq tone",
    "pilot": "pilot symbol",
    "part": "part iq reim realimag complex",
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_FILLER = re.compile(r"^(num|n_)|(index|idx|id|number|no|hz|ns)$|antennas?|ants?|elements?")


def axis_named(label: str) -> str | None:
    """Return the axis that a label such as "Rx antenna" or "frame_idx" stands for, if any."""
    label = split_unit(label, HERTZ | SECONDS)[0]
    word = re.sub(r"[\W_]", "", _FILLER.sub("", label.lower().strip(" )]")))
    return _NAMES.get(word) or _NAMES.get(word.removesuffix("s"))


def parse_axes(axes: str | Sequence[str], allowed: AxisNames) -> AxisNames:
    """Return the names in "count,rx,tx" or in a sequence."""
    if not isinstance(axes, Sequence):
        raise InputError(f"axes must be names such as {','.join(allowed[:3])!r}, not {axes!r:.40}.")
    labels = re.findall(r"[^\s,;()\[\]]+", axes) if isinstance(axes, str) else list(axes)
    names = tuple(axis_named(str(label)) or "" for label in labels)
    for label, name in zip(labels, names, strict=True):
        if name not in allowed:
            raise unknown_name("axis", label, allowed)
        if names.count(name) > 1 and name not in ("count", "rx", "tx"):
            raise InputError(f"only one axis can be {name}. Name each axis once.")
    return names


def lengths_of(
    shape: tuple[int, ...],
    axes: AxisNames,
    known: Mapping[str, int | None],
    column_major: bool = False,
) -> tuple[int, ...] | None:
    """Return the length of each named axis, or None if the names do not suit the shape.

    Axes of length 1 need no name. With more names than axes, the values are taken as flattened
    row by row, and `known` lengths unfold them.
    """
    known = {**known, "part": 2}
    options = [shape, tuple(n for n in shape if n != 1)]
    if column_major:  # MATLAB drops trailing axes of length 1
        options.append(shape + (1,) * (len(axes) - len(shape)))
    if len(axes) > len(options[1]) > 0:
        lengths = [known.get(name) for name in axes]
        for end in (0, -1):
            if lengths.count(None) > 1 and lengths[end] is None and axes[end] != "count":
                lengths[end] = shape[end]
        rest = math.prod(shape) // max(1, math.prod(n for n in lengths if n is not None))
        if lengths.count(None) <= 1:
            options.append(tuple(rest if n is None else n for n in lengths))

    def misfits(option: tuple[int, ...]) -> list[str]:
        return [a for a, n in zip(axes, option, strict=True) if known.get(a) not in (None, n)]

    options = [o for o in options if len(o) == len(axes) and math.prod(o) == math.prod(shape)]
    options = [option for option in options if "part" not in misfits(option)]
    return min(options, key=lambda option: len(misfits(option)), default=None)


def sizes_of(lengths: tuple[int, ...], axes: AxisNames, order: AxisNames) -> tuple[int, ...]:
    """Return the shape that `arrange` gives."""
    named = list(zip(axes, lengths, strict=True))
    return tuple(math.prod(n for axis, n in named if axis == name) for name in order)


def arrange(values: NDArray[Any], axes: AxisNames, order: AxisNames) -> NDArray[Any]:
    """Return `values` with one axis for each name in `order`, and a "part" axis made complex.

    Axes of the same name are merged, the first slowest. A name that is absent gets length 1.
    """
    if "part" in axes:
        if np.iscomplexobj(values):
            raise InputError("its values are complex already, so no axis can be `part`.")
        values = complex_from(*np.moveaxis(values, axes.index("part"), 0))
        axes = tuple(name for name in axes if name != "part")
    moves = sorted(range(len(axes)), key=lambda k: order.index(axes[k]))
    return values.transpose(moves).reshape(sizes_of(values.shape, axes, order))
