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
from simulator.sweep.plan import BOUND
from simulator.sweep.table import Row, axis_names, format_value

METRICS = {
    "nmse_db": "NMSE (dB)",
    "rate": "achievable rate (bit/s/Hz)",
    "beamforming_loss_db": "beamforming loss (dB)",
}
_LABELS = {"snr_db": "SNR (dB)", "size": "receive × transmit antennas"}
_TRAININGS = {"zc": "Zadoff-Chu", "dft": "DFT"}
_MOST_PANELS, _PANELS_ACROSS = 24, 3
_MARKERS = "osv^xDP*"
_log = logging.getLogger(__name__)


def plot_metric(rows: Sequence[Row], metric: str, path: Path, title: str) -> None:
    """Draw a curve for each method along the longest axis, and a panel for each other setting."""
    places = [_place(row, axis_names(rows)) for row in rows]
    if len({row["num_tx"] for row in rows}) > 1 == len({r["pilots"] / r["num_tx"] for r in rows}):
        # Pilots that follow the size are not an axis of their own.
        for place, row in zip(places, rows, strict=True):
            place["blocks"] = place.pop("pilots") / row["num_tx"]
    lengths = {name: len({place[name] for place in places}) for name in places[0]}
    along = max(lengths, key=lambda name: (lengths[name], name == "snr_db"))
    panels: dict[str, dict[str, list[tuple[Any, Row]]]] = {}
    for place, row in zip(places, rows, strict=True):
        label = ", ".join(_caption(name, place[name]) for name in place if name != along)
        if row[metric] is not None:
            panels.setdefault(label, {}).setdefault(row["method"], []).append((place[along], row))
    if len(panels) > _MOST_PANELS:
        _log.warning("the plots show the first %d panels; the CSV has all.", _MOST_PANELS)

    count = min(len(panels), _MOST_PANELS)
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    figure = Figure((1.8 + 4.4 * across, 0.5 + 3.6 * down), layout="constrained")
    first = None
    for number, (label, curves) in enumerate(list(panels.items())[:count], 1):
        axes = figure.add_subplot(down, across, number, sharey=first)
        first = first or axes
        _draw_curves(axes, curves, metric)
        axes.set_title(textwrap.fill(label, 55), fontsize=9)
        axes.set(xlabel=_LABELS.get(along, along), ylabel=METRICS[metric])
    assert first is not None
    figure.legend(*first.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(_literal(title), fontsize=10)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=90)


def _place(row: Row, names: list[str]) -> dict[str, Any]:
    place = {"size": f"{row['num_rx']}×{row['num_tx']}"}
    return place | {name: row[name] for name in names if name not in ("num_rx", "num_tx")}


def _caption(name: str, value: Any) -> str:
    if name == "training":
        return _TRAININGS[value]
    forms = {"size": "{}", "pilots": "{} pilots", "blocks": "{} blocks", "snr_db": "{} dB"}
    return forms.get(name, name + " = {}").format(format_value(value))


def _draw_curves(axes: Any, curves: dict[str, list[tuple[Any, Row]]], metric: str) -> None:
    order = list(dict.fromkeys([*METHODS, *curves]))  # a method keeps its colour in every plot
    for method, curve in curves.items():
        if not isinstance(curve[0][0], str):
            curve.sort(key=lambda pair: pair[0])
        x = [place for place, _ in curve]
        mean, low, high = (
            np.array([row[metric + end] for _, row in curve], float)
            for end in ("", "_low", "_high")
        )
        k = order.index(method)
        style = {"color": f"C{k}", "marker": _MARKERS[k % len(_MARKERS)], "label": _literal(method)}
        if method == BOUND:
            style = {"color": "black", "marker": "_", "ls": "--", "label": "Cramér-Rao bound"}
        axes.plot(x, mean, ms=5, lw=1.3, fillstyle="none", **style)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, lw=0)
    if not isinstance(x[0], str):
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)


def _literal(text: str) -> str:
    return text.replace("$", r"\$")
