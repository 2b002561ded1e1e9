"""Which axis of an array is which. Evidence comes first: names, what lies beside it, its values.

Only without any does the shape decide, and then the values may still refute that reading.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_receiver.readers.axes import AxisNames
from hil_receiver.readers.variables import Scale, Variable, complex_from
from hil_receiver.support.errors import InputError
from simulator.channels.axis_order import AxesQuestion, AxisOrder, Hints, distinct
from simulator.channels.axis_shapes import is_uneven, order_by_shape
from simulator.channels.companions import Companions, aligned
from simulator.channels.spectra import delay_share, is_smooth


def _orders(*listed: str) -> list[AxisNames]:
    return [tuple(order.split(",")) for order in listed]


# The orders in which tools write a channel's paths or subcarriers, here both called x.
_USUAL = _orders(
    *("x,rx,tx", "rx,tx,x"),
    *("count,x,rx,tx", "count,rx,tx,x", "rx,tx,x,count", "rx,tx,count,x"),
    *("x,count,rx,tx", "x,rx,tx,count"),
)
_SIONNA = {
    "path": _orders(
        "count,rx,count,tx,x", "count,rx,count,tx,x,count", "count,count,rx,count,tx,x,count"
    ),
    "subcarrier": _orders("count,rx,count,tx,count,x", "count,count,rx,count,tx,count,x"),
}
_MATLAB_5G, _QUADRIGA = _orders("count,path,tx,rx", "rx,tx,path,count")
_NAMED_PATHS = {"pathgains": _MATLAB_5G, "coeff": _QUADRIGA}
_MOST_ENERGY = 0.9  # at short delays; antennas and frames spread theirs
_MANY_CHANNELS = 4  # these hardly share a direction by chance
_SMOOTH = "its values are smooth, as they are on subcarriers"


def find_order(
    variable: Variable, values: NDArray[Any], hints: Hints, beside: Companions
) -> AxisOrder:
    """Return how to read `values`, or raise InputError with the doubt and how to settle it."""
    if hints.axes is None and not _is_labelled(variable):
        if not variable.is_complex and values.ndim > 4 and values.shape[-1] == 2:
            return _in_parts(variable, values, hints, beside)
        found = _by_name(variable, hints, beside) or _by_scale(variable, values, hints, beside)
        if found is not None:
            return found
        if values.ndim == 4 and variable.is_complex:
            return _with_scale(_by_values(variable, values, hints, beside), variable, beside)
    order = order_by_shape(variable, values, hints)
    if values.ndim == 3 and hints.axes is None and not _is_labelled(variable):
        _check_one_packet(order, values, hints)
    return _with_scale(order, variable, beside)


def _in_parts(
    variable: Variable, values: NDArray[Any], hints: Hints, beside: Companions
) -> AxisOrder:
    """Channels are complex, so a last axis of 2 holds the real and imaginary parts."""
    joined = complex_from(values[..., 0], values[..., 1])
    declared = variable.axes and variable.axes[:-1]
    whole = replace(variable, shape=joined.shape, is_complex=True, axes=declared)
    try:
        inner = find_order(whole, joined, hints, beside)
    except AxesQuestion as question:
        raise AxesQuestion(values.shape, [r.with_parts() for r in question.readings]) from None
    return inner.with_parts().guessed(values.shape, ", in real and imaginary parts")


def _check_one_packet(order: AxisOrder, values: NDArray[Any], hints: Hints) -> None:
    """A few channels of very many antennas, all from one direction, may be one packet's CSI."""
    *ends, last = values.shape
    unsized = hints.num_rx is hints.num_tx is hints.axis is None
    wide = order.axes[-1] == "tx" and last >= max(30, 8 * max(ends))
    wide = wide and ends[0] >= (_MANY_CHANNELS if last.bit_count() == 1 else 2)
    if unsized and wide and delay_share(values, 2, 1 / 4) > _MOST_ENERGY:
        spectral = AxisOrder(("rx", "tx", "subcarrier"), values.shape)
        raise AxesQuestion(values.shape, [spectral, order], _SMOOTH)


def _is_labelled(variable: Variable) -> bool:
    return bool(set(variable.axes or ()) - {None, "count"}) or variable.block_rows is not None


def _by_name(variable: Variable, hints: Hints, beside: Companions) -> AxisOrder | None:
    """A name such as `pathGains` tells the tool, and so the order. MATLAB drops trailing axes."""
    axes, shape = _NAMED_PATHS.get(beside.name), variable.shape
    if axes is None or not variable.is_complex or hints.axis is not None:
        return None
    if variable.axes and variable.axes[0] == "count":  # a struct for each link
        axes = ("count", *axes)
    order = AxisOrder(axes, (shape + (1,) * len(axes))[: len(axes)])
    if len(shape) > len(axes) or (len(shape) < len(axes) and not variable.column_major):
        return None
    scale = beside.delays and aligned(beside.delays, axes, order.lengths, "path")
    alone = beside.delays is None or beside.insisted
    vouched = (
        scale or beside.name == "pathgains" or (variable.column_major and len(shape) > 3 and alone)
    )
    return _with_scale(order, variable, beside) if vouched else None


def _by_scale(
    variable: Variable, values: NDArray[Any], hints: Hints, beside: Companions
) -> AxisOrder | None:
    """Delays or frequencies beside the array show the axis that is as long as they are."""
    for along, scale in (("subcarrier", beside.frequencies), ("path", beside.delays)):
        if scale is None or not variable.is_complex:
            continue
        orders = [_named(axes, along, values.shape) for axes in _USUAL + _SIONNA[along]]
        if along == "path" and variable.column_major:
            orders.append(AxisOrder(_MATLAB_5G, values.shape))
        if sum(n > 1 for n in values.shape) == 1:  # one antenna at each end
            orders = [AxisOrder((along,), (values.size,))]
        orders = [
            replace(order, scale=placed)
            for order in orders
            if len(order.axes) == len(order.lengths)
            and (placed := aligned(scale, order.axes, order.lengths, along))
            and (hints.axis is None or order.axes[hints.axis] == "count")
        ]
        if orders and (beside.insisted or _varies_along(scale, along, values.ndim, hints)):
            fitting = [order for order in orders if order.fits(hints)] or orders[:1]
            return _only(fitting, variable, beside, f", by {scale.label}")
    return None


def _varies_along(scale: Scale, along: str, ndim: int, hints: Hints) -> bool:
    """A list beside a stack may hold one figure for each channel. Paths come in order of delay."""
    if along == "subcarrier":
        values = scale.values.ravel()
        return len(np.unique(values)) == values.size == max(scale.values.shape)
    rising = bool(np.all(np.diff(scale.values.ravel()) >= 0))
    return ndim > 3 or rising or (hints.num_taps or 1) > 1


def _named(axes: AxisNames, along: str, shape: tuple[int, ...]) -> AxisOrder:
    return AxisOrder(axes, shape).renamed("x", along)


def _only(orders: list[AxisOrder], variable: Variable, beside: Companions, how: str) -> AxisOrder:
    likely = _likely(orders, variable, beside)
    if len(likely) != 1:
        raise AxesQuestion(variable.shape, likely or orders)
    return likely[0].guessed(variable.shape, how)


def _likely(orders: list[AxisOrder], variable: Variable, beside: Companions) -> list[AxisOrder]:
    """Return the readings that agree with the file, and with the habit of its format."""
    likely = [order for order in orders if not variable.axes or _agrees(order, variable.axes)]
    if not variable.column_major:
        likely = [order for order in likely if order.axes[0] == "count"] or likely
    if beside.size is not None:
        turned = [order.turned() for order in likely]
        likely = (
            [o for o in likely if o.size("rx", "tx") == beside.size]
            or [o for o in turned if o.size("rx", "tx") == beside.size]
            or likely
        )
    return distinct(likely)


def _agrees(order: AxisOrder, declared: tuple[str | None, ...]) -> bool:
    return all(name in (None, guess) for name, guess in zip(declared, order.axes, strict=False))


def _by_values(
    variable: Variable, values: NDArray[Any], hints: Hints, beside: Companions
) -> AxisOrder:
    """Keep the reading that the shape suggests, unless the values show subcarriers elsewhere."""
    shape = values.shape
    try:
        offered, question = [order_by_shape(variable, values, hints)], None
    except AxesQuestion as error:
        offered, question = error.readings, error
    usual = None if question else offered[0]
    if usual is not None and (len(usual.axes) != 4 or _is_settled(usual, values, hints)):
        return usual
    bands = [k for k in range(4) if delay_share(values, k, 1 / 2) > _MOST_ENERGY]
    spectral = [_named(axes, "subcarrier", shape) for axes in _USUAL if len(axes) == 4]
    spectral += [o.turned() for o in spectral if o.size("tx", "rx") == beside.size]
    spectral = [
        order
        for order in spectral
        if order.fits(hints) and (hints.axis is None or order.axes[hints.axis] == "count")
    ]
    shown = [order for order in spectral if order.axes.index("subcarrier") in bands]
    if usual is not None and not _is_doubtful(usual, values, shown, variable.column_major):
        return usual
    if len(bands) == 1 and delay_share(values, bands[0], 1 / 4) > _MOST_ENERGY:
        likely = _likely(shown, variable, beside)
        usual_start = variable.column_major or all(o.axes[0] == "count" for o in likely)
        if (
            len(likely) == 1
            and usual_start
            and _is_beyond_chance(likely[0])
            and _is_longest(likely[0])
        ):
            return likely[0].guessed(shape, ", since its values are smooth along that axis")
    if question is not None and not shown:
        raise question
    shown.sort(key=lambda order: -order.size("subcarrier")[0])
    raise AxesQuestion(shape, (shown or spectral) + offered, _SMOOTH if shown else "")


def _is_settled(usual: AxisOrder, values: NDArray[Any], hints: Hints) -> bool:
    """Taps are beyond doubt where the user has counted them, or they are sparse."""
    if usual.size("tap") == (1,):
        return False
    at = usual.axes.index("tap")
    return not is_smooth(values, at) and (
        values.shape[at] == hints.num_taps or is_uneven(values, at)
    )


def _is_doubtful(
    usual: AxisOrder, values: NDArray[Any], shown: list[AxisOrder], matlab: bool
) -> bool:
    """Channels that follow one another are smooth too, but MATLAB's grids start with frequency."""
    if matlab and usual.axes[0] == "count" and any(o.axes[0] == "subcarrier" for o in shown):
        return True
    if "tap" in usual.axes and is_smooth(values, usual.axes.index("tap")):
        return True
    lone_tap = not matlab and usual.axes[1] == "tap" and usual.lengths[1] == 1  # a user's antenna?
    return any(
        usual.axes[order.axes.index("subcarrier")] in ("rx", "tx")
        and (matlab or order.axes[0] == "count")
        and (lone_tap or _is_beyond_chance(order))
        for order in shown
    )


def _is_beyond_chance(order: AxisOrder) -> bool:
    """The antennas of a few channels can be as smooth as subcarriers, but are seldom as many."""
    count, length = order.size("count", "subcarrier")
    return count >= _MANY_CHANNELS or length > 64 or (length > 24 and length.bit_count() > 1)


def _is_longest(order: AxisOrder) -> bool:
    return order.size("subcarrier")[0] >= max(order.size("rx", "tx"))


def _with_scale(order: AxisOrder, variable: Variable, beside: Companions) -> AxisOrder:
    """Add the delays or frequencies that suit a reading."""
    along = next((name for name in ("path", "tap", "subcarrier") if name in order.axes), None)
    own = None if beside.insisted else variable.scale
    scale = own or (beside.frequencies if along == "subcarrier" else beside.delays)
    placed = None
    if own is not None and own.values.ndim == len(order.lengths):
        fits = all(n in (1, m) for n, m in zip(own.values.shape, order.lengths, strict=True))
        placed = own if fits else None
    if placed is None and scale is not None and along is not None:
        placed = aligned(scale, order.axes, order.lengths, along)
    if placed is None and beside.insisted:
        given = beside.delays or beside.frequencies
        assert given is not None
        raise InputError(
            f"{given.label} has shape {list(given.values.shape)}, which suits no axis of paths or "
            f"subcarriers in {','.join(order.axes)} {list(order.lengths)}. Give one value for "
            "each, or name the axes with --channel-axes."
        )
    if placed is None and beside.delays is not None and along != "subcarrier":
        return order.noted(
            f"{beside.delays.label} {list(beside.delays.values.shape)} is not used; if it holds "
            "the delays of paths, name their axis `path` with --channel-axes"
        )
    return replace(order, scale=placed if along else None)
