"""Runs a plan to its end, from wherever it was left."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.dispatch import load_method
from hil_receiver.reporting.summary import MODULATIONS, counted
from simulator.sweeps.plan import Plan
from simulator.sweeps.state import State
from simulator.sweeps.table import Row, tabulate, tabulate_by_frame, write_csv
from simulator.sweeps.workers import Workers

# Given a sweep's name and its trials, done and in all. What it yields is told of each batch's.
Progress = Callable[[str, int, int], AbstractContextManager[Callable[[int], object]]]

RESULTS, BY_FRAME = "results.csv", "by_frame.csv"
_log = logging.getLogger(__name__)


def run_sweep(
    plan: Plan, folder: Path, workers: Workers, progress: Progress, restart: bool
) -> dict[str, list[Row]]:
    """Finish the plan, write its tables in `folder`, and return their rows by file name."""
    source = plan.channels[0]
    if source.count and plan.trials > source.count:
        _log.warning(
            "%s holds %d channels, so they repeat with new noise and the intervals are too narrow.",
            source.name,
            source.count,
        )
    with State(folder, plan, restart) as state:
        total = len(plan.grid) * plan.trials
        done = sum(len(scores[plan.methods[0]]) for scores in state.scores.values())
        if done:
            _log.warning("resuming %s: %d of %d trials are done.", folder, done, total)
        with progress(folder.name, done, total) as advance:
            if done < total:
                for name in plan.methods:
                    load_method(name)  # compiled once here, then cached for the workers
            for key, scores in workers(plan.batches(set(state.scores))):
                state.add(key, scores)
                advance(len(scores[plan.methods[0]]))
        tables = {RESULTS: tabulate(plan, state.scores)}
        if plan.track_frames:
            tables[BY_FRAME] = tabulate_by_frame(plan, state.scores)
        for name, rows in tables.items():
            write_csv(rows, folder / name)
    return tables


def title_of(plan: Plan) -> str:
    """Return the line that says what a plot or table was measured on."""
    source, payload = plan.channels[0], plan.payload
    arrays = {"receive": source.rx_array, "transmit": source.tx_array}
    parts = [
        source.name,
        source.motion and f"moving {source.motion:g} wavelengths a frame",
        source.num_taps > 1 and f"{source.num_taps} taps",
        *(f"{end}: {_geometry(a, plan)}" for end, a in arrays.items() if not a.is_default),
        f"{plan.trials} trials a point",
        plan.track_frames and f"in tracks of {plan.track_frames}",
        payload and f"{MODULATIONS[payload.modulation]} on {counted(payload.streams, 'stream')}",
        (plan.profile or plan.impairments or plan.calibration_frames)
        and "through the software twin",
        plan.blind and "noise level estimated",
    ]
    return f"{', '.join(str(part) for part in parts if part)}; 95% intervals"


def _geometry(array: AntennaArray, plan: Plan) -> str:
    return array.describe() if len(plan.channels) == 1 else array.kind
