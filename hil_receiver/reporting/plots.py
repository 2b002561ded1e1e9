"""The report's figures, as PNG."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil_receiver.arrays import RealArray
from hil_receiver.reporting.summary import YARDSTICKS
from hil_receiver.reporting.views import BEAMSPACE_FLOOR_DB, View, path_points

LINK_SERIES = {"carrier_offset_hz": "carrier offset (Hz)", "level_dbfs": "level (dBFS)"}
_WIDTH_INCHES, _DPI = 13, 100
_TRUE, _ESTIMATED, _MISSED = "#444444", "#1f77b4", "#d62728"


def frame_figure(views: list[View], record: dict[str, Any]) -> bytes:
    """Draw magnitude, phase and beamspace in a row for each view, and their singular values."""
    figure = Figure((_WIDTH_INCHES, 0.2 + 2.7 * len(views)), layout="constrained")
    grid = figure.add_gridspec(len(views), 4)
    peak = max(np.abs(view.channel).max() for view in views) or 1
    for row, view in enumerate(views):
        magnitude, phase, beams = (figure.add_subplot(grid[row, k]) for k in range(3))
        _heatmap(magnitude, np.abs(view.channel), "viridis", (0, peak), f"{view.label}: magnitude")
        degrees = np.degrees(np.angle(view.channel))
        _heatmap(phase, degrees, "twilight", (-180, 180), f"{view.label}: phase (°)")
        for axes in (magnitude, phase):
            axes.set(xlabel="transmit antenna", ylabel="receive antenna")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        power = view.beamspace_db()
        dy, dx = 1 / np.array(power.shape)
        place = {"origin": "lower", "extent": (-1 - dx, 1 - dx, -1 - dy, 1 - dy)}
        title = f"{view.label}: beamspace (dB)"
        _heatmap(beams, power, "magma", (BEAMSPACE_FLOOR_DB, 0), title, **place)
        beams.set(xlabel="cos(departure)", ylabel="cos(arrival)")
        beams.set_autoscale_on(False)
    beams.scatter(*path_points(record), s=45, facecolors="none", edgecolors="cyan")

    axes = figure.add_subplot(grid[:, 3])
    for view, colour in zip(views, (_TRUE, _ESTIMATED)[-len(views) :], strict=True):
        values = view.singular_values()
        axes.plot(1 + np.arange(len(values)), values, "o-", ms=4, color=colour, label=view.label)
    axes.set(title="Singular values", xlabel="index", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend()
    return _png(figure)


def _heatmap(
    axes: Any,
    values: RealArray,
    colours: str,
    limits: tuple[float, float],
    title: str,
    **place: Any,
) -> None:
    image = axes.imshow(values, colours, aspect="auto", interpolation="nearest", **place)
    image.set_clim(limits)
    axes.set_title(title, fontsize=11)
    axes.figure.colorbar(image, ax=axes, pad=0.02)


def history_figure(series: Mapping[str, RealArray], missed: RealArray) -> bytes:
    """Draw NMSE and the link by frame. `missed` lists the frames that have no estimate."""
    present = {name for name, values in series.items() if np.isfinite(values).any()}
    panels = [("NMSE (dB)", [name for name in YARDSTICKS if name in present])]
    panels += [(label, [name]) for name, label in LINK_SERIES.items() if name in present]
    figure = Figure((_WIDTH_INCHES, 1.3 + 1.6 * len(panels)), layout="constrained")
    heights = [1.7] + [1] * (len(panels) - 1)
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    size = 5 if len(series["frame"]) <= 500 else 1.5
    for axes, (label, names) in zip(column, panels, strict=True):
        for name in names:
            axes.plot(series["frame"], series[name], ".", ms=size, label=YARDSTICKS.get(name))
        axes.set_ylabel(label)
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.3)
    top = column[0]
    if len(missed):
        along = top.get_xaxis_transform()
        top.plot(
            missed,
            np.full(len(missed), 0.96),
            "x",
            color=_MISSED,
            transform=along,
            label="not estimated",
        )
    if top.lines:
        top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, markerscale=1.5)
    column[-1].set_xlabel("frame")
    column[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _png(figure)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()
