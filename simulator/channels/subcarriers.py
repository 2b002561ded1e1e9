"""From subcarriers at any frequencies, some of them unused, to an even grid and so to taps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.units import HERTZ, split_unit
from hil_receiver.readers.variables import Scale, check_entries
from hil_receiver.support.array_types import BoolArray, ComplexArray, RealArray
from hil_receiver.support.errors import InputError
from simulator.channels.interpolation import interpolate
from simulator.channels.spectra import fibres, is_centred, runs_of, unused_subcarriers
from simulator.channels.taps import from_spectrum, percent

_ON_GRID = 0.01  # of a step; printed frequencies are rounded
_LARGEST_INDEX = 2**16  # larger numbers are Hz
_MOST_FILLED = 8  # points of the grid for each one that was measured
_GOOD_FIT = 0.9


def from_subcarriers(
    channels: NDArray[Any],
    frequencies: Scale | None,
    num_taps: int | None,
    bandwidth_hz: float | None,
    notes: list[str],
) -> ComplexArray:
    """Return [count, tap, rx, tx] from [count, subcarrier, rx, tx]. Unused ones may be NaN."""
    stored, unused = channels.shape[1], unused_subcarriers(fibres(channels, 1))
    if unused.any():
        notes.append(
            f"left out {unused.sum()} of its {stored} subcarriers as unused, since their values "
            f"are empty, fixed or unlike their neighbours' ({_ranges(unused)}, counting from 0)"
        )
    channels = channels[:, ~unused]
    if not np.isfinite(channels).all():
        return channels  # the caller says where
    stated, hertz = _stated(frequencies)
    if bandwidth_hz is not None and hertz is None:
        notes.append("--bandwidth-hz has no effect without the subcarriers' frequencies in Hz")
    if stated is None:
        centred = _gap_is_centred(channels, unused)
        places = (np.arange(stored) + (0 if centred else stored // 2)) % stored
        size, how = stored, "evenly spaced"
        if not unused.any():
            what = f"its {stored} subcarriers ({how})"
            return from_spectrum(channels, centred, num_taps, what, notes)
    else:
        places, size, step = _grid(stated, hertz is None)
        even = size == stored and _on_grid(places).all()
        how = "evenly spaced" if even else f"at their stated frequencies, on a grid of {size}"
        centred = None
        if hertz is not None and bandwidth_hz is not None:
            places, size = _narrowed(places, size, bandwidth_hz / (step * hertz))
            how, centred = f"the middle {size} of its grid", True
        if hertz is not None:
            how += f", {size * step * hertz / 1e6:.4g} MHz wide"
    spectrum = _filled(channels, places[~unused], size, notes)
    if centred is None:
        centred = _rises_through_carrier(spectrum, stated, stored)
    elif not centred:
        spectrum = np.fft.ifftshift(spectrum, 1)
    return from_spectrum(spectrum, centred, num_taps, f"its {stored} subcarriers ({how})", notes)


def _stated(frequencies: Scale | None) -> tuple[RealArray | None, float | None]:
    """Return the frequencies, and the size of their unit in Hz if it is known."""
    if frequencies is None:
        return None, None
    rows = np.moveaxis(frequencies.values, 1, -1).reshape(-1, frequencies.values.shape[1])
    values = rows[0].astype(float)
    if not np.isfinite(rows).all() or (rows != rows[0]).any() or not np.ptp(values):
        raise InputError(
            f"{frequencies.label} must give each subcarrier one frequency of its own, the same "
            "for all channels. Mend it, or name the frequencies with --frequencies."
        )
    unit = split_unit(frequencies.label, HERTZ)[1]
    return values, HERTZ[unit] if unit else 1.0 if np.abs(values).max() > _LARGEST_INDEX else None


def _grid(stated: RealArray, may_be_indices: bool) -> tuple[RealArray, int, float]:
    """Return each frequency's place on an even grid, the grid's size, and its step.

    Each frequency stands for the band halfway to its neighbours. Subcarriers that are numbered
    around a carrier, with gaps, are bins of the least FFT that holds them.
    """
    rising = np.unique(stated)
    steps = np.diff(rising)
    band = rising[-1] - rising[0] + (steps[0] + steps[-1]) / 2
    size = max(round(band / np.median(steps)), 2)
    even = np.abs(rising - np.linspace(rising[0], rising[-1], len(rising))).max()
    if even <= 10 * _ON_GRID * steps.mean():  # even, but printed with few digits
        return np.searchsorted(rising, stated).astype(float), len(rising), float(steps.mean())
    unit = 1.0 if may_be_indices and not np.any(rising % 1) else steps.min()
    if rising[0] < 0 < rising[-1] and _on_grid(rising / unit).all():
        size = 2 ** int(np.ceil(np.log2(max(-2 * rising[0], 2 * rising[-1] + unit) / unit - 1e-6)))
        places, step = stated / unit + size // 2, unit
    else:
        step = band / size
        places = (stated - rising[0]) / step
    if size > _MOST_FILLED * len(rising):
        raise InputError(
            f"its {len(rising)} frequencies leave most of the band from {rising[0]:g} to "
            f"{rising[-1]:g} empty. Save one band alone, or take one with --subcarrier."
        )
    return places, size, float(step)


def _narrowed(places: RealArray, size: int, wanted: float) -> tuple[RealArray, int]:
    if wanted > 1.5 * size:
        raise InputError(
            f"--bandwidth-hz is {wanted / size:.3g} times the band that it covers. Lower it, or "
            "leave it out."
        )
    kept = max(round(wanted), 1)
    return places - (size // 2 - kept // 2), kept


def _on_grid(places: RealArray) -> BoolArray:
    return np.abs(places - np.rint(places)) <= _ON_GRID


def _filled(channels: NDArray[Any], places: RealArray, size: int, notes: list[str]) -> ComplexArray:
    """Return the channels at 0, 1, … size − 1: as measured where they were, and else as fitted."""
    check_entries((len(channels), size, *channels.shape[2:]))
    spectrum = np.zeros((len(channels), size, *channels.shape[2:]), np.result_type(channels, 1j))
    measured = _on_grid(places) & (places > -0.5) & (places < size - 0.5)
    slots = np.rint(places[measured]).astype(int)
    spectrum[:, slots] = channels[:, measured]
    wanted = np.setdiff1d(np.arange(size), slots)
    if len(wanted):
        spectrum[:, wanted], fit = interpolate(channels, places, wanted, size)
        if fit < _GOOD_FIT:
            notes.append(
                f"the {len(wanted)} subcarriers that it lacks are a rough guess: paths explain "
                f"only {percent(fit)} of the others' energy"
            )
    return spectrum


def _gap_is_centred(channels: NDArray[Any], unused: BoolArray) -> bool:
    """Guard bands lie at the band's edges, and a lone unused subcarrier is the carrier."""
    if not unused.any():
        return is_centred(channels)
    middle = len(unused) // 2
    at_ends, in_middle = unused[[0, 1, -1]].sum(), unused[middle - 1 : middle + 2].sum()
    if max(at_ends, in_middle) > 1:
        return bool(at_ends > in_middle)
    nearest = np.maximum(np.cumsum(~unused) - 1, 0)
    return bool(unused[middle] if unused[middle] != unused[0] else is_centred(channels[:, nearest]))


def _rises_through_carrier(spectrum: ComplexArray, stated: RealArray | None, stored: int) -> bool:
    """The grid is judged at as many points as were stored, so that its density has no say."""
    if stated is not None and stated.min() < 0 < stated.max():
        return True
    size = spectrum.shape[1]
    return is_centred(spectrum[:, np.unique(np.arange(stored) * size // stored)])


def _ranges(chosen: BoolArray) -> str:
    spans = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in runs_of(chosen)]
    return ", ".join(spans[:8]) + ", …" * (len(spans) > 8)
