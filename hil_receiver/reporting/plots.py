"""The pages' figures, as PNG."""

import io
import math
from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil_receiver.reporting.history import LINK_SERIES, History
from hil_receiver.reporting.panels import Curves, Heatmap, PlotAxis
from hil_receiver.reporting.tally import FLOOR, REFERENCE, TRUTH
from hil_receiver.support.array_types import ComplexArray

_WIDTH_INCHES, _ROW_INCHES, _DPI, _ACROSS = 13, 2.9, 100, 4
_TRUE, _ESTIMATED, _MISSED = "#444444", "#1f77b4", "#d62728"
_MOST_DOTS = 32  # more markers would hide the line
_LEAST_SPAN_DB = 10  # of a curve's axis, so that a tenth of a dB does not look like a fault


def frame_figure(labels: Sequence[str], panels: Sequence[Sequence[Heatmap] | Curves]) -> bytes:
    """Draw the panels in a grid of equal cells. Heatmaps come one for each label, in a column."""
    stacked = len(labels)
    curves = [panel for panel in panels if isinstance(panel, Curves)]
    columns: list[Sequence[Heatmap | Curves]] = [p for p in panels if not isinstance(p, Curves)]
    columns += [curves[first : first + stacked] for first in range(0, len(curves), stacked)]
    across = _ACROSS + (len(columns) % _ACROSS == 1)  # leave no column alone in its row
    down = math.ceil(len(columns) / across)
    width, height = _WIDTH_INCHES * across / _ACROSS, _ROW_INCHES * stacked * down
    figure = Figure((width, height))
    # Margins in inches. Fitting them to the labels would double the time that a report takes.
    margins = {"left": 0.75 / width, "right": 1 - 0.65 / width}
    margins |= {"bottom": 0.5 / height, "top": 1 - 0.45 / height}
    grid = figure.add_gridspec(stacked * down, across, wspace=0.65, hspace=0.52, **margins)
    for number, column in enumerate(columns):
        for row, panel in enumerate(column):
            axes = figure.add_subplot(grid[number // across * stacked + row, number % across])
            if isinstance(panel, Curves):
                _draw_curves(axes, panel)
            else:
                _draw_heatmap(axes, panel, labels[row])
    return _png(figure)


def _draw_heatmap(axes: Any, heatmap: Heatmap, label: str) -> None:
    rows, columns = heatmap.values.shape
    x, y = (
        (axis.start - axis.step / 2, axis.start + (count - 0.5) * axis.step)
        for axis, count in ((heatmap.x, columns), (heatmap.y, rows))
    )
    place = {"origin": "lower", "extent": (*x, *y), "aspect": "auto"}
    image = axes.imshow(heatmap.values, heatmap.colours, interpolation="nearest", **place)
    image.set_clim(heatmap.limits)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
    axes.set_title(f"{heatmap.title}\n{label}", fontsize=10)
    _label(axes.xaxis, heatmap.x)
    _label(axes.yaxis, heatmap.y)
    axes.set_autoscale_on(False)
    axes.grid(False)  # whatever style a notebook has set
    if heatmap.y.whole:  # as a matrix is written
        axes.invert_yaxis()
    if heatmap.markers:
        axes.scatter(*zip(*heatmap.markers, strict=True), s=45, facecolors="none", edgecolors="c")


def _draw_curves(axes: Any, curves: Curves) -> None:
    colours = (_TRUE, _ESTIMATED)[-len(curves.series) :]
    for (label, values), colour in zip(curves.series.items(), colours, strict=True):
        x = curves.x.start + curves.x.step * np.arange(len(values))
        marker = "o" if curves.x.whole and len(x) <= _MOST_DOTS else ""
        axes.plot(x, values, marker=marker, ms=4, color=colour, label=fill(label, 20))
    axes.set_title(curves.title, fontsize=10)
    axes.set_ylim(curves.least, None)
    low, high = axes.get_ylim()
    if curves.least is None and high - low < _LEAST_SPAN_DB:
        axes.set_ylim((low + high - _LEAST_SPAN_DB) / 2, (low + high + _LEAST_SPAN_DB) / 2)
    axes.set_ylabel(curves.quantity)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left + 0.05 * width, bottom, 1.15 * width, height))  # it has no colour bar
    _label(axes.xaxis, curves.x)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, framealpha=0.6)


def _label(drawn: Any, axis: PlotAxis) -> None:
    drawn.set_label_text(axis.label)
    if axis.whole:
        drawn.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def history_figure(
    history: History, yardsticks: Mapping[str, str], symbols: ComplexArray | None = None
) -> bytes | None:
    """Draw NMSE, bit errors and the link by frame, beside the soft symbols [streams, samples].

    Return None where there is nothing to draw.
    """
    curves = dict(yardsticks)
    if REFERENCE in curves and history.has(FLOOR):
        curves[FLOOR] = "the reference's own error"
    for name in (TRUTH, REFERENCE):
        if name in curves and history.has(f"pilots_{name}"):
            curves[f"pilots_{name}"] = "from the pilots alone"
            break
    panels = {"NMSE (dB)": curves} if curves else {}
    others = {"ber": "bit error rate", **LINK_SERIES}
    panels |= {label: {name: ""} for name, label in others.items() if history.has(name)}
    if not panels:
        return None
    figure = Figure((_WIDTH_INCHES, 1.3 + 1.6 * len(panels)), layout="constrained")
    heights = [1.7] + [1] * (len(panels) - 1)
    left: Any = figure
    if symbols is not None:
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2.4, 1))[0]
    column = left.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    if symbols is not None:
        _draw_symbols(right.add_subplot(), symbols)
    frames = history.columns["frame"]
    for axes, (title, series) in zip(column, panels.items(), strict=True):
        for name, label in series.items():
            axes.plot(frames, history.columns[name], ".", ms=_dot_size(len(frames)), label=label)
        axes.set_ylabel(title)
        axes.ticklabel_format(useOffset=False)
        if "ber" in series:
            axes.set_ylim(bottom=-0.05 * axes.get_ylim()[1])
        axes.grid(alpha=0.3)
    top = column[0]
    style = {"color": _MISSED, "transform": top.get_xaxis_transform()}
    for label, marker, chosen in (
        ("not estimated", "x", ~history.estimated),
        ("unscored", "+", history.unscored),
    ):
        if chosen.any():
            top.plot(frames[chosen], np.full(chosen.sum(), 0.96), marker, label=label, **style)
    if top.get_legend_handles_labels()[0]:
        top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, markerscale=1.5)
    _label(column[-1].xaxis, PlotAxis("frame", whole=True))
    return _png(figure)


def _draw_symbols(axes: Any, symbols: ComplexArray) -> None:
    for stream in symbols:
        axes.plot(stream.real, stream.imag, ".", ms=3, mew=0, alpha=0.6)
    colours = ",\na colour for each stream" * (len(symbols) > 1)
    axes.set_title(f"{symbols.size:,} soft symbols of the run{colours}", fontsize=10)
    axes.set(xlabel="I", ylabel="Q", xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
    axes.grid(alpha=0.3)


def comparison_figure(
    runs: Mapping[str, History], shown: Sequence[bool], name: str, label: str
) -> bytes:
    """Draw one column of the runs that are `shown`, by frame and as a distribution."""
    figure = Figure((_WIDTH_INCHES, 4), layout="constrained")
    by_frame, distribution = figure.subplots(1, 2, width_ratios=(1.6, 1))
    lines, labels = [], []
    for number, (run, history) in enumerate(runs.items()):
        if shown[number]:  # a run keeps its colour in every figure
            frames, values = history.columns["frame"], history.columns[name]
            colour, dashes = f"C{number}", "-" if number < 10 else "--"
            by_frame.plot(frames, values, ".", ms=_dot_size(len(frames)), color=colour)
            lines.append(distribution.ecdf(values[np.isfinite(values)], color=colour, ls=dashes))
            labels.append(literal(run))
    by_frame.set_ylabel(label)
    _label(by_frame.xaxis, PlotAxis("frame", whole=True))
    distribution.set(xlabel=label, ylabel="share of frames at or below")
    for axes in (by_frame, distribution):
        axes.grid(alpha=0.3)
    figure.legend(lines, labels, loc="outside upper center", ncols=5, frameon=False)
    return _png(figure)


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's words as mathematics."""
    return text.replace("$", r"\$")


def _dot_size(count: int) -> float:
    return 5 if count <= 500 else 1.5


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()
