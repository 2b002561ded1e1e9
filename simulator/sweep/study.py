"""A whole sweep: from its options to its tables and plots."""

from hil_receiver.support.errors import unknown_name
from simulator.sweep.options import SweepOptions, choose_plan
from simulator.sweep.plan import Plan
from simulator.sweep.plots import METRICS, plot_metric
from simulator.sweep.runner import BY_FRAME, RESULTS, Progress, run_sweep, title_of
from simulator.sweep.table import format_table
from simulator.sweep.workers import open_workers

_PRINTED = {"nmse_db": "NMSE in dB", "ber": "Bit error rate"}
_AXIS_OF_FLAG = {"self_calibrate": "calibration_frames"}


def sweep(options: SweepOptions, progress: Progress) -> str:
    """Run the sweep, save its files in `options.out`, and return the summary."""
    plan, out = choose_plan(options), options.out
    along, title = _axis(options.along, plan), title_of(plan)
    with open_workers(options.workers, options.scheduler) as workers:
        tables = run_sweep(plan, out, workers, progress, options.restart)
    rows, saved, sections = tables[RESULTS], list(tables), []
    for metric in METRICS:
        path = out / f"{metric.removesuffix('_db')}.png"
        if any(row.get(metric) is not None for row in rows):
            plot_metric(rows, metric, path, title, along)
            saved.append(path.name)
            if metric in _PRINTED:
                sections.append(f"{_PRINTED[metric]}: {title}\n{format_table(rows, metric)}")
        else:
            path.unlink(missing_ok=True)  # an earlier sweep's would pass for this one's
    by_frame = out / "nmse_by_frame.png"
    if any(row["nmse_db"] is not None for row in tables.get(BY_FRAME, ())):
        plot_metric(tables[BY_FRAME], "nmse_db", by_frame, title, "frame")
        saved.append(by_frame.name)
    elif BY_FRAME not in tables:
        for path in (by_frame, out / BY_FRAME):
            path.unlink(missing_ok=True)
    return "\n".join([*sections, f"saved in {out}: {', '.join(saved)}"])


def _axis(flag: str | None, plan: Plan) -> str | None:
    """Return the axis that --along names, by its flag or by its column."""
    if flag is None:
        return None
    name = flag.lstrip("-").replace("-", "_")
    name = _AXIS_OF_FLAG.get(name, name)
    known = ["size", *next(iter(plan.grid)).axes().keys() - {"num_rx", "num_tx"}]
    if name not in known:
        raise unknown_name("axis of this sweep", flag, sorted(known))
    return name
