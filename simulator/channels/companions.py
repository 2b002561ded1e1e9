"""What lies beside an array of channels and says how to read it: delays, frequencies, sizes."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hil_receiver.readers.array_files import Variables, choose_variable, number_named
from hil_receiver.readers.axes import AxisNames
from hil_receiver.readers.units import HERTZ, SECONDS, plain_name, split_unit
from hil_receiver.readers.variables import Scale
from hil_receiver.support.checks import numeric_array
from hil_receiver.support.errors import InputError

ScaleSpec = str | Sequence[float] | None
_DELAY_NAMES = re.compile(r"(path|cluster|ray|tap|excess)?(delay|tau|toa)s?")
_FREQUENCY_NAMES = re.compile(
    r"f|(sc|subcarrier|baseband)?freq(s|uency|uencies)?|(sc|subcarrier|tone)(s|idx|index|indices)"
)


@dataclass(frozen=True)
class Companions:
    """Each scale is in the shape that the file gives it.

    name        of the channels' own array, in plain form
    insisted    the user named the delays or frequencies, so they must be used
    size        (num_rx, num_tx), where the file states both
    is_network  the array holds S-parameters, whose rows and columns are the same ports
    """

    name: str = ""
    delays: Scale | None = None
    frequencies: Scale | None = None
    insisted: bool = False
    size: tuple[int, int] | None = None
    is_network: bool = False

    @property
    def names_paths(self) -> bool:
        """Whether the array's own name says that it holds paths, even at evenly spaced delays."""
        return re.search(r"path|^rays?|cluster|^coeff$|^a$", self.name) is not None


def find_companions(
    variables: Variables, name: str, delays: ScaleSpec, frequencies: ScaleSpec
) -> Companions:
    """`delays` and `frequencies` are the user's: an array's name or numbers, with any unit."""
    if delays is not None and frequencies is not None:
        raise InputError("channels have paths or subcarriers, not both. Leave one of them out.")
    rx, tx = (number_named(variables, f"n(um)?({end}|{end[0]})(ant|ants)?") for end in ("rx", "tx"))
    size = (int(rx[1]), int(tx[1])) if rx and tx and np.isfinite([rx[1], tx[1]]).all() else None
    if delays is not None:
        scale = _given(delays, variables, SECONDS, "--path-delays")
        return Companions(plain_name(name), scale, None, True, size)
    if frequencies is not None:
        scale = _given(frequencies, variables, HERTZ, "--frequencies")
        return Companions(plain_name(name), None, scale, True, size)
    return Companions(
        plain_name(name),
        _beside(variables, name, _DELAY_NAMES, SECONDS),
        _beside(variables, name, _FREQUENCY_NAMES, HERTZ),
        size=size,
    )


def aligned(scale: Scale, axes: AxisNames, lengths: tuple[int, ...], along: str) -> Scale | None:
    """Return the scale with one axis for each of `axes`, or None if its shape does not suit them.

    It varies along the axis `along`, and perhaps along others, most likely those that count.
    """
    values, at = scale.values.squeeze(), axes.index(along)
    free = [k for k, n in enumerate(lengths) if n > 1 and axes[k] != "part"]
    options = [
        (sum(axes[k] in ("rx", "tx") for k in chosen), turned, chosen)
        for turned, shape in enumerate([values.shape, values.shape[::-1]])
        for chosen in itertools.combinations(free, values.ndim)
        if (at in chosen or lengths[at] == 1) and tuple(lengths[k] for k in chosen) == shape
    ]
    if not options:
        return None
    _, turned, chosen = min(options)
    shape = [n if k in chosen else 1 for k, n in enumerate(lengths)]
    return Scale(scale.label, (values.T if turned else values).reshape(shape))


def _beside(
    variables: Variables, own: str, names: re.Pattern[str], units: Mapping[str, float]
) -> Scale | None:
    """Of several, those in the channels' own struct come first, and then the largest."""
    found = [
        name
        for name, variable in variables.items()
        if names.fullmatch(plain_name(split_unit(name, units)[0]))
        and name != own
        and 1 < variable.size <= variables[own].size
        and not (variable.is_complex or variable.ragged)
    ]
    if not found:
        return None
    home = own.rpartition(".")[0]
    name = max(found, key=lambda name: (name.rpartition(".")[0] == home, variables[name].size))
    return Scale(name, variables[name].read().astype(float))


def _given(
    spec: str | Sequence[float], variables: Variables, units: Mapping[str, float], flag: str
) -> Scale:
    if not isinstance(spec, str):
        return Scale(flag, numeric_array(flag, spec, "iuf").astype(float))
    text, unit = split_unit(re.sub(r"(?<=[\d.])(?=[^\W\d]+$)", " ", spec.strip()), units)
    if spec in variables:
        text, unit = spec, None
    try:
        values = np.array([float(word) for word in re.findall(r"[^\s,;\[\]]+", text)])
    except ValueError:
        name, variable = choose_variable(variables, text, (), flag)
        if variable.is_complex:
            raise InputError(f"{name} is complex, so {flag} cannot name it.") from None
        return Scale(f"{name} ({unit})" if unit else name, variable.read().astype(float))
    return Scale(f"{flag} ({unit})" if unit else flag, values)
