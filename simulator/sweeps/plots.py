"""Curves with confidence bands from a sweep's rows."""

import logging
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.recording.durable import replacing
from hil_receiver.reporting.plots import literal
from hil_receiver.reporting.summary import TRAININGS, counted
from simulator.sweeps.batch import BOUND, TRACKED, TRUE_CHANNEL
from simulator.sweeps.options import FIGURE_FORMATS
from simulator.sweeps.table import Row, axis_names, format_value

METRICS = {
    "nmse_db": "NMSE (dB)",
    "rate": "achievable rate (bit/s/Hz)",
    "beamforming_loss_db": "beamforming loss (dB)",
    "ber": "bit error rate",
}
_LABELS = {
    "snr_db": "SNR (dB)",
    "size": "receive × transmit antennas",
    "bits": "bits in each of I and Q",
    "calibration_frames": "frames of self-calibration",
    "frame": "frame of the track",
}
_FLOORS = {BOUND: "Cramér-Rao bound", TRUE_CHANNEL: "true channel"}
_MOST_PANELS, _PANELS_ACROSS, _MOST_SHARED, _MOST_MARKERS = 24, 3, 6, 25
_MARKERS = "osv^xDP*"
_log = logging.getLogger(__name__)

Curves = dict[str, list[tuple[Any, Row]]]


def plot_metric(
    rows: Sequence[Row], metric: str, path: Path, title: str, along: str | None = None
) -> None:
    """Draw a curve for each method `along` an axis, by default the longest.

    The ending of `path` chooses the format.
    """
    along, panels = arrange([row for row in rows if row[metric] is not None], along)
    if len(panels) > _MOST_PANELS:
        _log.warning("the plots show the first %d panels; the CSV has all.", _MOST_PANELS)
    count = min(len(panels), _MOST_PANELS)
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    figure = Figure((2.2 + 4.4 * across, 0.5 + 3.6 * down), layout="constrained")
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    if set(names) & {*METHODS, TRACKED}:  # a method keeps its colour in every plot
        names = list(dict.fromkeys([*METHODS, TRACKED, *names]))
    lines: dict[str, Any] = {}
    first = None
    for number, (label, curves) in enumerate(list(panels.items())[:count], 1):
        axes = figure.add_subplot(down, across, number, sharey=first)
        first = first or axes
        for name, curve in curves.items():
            lines[name] = _draw_curve(axes, curve, metric, _style(name, names.index(name)))
        axes.set_title(literal(textwrap.fill(label, 55)), fontsize=9)
        axes.set(xlabel=_LABELS.get(along, along), ylabel=METRICS[metric])
        axes.grid(alpha=0.3)
    labels = [literal(textwrap.fill(_FLOORS.get(name, name), 24)) for name in lines]
    figure.legend(lines.values(), labels, loc="outside right center", frameon=False, fontsize=9)
    figure.suptitle(literal(textwrap.fill(title, 20 + 60 * across)), fontsize=10)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=90)


def discard_figure(path: Path) -> None:
    """Remove a figure in every format. An earlier sweep's would pass for this one's."""
    for ending in FIGURE_FORMATS:
        path.with_suffix(f".{ending}").unlink(missing_ok=True)


def arrange(rows: Sequence[Row], along: str | None) -> tuple[str, dict[str, Curves]]:
    """Return the axis to draw along, and the curves of each panel by its caption.

    Each other setting gets a panel. Where there is one method only, a few settings share one.
    """
    axes = axis_names(rows)
    places = [_place(row, axes) for row in rows]
    blocks = {row["pilots"] / row["num_tx"] for row in rows}
    if len({row["num_tx"] for row in rows}) > 1 == len(blocks) and along != "pilots":
        # Pilots that follow the size are not an axis of their own.
        for place, row in zip(places, rows, strict=True):
            place["blocks"] = place.pop("pilots") / row["num_tx"]
    lengths = {name: len({place[name] for place in places}) for name in places[0]}
    along = along or max(lengths, key=lambda name: (lengths[name], name == "snr_db"))
    shared = [name for name in lengths if name != along and lengths[name] > 1]
    alone = len({row["method"] for row in rows}) == 1
    if not alone or math.prod(lengths[name] for name in shared) > _MOST_SHARED:
        shared = []
    panels: dict[str, Curves] = {}
    for place, row in zip(places, rows, strict=True):
        captions = {name: _caption(name, value) for name, value in place.items() if name != along}
        curve = ", ".join(captions.pop(name) for name in shared) or row["method"]
        label = ", ".join([row["method"]] * bool(shared) + list(captions.values()))
        panels.setdefault(label, {}).setdefault(curve, []).append((place[along], row))
    return along, panels


def _place(row: Row, names: list[str]) -> dict[str, Any]:
    place = {"size": f"{row['num_rx']}×{row['num_tx']}"}
    return place | {name: row[name] for name in names if name not in ("num_rx", "num_tx")}


def _caption(name: str, value: Any) -> str:
    if name == "training":
        return TRAININGS.get(value, Path(value).name)
    if name == "bits":
        return counted(value, "bit")
    forms = {"size": "{}", "pilots": "{} pilots", "blocks": "{} blocks", "snr_db": "{} dB"}
    return forms.get(name, name + " = {}").format(format_value(value))


def _style(name: str, number: int) -> dict[str, Any]:
    if name in _FLOORS:
        return {"color": "black", "marker": "_", "ls": "--"}
    return {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)]}


def _draw_curve(axes: Any, curve: list[tuple[Any, Row]], metric: str, style: dict[str, Any]) -> Any:
    named = isinstance(curve[0][0], str)
    curve = curve if named else sorted(curve, key=lambda pair: pair[0])
    x = [literal(place) if named else place for place, _ in curve]
    mean, low, high = (
        np.array([row[metric + end] for _, row in curve], float) for end in ("", "_low", "_high")
    )
    if metric == "ber":  # no error at all has no place on a logarithmic axis, but its limit has
        clean = mean == 0
        axes.plot(np.array(x)[clean], high[clean], ls="none", marker=11, color=style["color"])
        mean[clean] = low[clean] = np.nan
        low = np.maximum(low, mean / 100)
        axes.set_yscale("log")
    size = 5 if len(x) <= _MOST_MARKERS else 0
    (line,) = axes.plot(x, mean, ms=size, lw=1.3, fillstyle="none", **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, lw=0)
    if not named:
        whole = all(isinstance(value, int) for value in x)
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=whole))
    return line
