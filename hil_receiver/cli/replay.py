"""`hil-rx replay`: estimate again from recorded signs, or find frames in anybody's samples."""

import argparse
from pathlib import Path

from hil_receiver.cli.bench_flags import add_bits_flag, add_capture_flags
from hil_receiver.cli.client_flags import add_client_flags
from hil_receiver.cli.estimator_flags import add_estimator_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.link_flags import add_link_flags
from hil_receiver.cli.output_flags import add_output_flags
from hil_receiver.cli.terminal import Terminal
from hil_receiver.runs.replay import ReplayOptions, replay_file

_EXAMPLES = """\
examples:
  hil-rx replay runs/first --method gamp
  hil-rx replay capture.cf32 --profile pluto_pair --snr-db 0 --out runs/other"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = f"%(prog)s RECORDING [options]\n\n{_EXAMPLES}"
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a run folder made with --record, or I/Q samples: SigMF, WAV, .mat, .npy, raw, or - "
        "for a pipe",
    )
    parser.add_argument("--frames", type=int, metavar="N", help="stop after this many frames")
    add_bits_flag(parser)
    add_output_flags(parser)
    add_estimator_flags(parser).description = "What is not given is as in the recorded run."
    samples = parser.add_argument_group(
        "samples that another tool captured", "The next three groups describe their frames."
    )
    add = samples.add_argument
    add("--profile", help="the bench profile whose frames to look for")
    add("--format", metavar="TYPE", help="cf32 (GNU Radio), ci16 (iio_readdev), cs8, cu8, …")
    add("--variable", metavar="NAME", help="the array of samples, where a file holds several")
    add("--sample-rate", type=float, metavar="HZ", help="where the file or profile has it wrong")
    add("--snr-db", type=float, metavar="X", help="add dither down to this SNR")
    add("--seed", type=int, metavar="N", help="of the dither, a channel model and the data (0)")
    add_capture_flags(samples)
    add_link_flags(parser, "what was sent: each frame is scored against the channel it carries")
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    replay_file(args.recording, options_from(args, ReplayOptions), Terminal())
