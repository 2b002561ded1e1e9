"""`hil-sim paper`: reproduce the paper's figures."""

import argparse

from hil_receiver.cli.channel_flags import channel_options
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.settings import Settings
from simulator.cli.study_flags import add_study_flags, names, read_list

_PAPER_TRIALS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_flags(parser, "runs/paper", f"{_PAPER_TRIALS}, as in the paper")


def main(args: argparse.Namespace) -> None:
    from simulator.channels.source import open_channels
    from simulator.paper import SNRS_DB, reproduce
    from simulator.sweep.plan import Plan
    from simulator.sweep.workers import open_workers

    channels = open_channels(args.channels, **channel_options(args))
    usual = min(channels.count or _PAPER_TRIALS, _PAPER_TRIALS)
    plan = Plan(
        [channels],
        SNRS_DB,
        trainings=("zc", "dft"),
        methods=read_list("--method", args.method, names, list(METHODS)),
        trials=usual if args.trials is None else args.trials,
        seed=args.seed,
        settings=Settings(beta=args.beta),
        beta_percentile=args.beta_percentile,
    )
    with open_workers(args.workers, args.scheduler) as workers:
        print(reproduce(plan, args.out, workers, args.restart))
    print(f"saved in {args.out}: summary.txt, four figures, and a results.csv for each sweep")
