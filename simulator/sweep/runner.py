"""Runs a plan to its end, from wherever it was left."""

import logging
from pathlib import Path

from tqdm import tqdm

from hil_receiver.estimators.dispatch import load_method
from simulator.sweep.plan import Plan
from simulator.sweep.state import State
from simulator.sweep.table import Row, tabulate, write_csv
from simulator.sweep.workers import Workers

_log = logging.getLogger(__name__)


def run_sweep(plan: Plan, folder: Path, workers: Workers, restart: bool = False) -> list[Row]:
    """Finish the plan, write results.csv in `folder`, and return its rows."""
    points, source = plan.points(), plan.channels[0]
    if source.count and plan.trials > source.count:
        _log.warning(
            "%s holds %d channels, so they repeat with new noise and the intervals are too narrow.",
            source.name,
            source.count,
        )
    with State(folder, plan.describe(), restart) as state:
        total = len(points) * plan.trials
        done = sum(len(scores[plan.methods[0]]) for scores in state.scores.values())
        if done:
            _log.warning("resuming %s: %d of %d trials are done.", folder, done, total)
        with tqdm(desc=folder.name, total=total, initial=done, unit="trial", disable=None) as bar:
            if done < total:
                for name in plan.methods:
                    load_method(name)  # compiled once here, then cached for the workers
            for key, scores in workers(plan.batches(set(state.scores))):
                state.add(key, scores)
                bar.update(len(scores[plan.methods[0]]))
        rows = tabulate(points, state.scores)
        write_csv(rows, folder / "results.csv")
    return rows


def title_of(plan: Plan) -> str:
    """Return the line that says what a plot or table was measured on."""
    through = ", through the software twin" if plan.profile or plan.impairments else ""
    blind = ", noise level estimated" if plan.blind else ""
    return f"{plan.channels[0].name}, {plan.trials} trials a point{through}{blind}; 95% intervals"
