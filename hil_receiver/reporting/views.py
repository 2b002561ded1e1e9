"""What the report and the live page draw for one frame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.metrics import best_scale
from hil_receiver.reporting.beams import Scan, scan
from hil_receiver.reporting.panels import Curves, Heatmap, PlotAxis
from hil_receiver.support.array_types import ComplexArray, RealArray

Panel = Curves | list[Heatmap]
PathRecords = Sequence[Mapping[str, Any]]

FLOOR_DB = -30.0
_DELAY = PlotAxis("delay (taps)", whole=True)
_BINS_A_TAP = 8  # makes the frequency response a smooth curve


@dataclass(frozen=True, eq=False)
class ChannelView:
    """One labelled channel [taps, rx, tx], at the nominal norm or scaled onto one that is."""

    label: str
    channel: ComplexArray
    paths: PathRecords = ()


def frame_views(
    estimate: ComplexArray,
    yardsticks: Mapping[str, ComplexArray | None],
    paths: PathRecords = (),
    true_paths: PathRecords = (),
) -> list[ChannelView]:
    """Return the first yardstick at hand, if any, and then the estimate at its best scale."""
    estimate = _nominal(estimate)
    for label, yardstick in yardsticks.items():
        if yardstick is not None and np.isfinite(yardstick).all() and yardstick.any():
            yardstick = _nominal(yardstick)
            scale = best_scale(yardstick.reshape(1, -1), estimate.reshape(1, -1))
            return [
                ChannelView(label, yardstick, true_paths),
                ChannelView("estimated", scale * estimate, paths),
            ]
    return [ChannelView("estimated", estimate, paths)]


def frame_panels(
    views: Sequence[ChannelView], rx_array: AntennaArray, tx_array: AntennaArray
) -> list[Panel]:
    """Return curves that compare the views, and lists that hold a heatmap for each view.

    Power is in dB below that of one path which has the whole channel's.
    """
    scans = scan(rx_array, "rx"), scan(tx_array, "tx")
    wideband = len(views[0].channel) > 1
    tap = int(np.argmax(np.sum(np.abs(views[0].channel) ** 2, axis=(1, 2))))
    of_tap = f" of tap {tap}" * wideband
    matrices = {view.label: view.channel[tap] for view in views}
    values = {label: np.linalg.svd(matrix, compute_uv=False) for label, matrix in matrices.items()}
    rows = {v.label: _decibels(np.mean(np.abs(v.channel) ** 2, axis=2).sum(axis=0)) for v in views}
    index = PlotAxis("index", 1, whole=True)
    return [
        *(_delay_panels(views, scans) if wideband else ()),
        *_entry_panels(list(matrices.values()), of_tap),
        *_direction_panels(views, scans),
        Curves("singular", f"Singular values{of_tap}", index, values, 0, "amplitude (linear)"),
        Curves(
            "antennas", "Power by receive antenna", PlotAxis("receive antenna", whole=True), rows
        ),
    ]


def _entry_panels(matrices: Sequence[ComplexArray], of_tap: str) -> list[Panel]:
    axes = PlotAxis("transmit antenna", whole=True), PlotAxis("receive antenna", whole=True)
    peak = float(np.ceil(2 * np.abs(matrices).max())) / 2 or 1.0  # steady from frame to frame
    return [
        [Heatmap(name, title, measure(matrix), *axes, colours, limits) for matrix in matrices]
        for name, title, measure, colours, limits in (
            ("magnitude", f"Magnitude{of_tap} (linear)", np.abs, "viridis", (0, peak)),
            ("phase", f"Phase{of_tap} (°)", _degrees, "twilight", (-180, 180)),
        )
    ]


def _direction_panels(views: Sequence[ChannelView], scans: Sequence[Scan]) -> list[Panel]:
    """Two lines share one picture. An array that resolves elevation needs one of its own."""
    rx, tx = scans
    if rx.elevation is None and tx.elevation is None:
        left, right = rx.beams[0].conj(), tx.beams[0].T
        powers = [
            sum(np.abs(left @ tap @ right) ** 2 for tap in view.channel) / view.channel[0].size
            for view in views
        ]
        points = [[(tx.place(p), rx.place(p)) for p in view.paths] for view in views]
        title = "Power of each link (dB)" if rx.axis.whole and tx.axis.whole else "Beamspace (dB)"
        return [_power_maps("beamspace", title, powers, tx.axis, rx.axis, points)]
    panels: list[Panel] = []
    for end in scans:
        powers = [end.power(view.channel).sum(axis=0) / view.channel[0].size for view in views]
        title = f"Power by {end.axis.label if end.axis.whole else end.name}"
        if end.axis.whole and (end is rx or end.beams.shape[2] == 1):
            continue  # every frame has the receive antennas' curve, and one antenna needs none
        if end.elevation is None:
            series = {v.label: _decibels(p[0]) for v, p in zip(views, powers, strict=True)}
            panels.append(Curves(end.name, title, end.axis, series))
        else:
            points = [[(end.place(p), end.height(p)) for p in view.paths] for view in views]
            panels.append(
                _power_maps(end.name, f"{title} (dB)", powers, end.axis, end.elevation, points)
            )
    return panels


def _delay_panels(views: Sequence[ChannelView], scans: Sequence[Scan]) -> list[Panel]:
    first = views[0].channel
    profiles = {v.label: _decibels(np.mean(np.abs(v.channel) ** 2, axis=(1, 2))) for v in views}
    # A mean over the antennas would hide the fades.
    rx, tx = np.unravel_index(np.argmax(np.sum(np.abs(first) ** 2, axis=0)), first.shape[1:])
    bins = _BINS_A_TAP * len(first)
    responses = {
        v.label: _decibels(np.abs(np.fft.fftshift(np.fft.fft(v.channel[:, rx, tx], bins))) ** 2)
        for v in views
    }
    frequency = PlotAxis("frequency (cycles a tap)", -0.5, 1 / bins)
    panels: list[Panel] = [
        Curves("profile", "Delay profile", _DELAY, profiles),
        Curves("response", f"Frequency response of H[{rx}, {tx}]", frequency, responses),
    ]
    for end in scans:
        if end.beams.shape[2] == 1:  # one antenna's picture would repeat the delay profile
            continue
        powers = [end.power(view.channel).max(axis=1).T / first[0].size for view in views]
        points = [[(p.get("delay_taps"), end.place(p)) for p in view.paths] for view in views]
        subject = end.axis.label if end.axis.whole else end.name
        title = f"{subject.capitalize()} against delay (dB)"
        panels.append(_power_maps(f"{end.name}-delay", title, powers, _DELAY, end.axis, points))
    return panels


def _power_maps(
    name: str,
    title: str,
    powers: Sequence[Any],
    x: PlotAxis,
    y: PlotAxis,
    points: Iterable[Iterable[tuple[float | None, float | None]]],
) -> list[Heatmap]:
    markers = [[(a, b) for a, b in own if a is not None and b is not None] for own in points]
    return [
        Heatmap(name, title, _decibels(power), x, y, "magma", (FLOOR_DB, 0), marked)
        for power, marked in zip(powers, markers, strict=True)
    ]


def _nominal(channel: ComplexArray) -> ComplexArray:
    taps = channel.reshape(-1, *channel.shape[-2:]) / (np.abs(channel).max() or 1)
    return taps * np.sqrt(taps[0].size) / (np.linalg.norm(taps) or 1)


def _degrees(values: ComplexArray) -> RealArray:
    return np.degrees(np.angle(values))


def _decibels(power: RealArray) -> RealArray:
    return 10 * np.log10(np.maximum(power, 10 ** (FLOOR_DB / 10)))
