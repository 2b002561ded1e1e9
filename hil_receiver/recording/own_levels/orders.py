"""The ways in which an array may hold frames, antennas, pilots, and I and Q."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from numpy.typing import NDArray

from hil_receiver.readers.axes import AxisNames, arrange, lengths_of, sizes_of
from hil_receiver.readers.variables import Variable
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError
from hil_receiver.training import Training

ORDER = ("count", "rx", "pilot")
_STACKS = [ORDER, ("rx", "pilot", "count"), ("count", "pilot", "rx"), ("pilot", "rx", "count")]


class LevelOrder(NamedTuple):
    """A name and a length for each axis."""

    axes: AxisNames
    lengths: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """(count, num_rx, num_pilots)."""
        return sizes_of(self.lengths, self.axes, ORDER)

    def apply(self, values: NDArray[Any]) -> ComplexArray:
        return arrange(values.reshape(self.lengths), self.axes, ORDER)

    def __str__(self) -> str:
        return "{} (frames, antennas and pilots: {} × {} × {})".format(
            ",".join(self.axes), *self.shape
        )


def possible_orders(
    variable: Variable,
    axes: AxisNames | None,
    num_rx: int | None,
    num_pilots: int | None,
    training_for: Callable[[int], Training],
) -> list[LevelOrder]:
    """Return the readings that agree with the options and the file, the most usual first."""
    if axes is None:
        layouts = [*_layouts(variable, num_rx), *_streams(variable, num_rx, num_pilots)]
    else:
        known = {"rx": num_rx, "pilot": num_pilots}
        lengths = lengths_of(variable.shape, axes, known, variable.column_major)
        layouts = (
            [LevelOrder(axes, lengths)]
            if lengths and (variable.is_complex or "part" in axes)
            else []
        )
    kept: dict[Any, LevelOrder] = {}
    refusals = []
    for layout in layouts:
        _, rows, columns = layout.shape
        if num_rx in (None, rows) and num_pilots in (None, columns):
            try:
                training_for(columns)
            except InputError as error:
                refusals.append(error)
                continue
            key = tuple(pair for pair in zip(*layout, strict=True) if pair[1] > 1)
            kept.setdefault(key, layout)
    if kept:
        return list(kept.values())
    raise next(iter(refusals), None) or InputError(
        f"{'' if variable.is_complex else 'real '}values of shape {list(variable.shape)} do not "
        f"give I and Q for {num_rx or 'some'} antennas and {num_pilots or 'some'} pilots"
        f"{' as ' + ','.join(axes) if axes else ''}. Save them as [num_rx, num_pilots] or a "
        "stack of those, or name the axes with --axes, from count, rx, pilot and part."
    )


def _layouts(variable: Variable, num_rx: int | None) -> Iterator[LevelOrder]:
    shape = variable.shape
    declared = [
        name if name in (*ORDER, "part") else None for name in variable.axes or [None] * len(shape)
    ]

    def complex_layouts(shape: tuple[int, ...], known: list[str | None]) -> list[LevelOrder]:
        found = [
            LevelOrder(axes, shape)
            for axes in _orders(len(shape), variable.column_major, num_rx)
            if all(name in (None, guess) for name, guess in zip(known, axes, strict=False))
        ]
        if variable.block_rows is not None and len(shape) == 2:  # frames one under another
            for each in dict.fromkeys([variable.block_rows, num_rx or shape[0]]):
                if each < shape[0] and shape[0] % each == 0:
                    lengths = (shape[0] // each, each, shape[1])
                    found[:0] = [
                        LevelOrder(("count", *a), lengths) for a, _ in found if "count" not in a
                    ]
        return found

    if variable.is_complex:
        yield from complex_layouts(shape, declared)
        return
    for k in reversed(range(len(shape))):
        if shape[k] == 2 and declared[k] in (None, "part"):
            rest = complex_layouts(shape[:k] + shape[k + 1 :], declared[:k] + declared[k + 1 :])
            for axes, lengths in rest:
                yield _with_parts(axes, lengths, k)
    for axes, lengths in complex_layouts(shape, declared):  # alternating, or in two halves
        for k, name in enumerate(axes):
            if name == "count" or name in declared or lengths[k] % 2:
                continue
            halved = (*lengths[:k], lengths[k] // 2, *lengths[k + 1 :])
            for at in (k, k + 1):
                yield _with_parts(axes, halved, at)


def _streams(variable: Variable, num_rx: int | None, num_pilots: int | None) -> list[LevelOrder]:
    """One long list unfolds by the number of pilots; without `num_rx`, into a single frame."""
    if num_pilots is None or variable.size != max(variable.shape, default=0):
        return []
    parts = 1 if variable.is_complex else 2
    rows = num_rx or variable.size // (parts * num_pilots)
    if rows < 2 or variable.size % (rows * parts * num_pilots):
        return []
    count = variable.size // (rows * parts * num_pilots)
    orders = [
        LevelOrder(ORDER, (count, rows, num_pilots)),
        LevelOrder(("count", "pilot", "rx"), (count, num_pilots, rows)),
    ]
    return orders if parts == 1 else [_with_parts(*each, at) for at in (3, 2, 1) for each in orders]


def _with_parts(axes: AxisNames, lengths: tuple[int, ...], at: int) -> LevelOrder:
    return LevelOrder((*axes[:at], "part", *axes[at:]), (*lengths[:at], 2, *lengths[at:]))


def _orders(ndim: int, column_major: bool, num_rx: int | None) -> list[AxisNames]:
    one_antenna: list[AxisNames] = [("count", "pilot"), ("pilot", "count")] if num_rx == 1 else []
    orders: dict[int, list[AxisNames]] = {
        1: [("pilot",)],
        2: [("rx", "pilot"), ("pilot", "rx"), *one_antenna],
        3: [_STACKS[column_major], _STACKS[not column_major], *_STACKS[2:]],
    }
    return orders.get(ndim, [])
