"""Which axis of an array is which: by the names that the user or the file gives, or by shape.

A reading that rests on a habit comes with a note. Where habits disagree, the user is asked.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.axes import AxisNames, lengths_of
from hil_receiver.readers.variables import Variable
from hil_receiver.support.errors import InputError
from simulator.channels.axis_order import AXIS_NAMES, AxesQuestion, AxisOrder, Hints, distinct

_FIRST, _LAST = ("count", "rx", "tx"), ("rx", "tx", "count")
_TAPS_FIRST, _TAPS_LAST = ("count", "tap", "rx", "tx"), ("rx", "tx", "tap", "count")
_DEEPMIMO = ("count", "rx", "tx", "subcarrier")
_SIONNA = ("count", "count", "rx", "count", "tx", "count", "subcarrier")
_AXIS_OPTION = "--channel-axis first or last (in Python, axis=0 or axis=-1)"


def usual_axes(ndim: int, column_major: bool) -> AxisNames | None:
    """Return the axes of an array that this project wrote, or that a caller hands over."""
    stacks = (_LAST, _TAPS_LAST) if column_major else (_FIRST, _TAPS_FIRST)
    return {2: ("rx", "tx"), 3: stacks[0], 4: stacks[1]}.get(ndim)


def order_by_shape(variable: Variable, values: NDArray[Any], hints: Hints) -> AxisOrder:
    """Return how to read `values`, or raise InputError with the doubt and how to settle it."""
    if hints.axes is not None:
        return _as_named(variable, hints.axes, hints)
    declared = tuple(a if a in AXIS_NAMES else None for a in variable.axes or [None] * values.ndim)
    if values.ndim >= 3 and not variable.is_complex and "part" not in declared:
        in_parts = _in_parts(variable, values, declared, hints)
        if in_parts is not None:
            return in_parts
    return _by_shape(variable, values, declared, hints)


def _as_named(variable: Variable, axes: AxisNames, hints: Hints) -> AxisOrder:
    shape, rows = variable.shape, variable.block_rows
    if rows is not None and rows < shape[0] and len(set(axes) - {"part"}) > 2:
        shape = (shape[0] // rows, rows, shape[1])
    known = {"rx": hints.num_rx, "tx": hints.num_tx}
    lengths = lengths_of(shape, axes, known, variable.column_major)
    if lengths is None:
        raise InputError(
            f"the axes {','.join(axes)} do not suit its shape {list(shape)}. Name each axis "
            "(`part` has length 2); to unfold flattened channels, give --num-rx and --num-tx too."
        )
    return AxisOrder(axes, lengths)


def _in_parts(
    variable: Variable, values: NDArray[Any], declared: tuple[str | None, ...], hints: Hints
) -> AxisOrder | None:
    """Channels are complex, so a real array that ends in an axis of 2 most likely holds parts."""
    shape = values.shape
    size = (hints.num_rx, hints.num_tx)
    is_stack = values.ndim == 3 and (hints.axis is not None or shape[1:] == size != shape[:2])
    if shape[-1] == 2 and declared[-1] is None and not is_stack:
        sizes = np.hypot(*np.moveaxis(values, -1, 0))
        inner = _by_shape(replace(variable, is_complex=True), sizes, declared[:-1], hints)
        layout = AxisOrder((*inner.axes, "part"), (*inner.lengths, 2))
        if layout.fits(hints):
            return layout.guessed(shape, ", in real and imaginary parts")
    if values.ndim > 3 and any(n == 2 and a is None for n, a in zip(shape, declared, strict=True)):
        example = [*_FIRST] if values.ndim == 4 else [*_TAPS_FIRST]
        example.insert(shape.index(2), "part")
        raise InputError(
            f"it is real, of shape {list(shape)}: does an axis of 2 hold the real and imaginary "
            f"parts? Name the axes, as in --channel-axes {','.join(example)} (in Python, axes=)."
        )
    return None


def _by_shape(
    variable: Variable, values: NDArray[Any], declared: tuple[str | None, ...], hints: Hints
) -> AxisOrder:
    shape, matlab = values.shape, variable.column_major
    missing = [name for name in ("rx", "tx") if name not in declared]
    if len(shape) <= 2 and set(declared) <= {None, "rx", "tx"}:
        return _matrix(variable, shape, declared, hints)
    if any(declared) and declared.count(None) <= len(missing):
        return _as_declared(shape, declared, missing, hints)
    if len(shape) == 3 and not missing:
        return AxisOrder(tuple(name or "count" for name in declared), shape).guessed(shape)
    if len(shape) == 3 and not any(declared):
        return _stack(shape, matlab, hints)
    if len(shape) == 4:
        return _four_axes(values, declared, matlab, hints)
    if len(shape) in (6, 7) and not matlab and not any(declared):
        return _sionna(shape, hints)
    return _one_of(shape, [] if any(declared) else _squeezed(shape, hints), hints, [])


def _as_declared(
    shape: tuple[int, ...], declared: tuple[str | None, ...], missing: list[str], hints: Hints
) -> AxisOrder:
    if len(missing) == 2 and declared.count(None) == 1:
        at = declared.index(None)
        named = tuple(name for name in declared if name)
        rows = hints.num_rx or (shape[at] // hints.num_tx if hints.num_tx else 1)
        rows = rows if rows and shape[at] % rows == 0 else 1
        lengths = (*shape[:at], rows, shape[at] // rows, *shape[at + 1 :])
        return AxisOrder((*named[:at], "rx", "tx", *named[at:]), lengths).guessed(shape)
    rest = iter(missing)
    return AxisOrder(tuple(name or next(rest) for name in declared), shape)


def _matrix(
    variable: Variable, shape: tuple[int, ...], declared: tuple[str | None, ...], hints: Hints
) -> AxisOrder:
    """One matrix; or in text, several, one under another; or flattened ones."""
    rows, columns = (*shape, 1, 1)[:2]
    turned = len(shape) == 2 and (declared[0] == "tx" or declared[1] == "rx")
    down, across = ("tx", "rx") if turned else ("rx", "tx")
    whole = AxisOrder((down, across), (rows, columns))
    wanted_rows = hints.num_tx if turned else hints.num_rx
    if variable.block_rows is not None:
        each = wanted_rows or variable.block_rows
        stack = AxisOrder(("count", down, across), (rows // each, each, columns))
        if each < rows and rows % each == 0 and stack.fits(hints):
            if variable.block_rows not in (each, rows):
                return stack.guessed(
                    shape, f", though its gaps come every {variable.block_rows} rows"
                )
            return stack if wanted_rows else stack.guessed(shape, ", split at its gaps")
    if whole.fits(hints) and len(shape) == 2:
        return whole
    if hints.num_rx and hints.num_tx:
        if flattened := _flattened(variable, (rows, columns), hints.num_rx, hints.num_tx):
            return flattened
    elif len(shape) < 2 and rows > 1:
        raise InputError(
            f"it is one list of {rows} values. Say the channel's size with --num-rx and --num-tx."
        )
    if not variable.is_complex and (hints.num_tx == columns / 2 or hints.num_rx == rows / 2):
        raise InputError(
            f"it is real and {rows}×{columns}: are those real and imaginary parts? Pass "
            "--channel-axes rx,tx,part if they alternate, rx,part,tx if they stand side by side, "
            "or part,rx,tx if one is above the other (in Python, axes=)."
        )
    return whole


def _flattened(variable: Variable, shape: tuple[int, int], rx: int, tx: int) -> AxisOrder | None:
    """MATLAB's H(:) runs down the columns, and NumPy's ravel along the rows."""
    by_column = variable.column_major or variable.block_rows is not None
    axes, lengths = (("tx", "rx"), (tx, rx)) if by_column else (("rx", "tx"), (rx, tx))
    (rows, columns), entries = shape, rx * tx
    if columns == 2 and not variable.is_complex and rows % entries == 0:
        layout = AxisOrder(("count", *axes, "part"), (rows // entries, *lengths, 2))
    elif min(shape) == 1 and rows * columns % entries == 0:
        layout = AxisOrder(("count", *axes), (rows * columns // entries, *lengths))
    elif entries in shape:
        orders = [("rx", "tx"), ("tx", "rx")]
        stacks = [("count", *order) for order in orders] * (columns == entries)
        stacks += [(*order, "count") for order in orders] * (rows == entries)
        raise InputError(
            f"it is {rows}×{columns}, and {rx}×{tx} is needed. Leave the size to the file; or if "
            "it holds flattened channels, name their axes, the slowest first, with --channel-axes "
            + " or ".join(",".join(stack) for stack in stacks)
            + "."
        )
    else:
        return None
    return layout.guessed(shape, ", column by column" if by_column else ", row by row")


def _stack(shape: tuple[int, ...], matlab: bool, hints: Hints) -> AxisOrder:
    first, last = AxisOrder(_FIRST, shape), AxisOrder(_LAST, shape)
    possible = [layout for layout in (first, last) if layout.fits(hints)]
    square = [layout for layout in (first, last) if len(set(layout.size("rx", "tx"))) == 1]
    if hints.axis is not None:
        chosen = first if hints.axis == 0 else last
    elif len(possible) == 1:
        chosen = possible[0]
    elif matlab and len(square) != 1:
        raise InputError(
            f"shape {list(shape)} does not show which axis counts channels. Pass {_AXIS_OPTION}."
        )
    else:
        # In a NumPy file, [8, 8, 32] is likelier to be eight wide channels than a MATLAB stack.
        chosen = square[0] if len(square) == 1 and (matlab or shape[2].bit_count() > 1) else first
        if square == [first if matlab else last]:
            chosen = chosen.noted(
                f"shape {list(shape)} is read as {chosen.describe()}. If that is wrong, pass "
                + _AXIS_OPTION
            )
    if hints.subcarrier is not None:
        return chosen.renamed("count", "subcarrier")
    if hints.axis is None and 1 != hints.num_taps == chosen.size("count")[0]:
        with_taps = chosen.renamed("count", "tap")
        raise AxesQuestion(shape, [with_taps, chosen])
    return chosen


def _four_axes(
    values: NDArray[Any], declared: tuple[str | None, ...], matlab: bool, hints: Hints
) -> AxisOrder:
    """Taps differ widely in power, as antennas and subcarriers do not. That is the evidence."""
    shape = values.shape
    habits = [_TAPS_FIRST, _DEEPMIMO, _TAPS_LAST, ("rx", "tx", "count", "tap")]
    habits += [("count", "rx", "tx", "tap"), ("tap", "rx", "tx", "count")]
    layouts = [
        AxisOrder(axes, shape)
        for axes in habits
        if all(name in (None, guess) for name, guess in zip(declared, axes, strict=True))
        and (hints.axis is None or axes[hints.axis] == "count")
    ]
    fitting = [layout for layout in layouts if layout.fits(hints)]
    uneven = [k for k in range(4) if is_uneven(values, k)]
    if hints.subcarrier is not None:
        flat = [layout for layout in fitting if _third_axis(layout) not in uneven]
        flat = [each.renamed("tap", "subcarrier") for each in flat]
        flat = [each for each in flat if each.size("subcarrier")[0] > hints.subcarrier]
        usual = [each for each in flat if matlab or each.axes[0] == "count"]
        return _one_of(shape, usual, hints, layouts)
    narrow = [layout for layout in fitting if shape[_third_axis(layout)] == 1]
    peaked = [each for each in fitting if "tap" in each.axes and _third_axis(each) in uneven]
    counted = [each for each in fitting if 1 != hints.num_taps == each.size("tap")[0]]
    own, deepmimo = AxisOrder(_TAPS_FIRST, shape), AxisOrder(_DEEPMIMO, shape)
    if not matlab and not any(declared):
        if own in counted or own in peaked:
            return own
        if deepmimo in narrow:
            return deepmimo.guessed(shape, ", as DeepMIMO orders its axes")
        like_subcarriers = shape[3] >= 32 and shape[3] > max(shape[1:3]) and deepmimo in fitting
        sized = hints.num_rx is not None or hints.num_tx is not None
        if own in fitting and (like_subcarriers or (3 in uneven and not sized)):
            raise AxesQuestion(shape, [each for each in fitting if each.axes[0] == "count"])
        if own in narrow:
            return own
        if own in fitting and shape[0] == 1 and shape[1] > 64:  # a batch axis, and no taps
            return AxisOrder(("count", *_FIRST), shape).guessed(shape)
        if own in fitting:
            return own.guessed(shape)
        fitting = [layout for layout in fitting if layout.axes[0] == "count"] or fitting
    if not narrow and deepmimo in fitting and 3 not in uneven:  # its last axis is not taps
        fitting = [each for each in fitting if each.axes != ("count", "rx", "tx", "tap")]
    if counted and _TAPS_LAST in [layout.axes for layout in counted] and matlab:
        counted = [layout for layout in counted if layout.axes[:2] == ("rx", "tx")]
    likely = counted or narrow or peaked or fitting or _squeezed(shape, hints)
    return _one_of(shape, likely, hints, layouts)


def _sionna(shape: tuple[int, ...], hints: Hints) -> AxisOrder:
    """The last two axes are time and subcarriers, or paths and time, or time and taps."""
    axes = _SIONNA[-len(shape) :]
    ofdm = AxisOrder(axes, shape)
    if hints.subcarrier is not None or shape[-2:] == (1, 1):
        return ofdm.guessed(shape, ", as Sionna orders its axes")
    taps = [
        AxisOrder((*axes[:-2], *end), shape)
        for end in (("count", "tap"), ("path", "count"), ("tap", "count"))
    ]
    raise AxesQuestion(shape, [ofdm, *taps])


def _squeezed(shape: tuple[int, ...], hints: Hints) -> list[AxisOrder]:
    """Return the readings without the axes of length 1, where something vouches for them."""
    lengths = tuple(n for n in shape if n != 1)
    stacks = {0: [_FIRST], -1: [_LAST], None: [_FIRST, _LAST]}[hints.axis]
    layouts = [AxisOrder(a, lengths) for a in [("rx", "tx"), *stacks] if len(a) == len(lengths)]
    told = hints.axis is not None or hints.num_rx or hints.num_tx
    return [each for each in layouts if each.fits(hints) and (told or _is_square(each))]


def _one_of(
    shape: tuple[int, ...], likely: list[AxisOrder], hints: Hints, others: list[AxisOrder]
) -> AxisOrder:
    """Return the only likely reading, or the only one with square channels; or else ask."""
    likely = distinct(likely)
    square = [layout for layout in likely if _is_square(layout)]
    if len(likely) == 1 or (len(square) == 1 and hints.subcarrier is None):
        return (likely if len(likely) == 1 else square)[0].guessed(shape)
    raise AxesQuestion(shape, likely or others)


def _is_square(layout: AxisOrder) -> bool:
    rows, columns = layout.size("rx", "tx")
    return rows == columns > 1


def _third_axis(layout: AxisOrder) -> int:
    return layout.axes.index("tap" if "tap" in layout.axes else "subcarrier")


def is_uneven(values: NDArray[Any], axis: int) -> bool:
    """Whether the power along an axis spans over 10 dB, in enough values for that to be no luck."""
    if math.prod(values.shape) < 16 * values.shape[axis]:
        return False
    sizes = np.nan_to_num(np.abs(values), posinf=0).astype(float)
    powers = ((sizes / (sizes.max() or 1)) ** 2).sum(tuple(k for k in range(4) if k != axis))
    return bool(powers.max() > 10 * powers.min())
