"""A sweep's results: a row for each point and method, with 95% confidence intervals."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from hil_receiver.metrics import decibels
from hil_receiver.recording.durable import replacing
from simulator.sweep.plan import Point
from simulator.sweep.trials import Score, Scores

Row = dict[str, Any]


def tabulate(points: Sequence[Point], batches: dict[tuple[int, int], Scores]) -> list[Row]:
    """Batches are joined in the order of their trials, whichever worker finished first."""
    joined: dict[tuple[int, str], list[Score]] = {}
    for (number, _), scores in sorted(batches.items()):
        for method, trials in scores.items():
            joined.setdefault((number, method), []).extend(trials)
    return [
        {**points[number].axes(), "method": method, **_statistics(trials)}
        for (number, method), trials in joined.items()
    ]


def axis_names(rows: Sequence[Row]) -> list[str]:
    """Return the columns that say where a row was measured."""
    names = list(rows[0])
    return names[: names.index("method")]


def write_csv(rows: Sequence[Row], path: Path) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def format_nmse(rows: Sequence[Row]) -> str:
    """Return a text table of the NMSE, with a line for each point and a column for each method."""
    names = axis_names(rows)
    varied = [name for name in names if len({row[name] for row in rows}) > 1] or ["snr_db"]
    lossy = any(row["locked"] < row["trials"] for row in rows)
    lines: dict[tuple[Any, ...], list[str]] = {}
    for row in rows:
        start = [format_value(row[name]) for name in varied] + [str(row["locked"])] * lossy
        cell = f"{row['nmse_db']:.1f}"
        if row["nmse_db_high"] is not None:
            cell += f" ±{row['nmse_db_high'] - row['nmse_db']:.1f}"
        lines.setdefault(tuple(row[name] for name in names), start).append(cell)
    header = [*varied, *["locked"] * lossy, *dict.fromkeys(row["method"] for row in rows)]
    table = [header, *lines.values()]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in table)


def format_value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _statistics(trials: list[Score]) -> Row:
    errors, rates, gains, seconds, locked = (
        [value for value in column if value is not None] for column in zip(*trials, strict=True)
    )
    return {
        "trials": len(trials),
        "locked": sum(locked),
        **_columns("nmse_db", errors, 10),
        **_columns("rate", rates, None),
        **_columns("beamforming_loss_db", gains, -10),
        "seconds": float(f"{np.median(seconds):.3g}") if seconds else None,
    }


def _columns(name: str, values: list[float], per_decade: int | None) -> Row:
    """Return the mean and Student's interval. In dB, the interval is taken on the mean's log."""
    row: Row = dict.fromkeys((name, f"{name}_low", f"{name}_high"))
    if values:
        mean = float(np.mean(values))
        centre = mean if per_decade is None else per_decade / 10 * decibels(mean)
        row[name] = round(centre, 4) + 0.0
    if len(values) > 1:
        reach = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values))
        if per_decade is not None:
            reach *= 10 / math.log(10) / max(mean, 1e-30)
        row[f"{name}_low"], row[f"{name}_high"] = np.round(
            centre + reach * np.r_[-1, 1], 4
        ).tolist()
    return row
