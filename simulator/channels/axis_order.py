"""One reading of an array of channels, and the question that offers several."""

from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from hil_receiver.readers.axes import AxisNames, arrange, sizes_of
from hil_receiver.readers.variables import Scale
from hil_receiver.support.checks import MAX_ANTENNAS
from hil_receiver.support.errors import InputError

ORDER = ("count", "tap", "path", "subcarrier", "rx", "tx")
AXIS_NAMES = (*ORDER, "part")


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file. None leaves it to the file."""

    num_rx: int | None = None
    num_tx: int | None = None
    num_taps: int | None = None
    axis: int | None = None
    axes: AxisNames | None = None
    subcarrier: int | None = None


@dataclass(frozen=True)
class AxisOrder:
    """A name and a length for each axis, and what was assumed to arrive at them."""

    axes: AxisNames
    lengths: tuple[int, ...]
    notes: tuple[str, ...] = ()
    scale: Scale | None = None  # the delays or frequencies, with an axis for each of `axes`

    def size(self, *names: str) -> tuple[int, ...]:
        return sizes_of(self.lengths, self.axes, names)

    def fits(self, hints: Hints) -> bool:
        pairs = zip((hints.num_rx, hints.num_tx), self.size("rx", "tx"), strict=True)
        return all(wanted in (None, found) and found <= MAX_ANTENNAS for wanted, found in pairs)

    def apply(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the values as [count, tap, path, subcarrier, rx, tx]."""
        return arrange(values.reshape(self.lengths), self.axes, ORDER)

    def describe(self) -> str:
        count, taps, paths, subcarriers, rows, columns = self.size(*ORDER)
        text = f"{count} channel{'s' * (count != 1)} of {rows}×{columns}"
        text += f" with {taps} taps" * (taps > 1) + f" with {paths} paths" * (paths > 1)
        return text + f" on {subcarriers} subcarriers" * (subcarriers > 1)

    def renamed(self, old: str, new: str) -> "AxisOrder":
        return replace(self, axes=tuple(new if name == old else name for name in self.axes))

    def turned(self) -> "AxisOrder":
        """Return the reading with its two ends swapped."""
        return replace(self, axes=tuple({"rx": "tx", "tx": "rx"}.get(a, a) for a in self.axes))

    def with_parts(self) -> "AxisOrder":
        """Return the reading with a last axis of real and imaginary parts, and without notes."""
        scale = self.scale and Scale(self.scale.label, self.scale.values[..., None])
        return AxisOrder((*self.axes, "part"), (*self.lengths, 2), (), scale)

    def noted(self, note: str) -> "AxisOrder":
        return replace(self, notes=(*self.notes, note))

    def guessed(self, shape: tuple[int, ...], how: str = "") -> "AxisOrder":
        return self.noted(
            f"shape {list(shape)} is read as {self.describe()}{how}. If that is wrong, name the "
            f"axes; this reading is --channel-axes {','.join(self.axes)}"
        )


class AxesQuestion(InputError):
    """The shape allows several `readings`, and nothing shows which is right."""

    def __init__(self, shape: tuple[int, ...], readings: list[AxisOrder], doubt: str = "") -> None:
        self.readings = distinct(readings)
        options = [
            f"\n  --channel-axes {','.join(r.axes)}  for {r.describe()}" for r in self.readings
        ]
        super().__init__(
            f"shape {list(shape)} does not show which axis is which{doubt and f': {doubt}'}. Name "
            f"each with --channel-axes (in Python, axes=), from {', '.join(AXIS_NAMES)}"
            + ("." if not options else ". For example:" + "".join(options))
        )


def distinct(layouts: list[AxisOrder]) -> list[AxisOrder]:
    """Drop the readings that differ from an earlier one only in axes of length 1."""
    seen: dict[Any, AxisOrder] = {}
    for layout in layouts:
        key = tuple((a, n) for a, n in zip(layout.axes, layout.lengths, strict=True) if n > 1)
        seen.setdefault(key, layout)
    return list(seen.values())
