"""`hil-rx replay`: estimate again from recorded signs, or find frames in anybody's samples."""

import argparse
from pathlib import Path

from hil_receiver.cli.bench_flags import add_capture_flags
from hil_receiver.cli.channel_flags import add_file_flags, add_size_flags
from hil_receiver.cli.client_flags import add_client_flags
from hil_receiver.cli.estimator_flags import add_estimator_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.output_flags import add_output_flags
from hil_receiver.cli.terminal import Terminal
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.runs.replay import ReplayOptions, replay_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a run folder made with --record, a SigMF file or archive, or raw I/Q samples",
    )
    parser.add_argument("--frames", type=int, metavar="N", help="stop after this many frames")
    add_estimator_flags(parser).description = "What is not given is as in the recorded run."
    add_output_flags(parser)
    samples = parser.add_argument_group("samples that another tool captured")
    samples.add_argument("--profile", help="the bench profile whose frames to look for")
    samples.add_argument(
        "--format", metavar="TYPE", help="of a raw file: cf32 (GNU Radio), ci16 (iio_readdev), …"
    )
    samples.add_argument(
        "--sample-rate", type=float, metavar="HZ", help="where the file or profile has it wrong"
    )
    samples.add_argument("--snr-db", type=float, metavar="X", help="add dither down to this SNR")
    samples.add_argument("--seed", type=int, default=0, metavar="N", help="of the dither (0)")
    samples.add_argument(
        "--channels", metavar="FILE", help="score frame k against channel k of this file"
    )
    add_file_flags(samples)
    add_size_flags(samples)
    add_training_flags(samples)
    add_capture_flags(samples)
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    replay_file(args.recording, options_from(args, ReplayOptions), Terminal())
