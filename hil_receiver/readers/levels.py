"""The user's own sign bits or ADC levels, in whichever coding and order they were saved."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.array_files import choose_variable, describe, open_arrays
from hil_receiver.readers.axes import Axes, arrange, lengths_of, parse_axes, sizes_of
from hil_receiver.readers.variables import Variable, complex_from
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError
from hil_receiver.training import Training

ORDER = ("count", "rx", "pilot")
_USUAL_NAMES = ("Y", "signs", "levels", "bits", "y")
_STACKS = [ORDER, ("rx", "pilot", "count"), ("count", "pilot", "rx"), ("pilot", "rx", "count")]
_CLEAR = 4.0  # standard deviations
_TESTED_LEVELS = 2**16


class _Layout(NamedTuple):
    axes: Axes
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


@dataclass(frozen=True, eq=False)
class Levels:
    """`values` is complex64 [count, num_rx, num_pilots], odd in I and Q, or NaN where missing."""

    values: ComplexArray
    training: Training
    how: str
    notes: list[str]


def read_levels(
    path: Path,
    training_for: Callable[[int], Training],
    *,
    bits: int = 1,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    num_rx: int | None = None,
    num_pilots: int | None = None,
) -> Levels:
    """Read one frame or a stack. `training_for(num_pilots)` says what was sent.

    Where the shape allows several readings, the one whose levels fit the pilots is taken.
    """
    names = None if axes is None else parse_axes(axes, (*ORDER, "part"))
    training_for = functools.cache(training_for)
    with open_arrays(path) as variables:
        name, chosen = choose_variable(variables, variable, _USUAL_NAMES, "--variable")
        if not chosen.size:
            raise InputError(f"{name} is empty. Save it again.")
        notes = list(chosen.notes)
        values = _decoded(chosen.read(), bits, notes)
        layouts = _possible(chosen, names, num_rx, num_pilots, training_for)
        fits = [_fit(each.apply(values), training_for(each.shape[2])) for each in layouts]
        layout = _likeliest(layouts, fits, chosen, notes)
    levels = np.ascontiguousarray(layout.apply(values), np.complex64)
    training = training_for(levels.shape[2])
    notes += _misfit(levels, training)
    return Levels(levels, training, f"{describe(path, variables, name)} read as {layout}", notes)


def _decoded(values: NDArray[Any], bits: int, notes: list[str]) -> NDArray[Any]:
    """Return odd levels, from levels at any scale, or from unsigned or two's complement codes."""
    is_complex = np.iscomplexobj(values)
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.stack([values.real, values.imag] if is_complex else [values]).astype(np.float32)
    parts[:, ~np.isfinite(parts).all(axis=0)] = np.nan
    seen = np.unique(parts[~np.isnan(parts)]).astype(float)
    if not seen.any():
        raise InputError("it holds only zeros or NaN. Save the signs as ±1 or as 0 and 1.")
    top, unit = 2**bits - 1, np.abs(seen[seen != 0]).min()
    whole, steps = bool(np.all(seen % 1 == 0)), seen[seen != 0] / unit if bits == 1 else seen / unit
    if bits == 1 and seen.tolist() == [0, unit]:
        parts = 2 * parts / unit - 1
        notes.append(f"0 is read as −1, and {unit:g} as +1")
    elif np.allclose(np.abs(steps) % 2, 1, atol=0.02) and np.abs(steps).max() < top + 1:
        parts = np.where(parts == 0, np.nan, np.rint(parts / unit))  # MATLAB's sign(0) is 0
    elif bits > 1 and whole and 0 <= seen[0] <= seen[-1] <= top:
        parts = 2 * parts - top
        notes.append(f"its values are read as codes from 0 to {top}")
    elif bits > 1 and whole and -top / 2 - 1 < seen[0] <= seen[-1] < top / 2:
        parts = 2 * parts + 1
        notes.append(f"its values are read as two's complement codes of {bits} bits")
    else:
        needed = max(bits + 1, math.ceil(math.log2(len(seen))))
        fix = f"If they are levels, try --bits {needed}" if len(seen) <= 128 else "Take their signs"
        kind = "±1, or 0 and 1" if bits == 1 else f"odd levels up to ±{top}, or {bits}-bit codes"
        raise InputError(
            f"it holds {len(seen)} different values from {seen[0]:g} to {seen[-1]:g}, which are "
            f"not {kind}. {fix}; `hil-rx replay` takes raw samples."
        )
    if missing := int(np.isnan(parts).any(axis=0).sum()):
        notes.append(
            f"{missing:,} of its {values.size:,} values are 0 or NaN, and count as missing"
        )
    if np.nanmax(np.abs(parts)) < top / 2:
        notes.append(f"its levels fill under half of the range of {bits} bits; check --bits")
    return complex_from(*parts) if is_complex else parts[0]


def _possible(
    variable: Variable,
    axes: Axes | None,
    num_rx: int | None,
    num_pilots: int | None,
    training_for: Callable[[int], Training],
) -> list[_Layout]:
    """Return the readings that agree with the options and the file, the most usual first."""
    if axes is None:
        layouts = list(_layouts(variable, num_rx))
    else:
        known = {"rx": num_rx, "pilot": num_pilots}
        lengths = lengths_of(variable.shape, axes, known, variable.column_major)
        layouts = (
            [_Layout(axes, lengths)] if lengths and (variable.is_complex or "part" in axes) else []
        )
    kept: dict[Any, _Layout] = {}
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


def _layouts(variable: Variable, num_rx: int | None) -> Iterator[_Layout]:
    shape = variable.shape
    declared = [
        name if name in (*ORDER, "part") else None for name in variable.axes or [None] * len(shape)
    ]

    def complex_layouts(shape: tuple[int, ...], known: list[str | None]) -> list[_Layout]:
        found = [
            _Layout(axes, shape)
            for axes in _orders(len(shape), variable.column_major, num_rx)
            if all(name in (None, guess) for name, guess in zip(known, axes, strict=False))
        ]
        if variable.block_rows is not None and len(shape) == 2:  # frames one under another
            for each in dict.fromkeys([variable.block_rows, num_rx or shape[0]]):
                if each < shape[0] and shape[0] % each == 0:
                    lengths = (shape[0] // each, each, shape[1])
                    found[:0] = [
                        _Layout(("count", *a), lengths) for a, _ in found if "count" not in a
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


def _with_parts(axes: Axes, lengths: tuple[int, ...], at: int) -> _Layout:
    return _Layout((*axes[:at], "part", *axes[at:]), (*lengths[:at], 2, *lengths[at:]))


def _orders(ndim: int, column_major: bool, num_rx: int | None) -> list[Axes]:
    one_antenna: list[Axes] = [("count", "pilot"), ("pilot", "count")] if num_rx == 1 else []
    orders: dict[int, list[Axes]] = {
        1: [("pilot",)],
        2: [("rx", "pilot"), ("pilot", "rx"), *one_antenna],
        3: [_STACKS[column_major], _STACKS[not column_major], *_STACKS[2:]],
    }
    return orders.get(ndim, [])


def _fit(frames: ComplexArray, training: Training) -> float:
    """Return how far above chance the levels lie in the pilots' row space, in standard deviations.

    For noise, an antenna's share of energy there is Beta(w, P − w), for w unknowns and P pilots.
    """
    width, count = training.width, training.num_pilots
    if count <= width:
        return 0.0
    frames = frames[: -(-_TESTED_LEVELS // frames[0].size)]
    rows = np.nan_to_num(frames.reshape(-1, count)[: -(-_TESTED_LEVELS // count)]).astype(complex)
    energies = np.sum(np.abs(rows) ** 2, axis=1)
    sums = np.zeros((training.num_columns, len(rows)), complex)
    np.add.at(sums, training.columns, (rows * np.exp(-1j * training.offsets)).T)
    sums /= np.maximum(np.bincount(training.columns, minlength=len(sums)), 1)[:, None]
    fitted = np.sum(np.abs(training.receive(training.to_channel(sums.T))) ** 2, axis=1)
    excess = fitted[energies > 0] / energies[energies > 0] - width / count
    deviation = math.sqrt(width * (count - width) / (count + 1)) / count
    return float(excess.sum() / deviation / math.sqrt(max(len(excess), 1)))


def _misfit(frames: ComplexArray, training: Training) -> list[str]:
    """Return a note if the levels look like the answer to other pilots. One block fits any."""
    count, own, fit = training.num_pilots, training.width, _fit(frames, training)
    rivals = {"with I and Q swapped; check their order": _fit(frames.conj(), training)}
    for width in range(max(1, own // 4), min(4 * own, count - 1, 256) + 1):
        if count % width == 0 and width != own:
            rival = _fit(frames, Training.zadoff_chu(width, count))
            # One path makes the pilots a tone, much of which a shorter block also holds. So a
            # rival must explain as much of the signal, which is fit·√(w/(P − w)) up to a factor.
            if rival * math.sqrt(width * max(count - own, 0) / (own * (count - width))) > fit - 2:
                doubt = ", though a single still path can look so too" * (width < own)
                fix = "check --num-tx, --taps and --training"
                rivals[f"as blocks of {width} pilots{doubt}; {fix}"] = rival
    advice = max(rivals, key=rivals.__getitem__)
    if rivals[advice] > max(1.25 * fit, fit + _CLEAR / 2, _CLEAR):
        return [f"its levels fit better {advice}"]
    if fit < _CLEAR / 2 and count > training.width:
        return [
            "its levels fit these pilots no better than noise would. Check --num-tx, --training "
            "and --axes; few bits at a low SNR also look so"
        ]
    return []


def _likeliest(
    layouts: list[_Layout], fits: list[float], variable: Variable, notes: list[str]
) -> _Layout:
    if len(layouts) == 1:
        return layouts[0]
    second, best = sorted(fits)[-2:]
    usual = layouts[0]
    _, rows, columns = usual.shape
    is_usual = rows <= columns and (variable.is_complex or usual.lengths == variable.shape)
    if best > max(1.25 * second, second + _CLEAR / 2, _CLEAR):
        chosen = layouts[fits.index(best)]
    elif is_usual and fits[0] > best - _CLEAR:
        chosen = usual
    else:
        ranked = sorted(layouts, key=lambda layout: -fits[layouts.index(layout)])
        raise InputError(
            f"shape {list(variable.shape)} does not show which axis is which. Name them, as in:"
            + "".join(f"\n  --axes {layout}" for layout in ranked[:4])
        )
    if chosen != usual or not is_usual:
        notes.append(f"it is read as {chosen}, which fits the pilots best; see --axes")
    return chosen
