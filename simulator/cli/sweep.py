"""`hil-sim sweep`: compare methods by Monte Carlo."""

import argparse
import re
from typing import Any

from hil_receiver.cli.channel_flags import channel_options
from hil_receiver.errors import InputError
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.settings import Settings
from simulator.cli.study_flags import add_list, add_study_flags, names, numbers, read_list

_USUAL_TRIALS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A LIST is values split by commas or spaces; FIRST:LAST:STEP is a range."
    add_list(parser, "--snr-db", "SNRs (-10:20:5)")
    add_list(parser, "--pilots", "pilot counts (four for each transmit antenna)")
    add_list(parser, "--training", "zc (the default), dft, or both")
    add_list(parser, "--size", "arrays as RXxTX, such as 8x32 (16x16, or the file's)")
    parser.add_argument(
        "--impairment",
        action="append",
        default=[],
        metavar="KEY=LIST",
        help="a key of a profile's [twin] table, such as linewidth_hz=0,10,100; may be repeated",
    )
    parser.add_argument("--profile", help="measure through this twin, such as twin_impaired")
    parser.add_argument(
        "--noise-std", choices=["auto"], help="estimate the noise level from the bits"
    )
    parser.add_argument(
        "--max-iterations",
        type=int,
        default=Settings.max_iterations,
        metavar="N",
        help="most iterations (%(default)s)",
    )
    parser.add_argument(
        "--noise-floor",
        type=float,
        default=Settings.noise_floor,
        metavar="X",
        help="least σ in the likelihood (%(default)s)",
    )
    add_study_flags(parser, "runs/sweep", f"{_USUAL_TRIALS}, or the whole file")


def main(args: argparse.Namespace) -> None:
    from simulator.channels.source import open_channels
    from simulator.sweep.plan import Plan
    from simulator.sweep.plots import METRICS, plot_metric
    from simulator.sweep.runner import run_sweep, title_of
    from simulator.sweep.table import format_nmse
    from simulator.sweep.workers import open_workers

    sizes = read_list("--size", args.size, _size, [(None, None)])
    channels = [open_channels(args.channels, *size, **channel_options(args)) for size in sizes]
    plan = Plan(
        channels,
        snrs_db=read_list("--snr-db", args.snr_db, numbers, numbers("-10:20:5")),
        pilots=read_list("--pilots", args.pilots, numbers, [None]),
        trainings=read_list("--training", args.training, names, ["zc"]),
        methods=read_list("--method", args.method, names, list(METHODS)),
        impairments=_impairments(args.impairment),
        profile=args.profile,
        trials=(channels[0].count or _USUAL_TRIALS) if args.trials is None else args.trials,
        seed=args.seed,
        settings=Settings(
            beta=args.beta, max_iterations=args.max_iterations, noise_floor=args.noise_floor
        ),
        blind=args.noise_std == "auto",
        beta_percentile=args.beta_percentile,
    )
    with open_workers(args.workers, args.scheduler) as workers:
        rows = run_sweep(plan, args.out, workers, args.restart)
    plots = {metric: f"{metric.removesuffix('_db')}.png" for metric in METRICS}
    for metric, name in plots.items():
        plot_metric(rows, metric, args.out / name, title_of(plan))
    print(f"NMSE in dB: {title_of(plan)}\n{format_nmse(rows)}")
    print(f"saved in {args.out}: results.csv, {', '.join(plots.values())}")


def _size(item: str) -> list[tuple[int, int]]:
    match = re.fullmatch(r"(\d+)(?:[xX×](\d+))?", item)
    if match is None:
        raise InputError(f"{item!r} must look like 8x32, receive antennas first.")
    return [(int(match[1]), int(match[2] or match[1]))]


def _impairments(words: list[str]) -> dict[str, Any]:
    found: dict[str, list[str]] = {}
    for word in words:
        key, equals, values = word.partition("=")
        if not equals:
            raise InputError(f"--impairment {word!r} must look like linewidth_hz=0,10,100.")
        found.setdefault(key.strip().removeprefix("twin."), []).append(values)
    return {key: read_list(key, values, _setting, []) for key, values in found.items()}


def _setting(item: str) -> list[Any]:
    return [item.lower() == "true"] if item.lower() in ("true", "false") else numbers(item)
