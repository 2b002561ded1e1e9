"""Flags that `sweep` and `paper` share."""

import argparse
import re
from pathlib import Path

from hil_receiver.cli.channel_flags import CHANNELS_HELP, add_file_flags
from hil_receiver.cli.estimator_flags import add_option_flag
from hil_receiver.estimators.dispatch import METHODS
from simulator.cli.lists import add_list


def add_channel_group(parser: argparse.ArgumentParser, trials: str) -> argparse._ArgumentGroup:
    # argparse would take "-10,0,10" and "-10:20:5" for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    group = parser.add_argument_group("channels")
    group.add_argument("--channels", metavar="MODEL|FILE", help=CHANNELS_HELP)
    group.add_argument("--trials", type=int, metavar="N", help=f"channels a point ({trials})")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="seed of every draw (0)")
    add_file_flags(parser.add_argument_group("reading a file of channels"))
    return group


def add_method_group(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("methods")
    add_list(group, "--method", f"{', '.join(METHODS)}, or your own as file.py:function (all)")
    add_option_flag(group)
    group.add_argument("--beta", type=float, metavar="X", help="radius of the nuclear-norm ball")
    group.add_argument(
        "--beta-percentile",
        type=float,
        metavar="P",
        help="take β from this percentile of the channels' nuclear norms",
    )
    return group


def add_output_group(parser: argparse.ArgumentParser, out: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output and workers")
    group.add_argument(
        "--out", type=Path, default=Path(out), metavar="DIR", help=f"folder of the results ({out})"
    )
    group.add_argument(
        "--restart", action="store_true", help="discard the folder's trials instead of resuming"
    )
    group.add_argument("--workers", type=int, metavar="N", help="local processes (one a core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    return group
