"""report.html: one self-contained page, of the same size for any number of frames."""

import base64
import html
import itertools
import json
import math
from array import array
from collections.abc import Iterator
from importlib.resources import files
from string import Template

import numpy as np

from hil_receiver.arrays import RealArray
from hil_receiver.recording.durable import replacing
from hil_receiver.recording.run_folder import REPORT, STACKS, RunFolder
from hil_receiver.reporting import plots
from hil_receiver.reporting.summary import YARDSTICKS, Tally, result_rows, setup_rows
from hil_receiver.reporting.views import frame_views
from hil_receiver.run.outcome import ESTIMATED

_MOST_SETTINGS_CHARACTERS = 100_000


def write_report(folder: RunFolder) -> None:
    tally = Tally()
    columns = {name: array("d") for name in ("frame", *YARDSTICKS, *plots.LINK_SERIES)}
    flags = array("b")
    for record in folder.records():
        tally.add(record)
        flags.append(record["status"] == ESTIMATED)
        for name, column in columns.items():
            column.append(math.nan if record.get(name) is None else record[name])
    series = {name: np.asarray(column) for name, column in columns.items()}
    estimated = np.asarray(flags, bool)

    history = plots.history_figure(series, series["frame"][~estimated])
    figures = [*_frame_figures(folder, series, estimated)]
    figures.insert(1, _figure("By frame", history))
    rows = setup_rows(folder.info) + result_rows(folder.info, tally)
    settings = json.dumps(folder.info.to_json(), indent=2, ensure_ascii=False)
    assets = files(__package__) / "assets"
    page = Template((assets / "report.html").read_text("utf-8")).substitute(
        style=(assets / "style.css").read_text("utf-8"),
        title=html.escape(str(folder.info.name)),
        started=html.escape(str(folder.info.started)),
        rows="".join(f"<dt>{html.escape(k)}</dt><dd>{html.escape(str(v))}</dd>" for k, v in rows),
        figures="\n".join(figures),
        settings=html.escape(settings[:_MOST_SETTINGS_CHARACTERS]),
    )
    with replacing(folder.path / REPORT) as file:
        file.write(page.encode(errors="replace"))


def _frame_figures(
    folder: RunFolder, series: dict[str, RealArray], estimated: RealArray
) -> Iterator[str]:
    """Show the median frame and the worst, so that the page flatters nothing."""
    rows = np.flatnonzero(estimated)
    if not len(rows):
        return
    shown, measure = {rows[-1]: "The last frame"}, None
    for name in YARDSTICKS:
        if len(scored := rows[np.isfinite(series[name][rows])]):
            ranked = scored[np.argsort(series[name][scored])]
            shown, measure = {ranked[(len(ranked) - 1) // 2]: "The median frame"}, name
            shown.setdefault(ranked[-1], "The worst frame")
            break
    for row, title in shown.items():
        record = next(itertools.islice(folder.records(), row, None))
        with folder.stacks() as stacks:
            estimate, truth, reference = (
                stacks[name][row] if name in stacks and row < stacks[name].count else None
                for name in STACKS
            )
        if estimate is not None and np.isfinite(estimate).all():
            title += f": number {record['frame']}"
            if measure:
                title += f", NMSE {record[measure]:.1f} dB {YARDSTICKS[measure]}"
            yield _figure(
                title, plots.frame_figure(frame_views(estimate, truth, reference), record)
            )


def _figure(title: str, png: bytes) -> str:
    title, source = html.escape(title), base64.b64encode(png).decode()
    image = f'<img alt="{title}" src="data:image/png;base64,{source}">'
    return f"<section><h2>{title}</h2>{image}</section>"
