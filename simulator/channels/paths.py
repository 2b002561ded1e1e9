"""Paths with delays, as QuaDRiGa, Sionna and MATLAB's 5G Toolbox give them, placed on taps."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.pulse import raised_cosine
from hil_receiver.readers.units import SECONDS, split_unit
from hil_receiver.readers.variables import Scale, check_entries
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError
from simulator.channels.rays import Rays, lead_taps
from simulator.channels.taps import MOST_DEFAULT_TAPS, check_ray_energy, percent

_DEFAULT_ENERGY = 0.99  # a pulse's tails fall fast, so this costs few taps
_LONGEST_S = 1e-2  # 3,000 km; larger numbers are not seconds
_JUDGED_CHANNELS = 200  # a sample of them is enough to choose the taps
_HOW = "--path-delays, as in --path-delays 0,30,70ns or --path-delays 'tau ns'"


def delays_in_seconds(delays: Scale) -> RealArray | None:
    """Return None where neither their name nor their size shows the unit."""
    unit = split_unit(delays.label, SECONDS)[1]
    if unit is not None:
        return delays.values * SECONDS[unit]
    return delays.values if np.nanmax(delays.values, initial=0) < _LONGEST_S else None


def tap_spacing(delays: Scale) -> float | None:
    """Return the step between delays that are a grid of taps: evenly spaced, and alike for all.

    Any two delays are evenly spaced, so two must be numbered as taps are.
    """
    rows = np.moveaxis(delays.values, 1, -1).reshape(-1, delays.values.shape[1])
    steps = np.diff(rows, axis=1)
    if not steps.size or not steps.min() > 0 or np.ptp(steps) > 1e-3 * steps.min():
        return None
    numbered = steps[0, 0] == 1 and split_unit(delays.label, SECONDS)[1] is None
    return float(steps[0, 0]) if steps.shape[1] > 1 or numbered else None


def from_paths(
    gains: NDArray[Any],
    delays: Scale | None,
    num_taps: int | None,
    bandwidth_hz: float | None,
    notes: list[str],
) -> ComplexArray:
    """Return H[l] = Σ gain·p(l − delay), [count, tap, rx, tx], for gains [count, path, rx, tx].

    Each channel's first path falls on a tap, as after a synchroniser. One tap is the paths' sum.
    Without `num_taps`, it is the least power of two that holds 99% of the energy.
    """
    what = f"its {gains.shape[1]} paths"
    total = gains.sum(axis=1, keepdims=True)
    if gains.shape[1] == 1 and (num_taps or 1) == 1:
        return total
    if delays is None or bandwidth_hz is None:
        missing = ["--bandwidth-hz"] * (bandwidth_hz is None)
        missing += [f"their delays with {_HOW}"] * (delays is None)
        if (num_taps or 1) > 1:
            raise InputError(f"to place {what} on taps, give {', and '.join(missing)}.")
        notes.append(
            f"{what} are summed into a narrowband channel. To place them on taps, give "
            + ", and ".join(missing)
        )
        return total
    late = _after_first(gains, delays) * bandwidth_hz
    links = _links(gains, late)

    def share(count: int) -> float:
        return float(np.mean([rays.energy_within(count) for rays in _shifted(links, count)]))

    kept = num_taps or 1
    while num_taps is None and kept < MOST_DEFAULT_TAPS and share(kept) < _DEFAULT_ENERGY:
        kept *= 2
    at = f"at {bandwidth_hz / 1e6:g} MHz"
    span = f"{what}, within {late.max() / bandwidth_hz * 1e9:.3g} ns by {delays.label},"
    if kept == 1:
        notes.append(f"{span} are summed; {at}, one tap holds {percent(share(1))} of their energy")
        return total
    notes.append(f"{span} become {kept} taps {at}, which hold {percent(share(kept))} of the energy")
    check_ray_energy(_shifted(links, kept), kept, notes)
    check_entries((len(gains), kept, *gains.shape[2:]))
    pulses = (raised_cosine(tap - lead_taps(kept) - late) for tap in range(kept))
    return np.stack([(gains * pulse).sum(axis=1) for pulse in pulses], axis=1)


def _after_first(gains: NDArray[Any], delays: Scale) -> RealArray:
    """Return seconds after each channel's first path. Tools pad with paths of no gain."""
    seconds = delays_in_seconds(delays)
    if seconds is None:
        raise InputError(
            f"{delays.label} reaches {np.nanmax(delays.values):g}, so it is not in seconds. "
            f"State the unit with {_HOW}."
        )
    shared = tuple(k for k in (2, 3) if seconds.shape[k] == 1)
    present = (gains != 0).any(axis=shared, keepdims=True)
    if not np.isfinite(np.where(present, seconds, 0)).all():
        raise InputError(f"{delays.label} has NaN or infinity for a path with a gain. Mend it.")
    first = np.where(present, seconds, np.inf).min(axis=(1, 2, 3), keepdims=True)
    late = np.where(present, seconds - first, 0.0)
    if late.max() > 1:
        raise InputError(f"{delays.label} spans {late.max():g} seconds. Check its unit.")
    return late


def _links(gains: NDArray[Any], late: RealArray) -> list[Rays]:
    """Return some channels' delay profiles, as rays without a direction."""
    shared = tuple(k for k in (2, 3) if late.shape[k] == 1)
    links = []
    for index in range(0, len(gains), -(-len(gains) // _JUDGED_CHANNELS)):
        sizes = np.abs(gains[index : index + 1]).astype(float)
        if sizes.any():
            sizes = np.sqrt(((sizes / sizes.max()) ** 2).sum(axis=shared)).ravel()
            links.append(Rays(sizes, 0 * sizes, 0 * sizes, delays=late[index].ravel()))
    return links or [Rays(np.ones(1, complex), np.zeros(1), np.zeros(1))]


def _shifted(links: list[Rays], num_taps: int) -> list[Rays]:
    return [replace(rays, delays=rays.delays + lead_taps(num_taps)) for rays in links]
