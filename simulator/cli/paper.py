"""`hil-sim paper`: reproduce the paper's figures."""

import argparse

from hil_receiver.cli.keywords import options_from
from simulator.cli.lists import names, read_list
from simulator.cli.progress import progress_bar
from simulator.cli.study_flags import add_channel_group, add_method_group, add_output_group
from simulator.sweep.options import USUAL_TRIALS, SweepOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_channel_group(parser, f"{USUAL_TRIALS}, as in the paper")
    add_method_group(parser)
    add_output_group(parser, "runs/paper")


def main(args: argparse.Namespace) -> None:
    from simulator.paper import reproduce

    args.method = read_list("--method", args.method, names)
    print(reproduce(options_from(args, SweepOptions), progress_bar))
    print(f"saved in {args.out}: summary.txt, four figures, and a results.csv for each sweep")
