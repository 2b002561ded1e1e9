"""`hil-rx run`: from a bench or the twin, through the service, to a report."""

import argparse

from hil_receiver.cli.bench_flags import add_bench_flags
from hil_receiver.cli.channel_flags import CHANNELS_HELP, add_file_flags, add_size_flags
from hil_receiver.cli.client_flags import add_client_flags
from hil_receiver.cli.estimator_flags import add_estimator_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.output_flags import add_output_flags
from hil_receiver.cli.terminal import Terminal
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.runs.capture import USUAL_FRAMES, RunOptions, run_bench


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "profile",
        nargs="?",
        default="twin",
        metavar="PROFILE",
        help="a bench's .toml file, or the name of a shipped one (twin)",
    )
    parser.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"frames to capture ({USUAL_FRAMES}, or one for each channel of a file; "
        "with --live, until Ctrl-C)",
    )
    parser.add_argument(
        "--frame-rate", type=float, metavar="HZ", help="capture no faster than this"
    )
    parser.add_argument(
        "--snr-db",
        type=float,
        metavar="X",
        help="1/σ², as in the paper: the twin's noise (0), or what dither brings a bench down to",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of noise and channels (0)"
    )
    link = parser.add_argument_group("channels and pilots")
    link.add_argument("--channels", metavar="FILE|MODEL", help=CHANNELS_HELP)
    add_file_flags(link)
    add_size_flags(link)
    add_training_flags(link)
    add_estimator_flags(parser).add_argument(
        "--beta-percentile",
        type=float,
        metavar="P",
        help="take β from this percentile of the nuclear norms of --channels (the paper: 90)",
    )
    output = add_output_flags(parser)
    output.add_argument("--record", action="store_true", help="keep the sign bits, as SigMF")
    output.add_argument(
        "--record-samples", action="store_true", help="keep the 12-bit samples as well"
    )
    add_bench_flags(parser)
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    run_bench(args.profile, options_from(args, RunOptions), Terminal())
