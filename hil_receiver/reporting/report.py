"""A run as a page: report.html, of the same size for any number of frames, and Jupyter's view."""

import itertools
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hil_receiver.pipeline.info import RunInfo
from hil_receiver.recording.run_folder import REPORT, STACKS, RunFolder
from hil_receiver.reporting import markup, plots
from hil_receiver.reporting.history import History
from hil_receiver.reporting.summary import reference_name, result_rows, setup_rows, yardsticks
from hil_receiver.reporting.tally import Record
from hil_receiver.reporting.views import frame_panels, frame_views
from hil_receiver.support.array_types import ComplexArray

Channels = Sequence[ComplexArray | None]

_MOST_SETTINGS_CHARACTERS, _MOST_PATHS = 100_000, 12
_PATH_COLUMNS = {
    "user": "user",
    "aoa_deg": "arrival (°)",
    "aoa_elevation_deg": "its elevation (°)",
    "aod_deg": "departure (°)",
    "aod_elevation_deg": "its elevation (°)",
    "delay_taps": "delay (taps)",
    "doppler": "Doppler",
}
_FOOTNOTE = (
    "Quantised samples carry no absolute amplitude, so NMSE and the pictures use the complex scale "
    "that fits each estimate best. NMSE is averaged over frames as a ratio. Angles assume the "
    "stated arrays, by default half-wavelength lines. Circles mark the paths that the method found."
)


def write_report(folder: RunFolder) -> None:
    info, history = folder.info, History(folder.records())
    shown = _rows_to_show(info, history)
    with folder.stacks() as stacks:  # in order, as an archive can only be read forwards
        found = {
            row: {name: stack[row] for name, stack in stacks.items() if row < stack.count}
            for row in sorted(shown)
        }
    frames = []
    for row, title in shown.items():
        record = folder.record(row)
        frames.append(_frame_section(info, history, title, record, [*map(found[row].get, STACKS)]))
    settings = json.dumps(info.to_json(), indent=2, ensure_ascii=False)[:_MOST_SETTINGS_CHARACTERS]
    sections = [
        _summary_section(info, history),
        *frames[:1],
        _history_section(info, history),
        *frames[1:],
        f'<p class="quiet">{_FOOTNOTE}</p>',
        markup.section(
            "", f"<details><summary>Settings</summary><pre>{markup.text(settings)}</pre></details>"
        ),
    ]
    subtitle = f"channel estimates, {info.started}"
    markup.write_page(folder.path / REPORT, str(info.name), subtitle, "\n".join(sections))


def notebook_html(
    info: RunInfo, records: Sequence[Record], frame_arrays: Callable[[int], Channels]
) -> str:
    """Return the summary, the median frame and the history, as a fragment for a notebook.

    `frame_arrays(k)` gives the estimate, the truth and the reference of `records[k]`.
    """
    history = History(records)
    sections = [_summary_section(info, history)]
    for row, title in itertools.islice(_rows_to_show(info, history).items(), 1):
        sections.append(_frame_section(info, history, title, records[row], frame_arrays(row)))
    return f"<div>{''.join(sections)}{_history_section(info, history)}</div>"


def _summary_section(info: RunInfo, history: History) -> str:
    return markup.section("", markup.table((), setup_rows(info) + result_rows(info, history.tally)))


def _history_section(info: RunInfo, history: History) -> str:
    png = plots.history_figure(history, yardsticks(info, history.tally))
    return "" if png is None else markup.section("By frame", markup.image("By frame", png))


def _rows_to_show(info: RunInfo, history: History) -> dict[int, str]:
    """Choose the median frame and the worst, so that the page flatters nothing."""
    for name, words in yardsticks(info, history.tally).items():
        if history.tally.mean(name) is not None:
            ranked = history.ranked(name)
            shown = {ranked[(len(ranked) - 1) // 2]: "The median frame"}
            shown.setdefault(ranked[-1], "The worst frame")
            frames, values = history.columns["frame"], history.columns[name]
            return {
                row: f"{title}: number {frames[row]:.0f}, NMSE {values[row]:.1f} dB {words}"
                for row, title in shown.items()
            }
    last = np.flatnonzero(history.estimated)[-1:].tolist()
    return {row: f"The last frame: number {history.columns['frame'][row]:.0f}" for row in last}


def _frame_section(
    info: RunInfo,
    history: History,
    title: str,
    record: Record,
    channels: Channels,
) -> str:
    estimate, truth, reference = channels
    if estimate is None or not np.isfinite(estimate).all():
        return ""
    views = frame_views(estimate, truth, reference, reference_name(info, history.tally))
    panels = frame_panels(views, info.rx_array, info.tx_array, record["paths"])
    picture = markup.image(title, plots.frame_figure([view.label for view in views], panels))
    return markup.section(title, picture + _paths(record))


def _paths(record: Record) -> str:
    paths: list[dict[str, Any]] = record["paths"]
    if record.get("geometry_fits") is False:
        return "<p>No paths: the stated geometry does not fit this frame's bits.</p>"
    if not paths:
        return ""
    keys = [key for key in _PATH_COLUMNS if any(path.get(key) is not None for path in paths)]
    gains = [math.hypot(*path["gain"]) for path in paths]
    rows = [
        [
            f"{number + 1}" + " (angles ambiguous)" * bool(path.get("ambiguous")),
            f"{20 * math.log10(gain / max(gains)):.1f}" if gain else "",
            *("" if path.get(key) is None else f"{path[key]:.4g}" for key in keys),
        ]
        for number, (path, gain) in enumerate(zip(paths, gains, strict=True))
    ]
    header = ["path", "gain (dB)", *(_PATH_COLUMNS[key] for key in keys)]
    more = len(paths) - _MOST_PATHS
    return markup.table(header, rows[:_MOST_PATHS]) + f"<p>And {more} weaker.</p>" * (more > 0)
