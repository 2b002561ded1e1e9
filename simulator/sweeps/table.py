"""A sweep's results: a row for each point and method, with 95% confidence intervals."""

import csv
import io
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from hil_receiver.metrics import decibels
from hil_receiver.recording.durable import replacing
from hil_receiver.reporting.bit_errors import BitErrors
from simulator.sweeps.batch import Point, Results, Score
from simulator.sweeps.plan import Plan

Row = dict[str, Any]
Groups = Sequence[Sequence[Score]]  # trials, in groups that are independent of each other


def tabulate(plan: Plan, results: Results) -> list[Row]:
    rows = []
    for point, method, batches in _joined(plan, results):
        alone = plan.trials_are_independent(point)
        groups = [[score] for batch in batches for score in batch] if alone else batches
        rows.append({**point.axes(), "method": method, **_statistics(groups, plan)})
    return rows


def tabulate_by_frame(plan: Plan, results: Results) -> list[Row]:
    """Return a row for each frame of a track, averaged over the tracks."""
    rows = []
    for point, method, tracks in _joined(plan, results):
        for frame, scores in enumerate(itertools.zip_longest(*tracks)):
            figures = _statistics([[score] for score in scores if score is not None], plan)
            rows.append({**point.axes(), "frame": frame, "method": method, **figures})
    return rows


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


def format_table(rows: Sequence[Row], metric: str) -> str:
    """Return one metric as text, with a line for each point and a column for each method."""
    names = axis_names(rows)
    varied = [name for name in names if len({row[name] for row in rows}) > 1] or ["snr_db"]
    lossy = any(row["locked"] < row["trials"] for row in rows)
    methods = list(dict.fromkeys(row["method"] for row in rows if row[metric] is not None))
    points: dict[tuple[Any, ...], dict[str, Row]] = {}
    for row in rows:
        points.setdefault(tuple(row[name] for name in names), {})[row["method"]] = row
    table = [[*varied, *["locked"] * lossy, *methods]]
    for found in points.values():
        first = next(iter(found.values()))
        start = [format_value(first[name]) for name in varied] + [str(first["locked"])] * lossy
        table.append(start + [_cell(found.get(method), metric) for method in methods])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in table)


def format_value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _cell(row: Row | None, metric: str) -> str:
    if row is None or row[metric] is None:
        return "-"
    mean, high = row[metric], row[f"{metric}_high"]
    if metric == "ber":  # the interval reaches further up than down
        return f"{mean:.2g} +{high - mean:.1g}" if mean else f"<{high:.2g}"
    return f"{mean:z.1f}" + ("" if high is None else f" ±{high - mean:.1f}")


def _joined(plan: Plan, results: Results) -> Iterator[tuple[Point, str, list[list[Score]]]]:
    """Batches come in the order of their trials, whichever worker finished first."""
    joined: dict[tuple[int, str], list[list[Score]]] = {}
    for (number, _), scores in sorted(results.items()):
        for method, trials in scores.items():
            joined.setdefault((number, method), []).append(trials)
    points = list(plan.grid)
    return ((points[number], method, batches) for (number, method), batches in joined.items())


def _statistics(groups: Groups, plan: Plan) -> Row:
    trials = [score for group in groups for score in group]
    seconds = [score.seconds for score in trials if score.seconds is not None]
    return {
        "trials": len(trials),
        "locked": sum(score.locked for score in trials),
        **_columns("nmse_db", groups, "nmse", 10),
        **_columns("rate", groups, "rate", None),
        **_columns("beamforming_loss_db", groups, "beam_gain", -10),
        "seconds": float(f"{np.median(seconds):.3g}") if seconds else None,
        **(_bit_errors(groups) if plan.payload else {}),
    }


def _columns(name: str, groups: Groups, field: str, per_decade: int | None) -> Row:
    """Return the mean and Student's interval. In dB, the interval is taken on the mean's log.

    With G groups of sums s and sizes n, the mean m has variance Σ(s − n·m)²/(Σn)² · G/(G − 1).
    """
    row: Row = dict.fromkeys((name, f"{name}_low", f"{name}_high"))
    values = [
        [v for score in group if (v := getattr(score, field)) is not None] for group in groups
    ]
    if not any(values):
        return row
    sums, sizes = np.array([(sum(group), len(group)) for group in values if group]).T
    mean, count = float(sums.sum() / sizes.sum()), len(sums)
    centre = mean if per_decade is None else per_decade / 10 * decibels(mean)
    row[name] = round(centre, 4) + 0.0
    if count > 1:
        error = np.linalg.norm(sums - sizes * mean) / sizes.sum() * math.sqrt(count / (count - 1))
        reach = float(stdtrit(count - 1, 0.975) * error)
        if per_decade is not None:
            reach *= 10 / math.log(10) / max(mean, 1e-30)
        row[f"{name}_low"], row[f"{name}_high"] = round(centre - reach, 4), round(centre + reach, 4)
    return row


def _bit_errors(groups: Groups) -> Row:
    count = BitErrors()
    for group in groups:
        count.add(sum(s.bit_errors or 0 for s in group), sum(s.payload_bits or 0 for s in group))
    names = ("ber", "ber_low", "ber_high", "bit_errors", "payload_bits")
    if count.rate is None:
        return dict.fromkeys(names)
    rates = [float(f"{rate:.4g}") for rate in (count.rate, *count.interval())]
    return dict(zip(names, [*rates, count.errors, count.bits], strict=True))
