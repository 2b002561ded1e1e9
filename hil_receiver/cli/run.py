"""`hil-rx run`: from a bench or the twin, through the service, to a report."""

import argparse

from hil_receiver.cli.bench_flags import add_bench_flags, add_bits_flag
from hil_receiver.cli.channel_flags import CHANNELS_HELP
from hil_receiver.cli.client_flags import add_client_flags
from hil_receiver.cli.estimator_flags import add_estimator_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.link_flags import add_link_flags
from hil_receiver.cli.output_flags import add_output_flags
from hil_receiver.cli.terminal import Terminal
from hil_receiver.runs.capture import USUAL_FRAMES, RunOptions, run_bench

_EXAMPLES = """\
examples:
  hil-rx run --method adaptive --snr-db 10 --out runs/first
  hil-rx run --channels mine.mat --bits 2 --record --out runs/mine
  hil-rx run pluto_cable --uri usb: --snr-db 0 --live"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = f"%(prog)s [PROFILE] [options]\n\n{_EXAMPLES}"
    add = parser.add_argument
    add(
        "profile",
        nargs="?",
        default="twin",
        metavar="PROFILE",
        help="a bench's .toml file, or the name of a shipped one (twin)",
    )
    add(
        "--frames",
        type=int,
        metavar="N",
        help=f"frames to capture ({USUAL_FRAMES}, or one for each channel of a file; "
        "with --live, until Ctrl-C)",
    )
    add(
        "--snr-db",
        type=float,
        metavar="X",
        help="1/σ², as in the paper: the twin's noise (0), or what dither brings a bench down to",
    )
    add_bits_flag(parser)
    add("--seed", type=int, metavar="N", help="of noise, channels and data (0)")
    add("--frame-rate", type=float, metavar="HZ", help="capture no faster than this")
    output = add_output_flags(parser)
    output.add_argument("--record", action="store_true", help="keep the sign bits, as SigMF")
    output.add_argument(
        "--record-samples", action="store_true", help="keep the 12-bit samples as well"
    )
    add_estimator_flags(parser).add_argument(
        "--beta-percentile",
        type=float,
        metavar="P",
        help="take β from this percentile of the nuclear norms of --channels (the paper: 90)",
    )
    add_bench_flags(parser)
    add_link_flags(parser, CHANNELS_HELP)
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    run_bench(args.profile, options_from(args, RunOptions), Terminal())
