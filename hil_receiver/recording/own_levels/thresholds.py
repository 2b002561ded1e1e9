"""The comparators' thresholds, from a file of their own or from beside the levels.

A threshold t moves a sign's mean to −erf(t/(√2·RMS)). The part of that which no channel can
imitate shows which array holds the thresholds, and in which unit.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.array_files import Variables, describe, open_arrays
from hil_receiver.readers.units import plain_name
from hil_receiver.readers.variables import Variable, complex_from
from hil_receiver.recording.own_levels.fits import CLEAR, explained, first_frames
from hil_receiver.recording.own_levels.reading import LevelFile
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import InputError

_CERTAIN_NAME = re.compile(r".*thresh.*|thrs?")
_LIKELY_NAME = re.compile(r"t|th|tau|b|(dc)?offsets?|bias|dither")
_MOST_RMS = 30  # times σ; at a higher SNR, another unit is the likelier cause
_EXPLAINED = 0.75  # of the power of the signs' means; erf bends them, so not all
_TOLERANCE = 1.5  # antennas differ in power, so the signs show the thresholds' size only roughly


@dataclass(frozen=True)
class ThresholdUnits:
    """What shows the unit of the thresholds.

    pilot_scale  the factor that gave each column of the file's pilots unit power
    set_by       the option whose units they should share: --step or --noise-std may be in any,
                 and an SNR sets those of a channel at the nominal norm
    """

    noise_std: float | None
    pilot_scale: float = 1.0
    set_by: Literal["step", "noise_std", "snr_db"] = "snr_db"


def read_thresholds(
    path: Path, levels: LevelFile, units: ThresholdUnits, asked: bool
) -> tuple[ComplexArray | None, list[str]]:
    """Return [count or 1, num_rx, num_pilots or 1] in the units of σ, and what was assumed.

    Unless the user `asked` for this file, an array is used only on the evidence of its name or of
    the signs, and there may be none.
    """
    signs = _Signs(levels)
    with open_arrays(path) as variables:
        alone = asked and len(variables) == 1
        found = _fitting(variables, levels, alone)
        scores = {name: max(map(signs.score, forms)) for name, forms in found.items()}
        named = [name for name in found if alone or _CERTAIN_NAME.fullmatch(plain_name(name))]
        shown = [name for name in found if any(map(signs.follow, found[name]))]
        likely = [name for name in found if asked and _LIKELY_NAME.fullmatch(plain_name(name))]
        names = named or shown or likely
        if not names:
            return None, _not_found(variables, levels, asked)
        name = max(names, key=scores.__getitem__)
        if len(names) > 1 and scores[name] < CLEAR:
            raise InputError(f"{' and '.join(names)} could be the thresholds. Save them alone.")
        values = max(found[name], key=lambda form: round(signs.score(form) / CLEAR))
        doubtful = signs.refutes(values, units)
        if not asked and name not in shown and (doubtful or values.size == 1):
            unused = f"{name} is not used, since the signs do not follow it; see --thresholds"
            return None, [unused] * bool(values.any())
        notes = [f"the thresholds are taken from {describe(path, name, variables[name])}"]
        notes[0] += "" if asked else "; --thresholds none leaves them out"
        if doubtful:
            notes.append("the signs do not follow the thresholds; check their order and their unit")
        if values.any() and np.array_equal(values.real, values.imag):
            notes.append("each threshold holds for both I and Q")
    return values * signs.unit_of(values, units, notes), notes


def _fitting(variables: Variables, levels: LevelFile, alone: bool) -> dict[str, list[ComplexArray]]:
    """Return each array that could be thresholds, in each of its forms, the likeliest first."""
    found = {}
    for name, variable in variables.items():
        plain = plain_name(name)
        certain = alone or _CERTAIN_NAME.fullmatch(plain)
        one_each = variable.size in (levels.values.shape[1], 2 * levels.values.shape[1])
        candidate = certain or (variable.size > 1 and (one_each or _LIKELY_NAME.fullmatch(plain)))
        if candidate and not variable.ragged and (alone or name != levels.name):
            forms = _forms(variable, levels.values.shape)
            if forms and np.isfinite(forms[0]).all():
                found[name] = forms
    return found


def _forms(variable: Variable, shape: tuple[int, ...]) -> list[ComplexArray]:
    count, rows, columns = shape
    if not 0 < variable.size <= 2 * math.prod(shape):
        return []
    stored = variable.read().squeeze()
    arrays: list[NDArray[Any]] = [stored]
    if not variable.is_complex:
        parts = [np.moveaxis(stored, k, 0) for k, n in enumerate(stored.shape) if n == 2][::-1]
        if stored.shape == (2 * rows,):
            parts += [stored.reshape(-1, 2).T, stored.reshape(2, -1)]
        arrays = [stored * (1 + 1j), *(complex_from(*each) for each in parts), stored + 0j]
    targets = [(1, 1, 1), (1, rows, 1), (1, rows, columns), (count, rows, 1), shape]
    targets.append((1, 1, columns))
    return [
        each.reshape(target).astype(complex)
        for values in arrays
        for target in dict.fromkeys(targets)
        for each in (values, values.T, np.moveaxis(values, -1, 0) if values.ndim else values)
        if each.shape == tuple(n for n in target if n > 1)
    ]


def _not_found(variables: Variables, levels: LevelFile, asked: bool) -> list[str]:
    """Refuse a file that was asked for, or note an array that only has the name."""
    named = [name for name in variables if _CERTAIN_NAME.fullmatch(plain_name(name))]
    _, rows, columns = levels.values.shape
    shapes = ", ".join(f"{n} {list(variables[n].shape)}" for n in (named or list(variables))[:6])
    needed = f"thresholds are finite numbers of shape [{rows}] or [{rows}, {columns}]"
    if asked:
        raise InputError(f"it holds {shapes}, and {needed}, named `thresholds` among other arrays.")
    return [f"{shapes} is not used, since {needed}"] * bool(named)


class _Signs:
    """The signs of the first frames, less all that a channel explains."""

    def __init__(self, levels: LevelFile) -> None:
        frames = np.nan_to_num(first_frames(levels.values))
        self._training, self._shape = levels.training, frames.shape
        self._rest = self._unexplained(np.sign(frames.real) + 1j * np.sign(frames.imag))
        self._variance = max(float(np.mean(self._rest**2)), 0.05)

    def _unexplained(self, values: NDArray[Any]) -> NDArray[Any]:
        rows = np.broadcast_to(values[: self._shape[0]], self._shape).reshape(-1, self._shape[2])
        return (rows - explained(rows, self._training)).astype(complex).ravel().view(float)

    def score(self, thresholds: ComplexArray) -> float:
        """Return how far the signs follow these thresholds, in standard deviations."""
        pattern = self._unexplained(thresholds / (np.abs(thresholds).max() or 1))
        size = np.linalg.norm(pattern)
        return (
            abs(float(pattern @ self._rest)) / size / math.sqrt(self._variance)
            if size > 1e-3
            else 0
        )

    def follow(self, thresholds: ComplexArray) -> bool:
        """Whether the signs clearly follow these. Real comparators have offsets of their own, which
        any list follows in part, so one for each antenna must explain most of those.
        """
        score, rows = self.score(thresholds), self._shape[1]
        if score < 1.25 * CLEAR or thresholds.shape != (1, rows, 1):
            return score >= 1.25 * CLEAR
        means = self._rest.view(complex).reshape(self._shape).mean(axis=(0, 2), keepdims=True)
        return score**2 > _EXPLAINED * (self.score(means) ** 2 - 2 * rows)

    def _misfit(self, thresholds: ComplexArray) -> float:
        """Return χ², for thresholds over the RMS of I."""
        from scipy.special import erf

        means = -erf(thresholds.real / math.sqrt(2)) - 1j * erf(thresholds.imag / math.sqrt(2))
        return float(np.sum((self._rest - self._unexplained(means)) ** 2) / self._variance)

    def refutes(self, thresholds: ComplexArray, units: ThresholdUnits) -> bool:
        """Whether the signs fit no thresholds far better than these, and do not follow them."""
        rms = math.sqrt(0.5 + (units.noise_std or 0) ** 2)
        worse = self._misfit(thresholds / rms) - self._misfit(0 * thresholds)
        return self.score(thresholds) < CLEAR and worse > 2 * CLEAR**2

    def unit_of(self, thresholds: ComplexArray, units: ThresholdUnits, notes: list[str]) -> float:
        """Return the factor that brings thresholds to the units of σ."""
        in_pilots = abs(math.log(units.pilot_scale)) > 0.01
        if self.score(thresholds) < CLEAR:
            if in_pilots and thresholds.any():
                notes.append("the thresholds are taken in the units of σ, not those of the pilots")
            return 1.0
        typical = math.sqrt(np.mean(np.abs(thresholds) ** 2) / 2)
        sizes = np.geomspace(0.01, 5, 40) / typical
        fitted = min([*sizes, *-sizes], key=lambda size: self._misfit(size * thresholds))
        sign, sigma = math.copysign(1, fitted), units.noise_std or 0
        if sign < 0:
            notes.append("the signs show that the thresholds were added, so they are negated")
        plausible = sigma / _TOLERANCE < 1 / abs(fitted) < _MOST_RMS * sigma
        if units.set_by == "step" or (units.set_by == "noise_std" and plausible):
            return sign
        rms = math.sqrt(0.5 + sigma**2)
        shown = abs(fitted) * rms  # without σ, the least that the factor can be
        factor = min([1.0, units.pilot_scale], key=lambda each: abs(math.log(each / shown)))
        ratio = factor / shown if units.noise_std is not None else min(factor / shown, 1)
        worse = self._misfit(sign * factor / rms * thresholds) - self._misfit(fitted * thresholds)
        if abs(math.log(ratio)) > math.log(_TOLERANCE) and worse > CLEAR**2:
            factor = shown
            notes.append(
                f"the thresholds are not in the units of σ: the signs fit them at {factor:.3g} "
                "times their size, which is used"
            )
        elif factor != 1 and in_pilots:
            notes.append(
                f"the thresholds fit the pilots' own units, and are scaled by {factor:.3g}"
            )
        return sign * factor
