"""`hil-rx estimate`: estimate from sign bits or ADC levels that your own receiver saved."""

import argparse
from pathlib import Path

from hil_receiver.cli.bench_flags import add_bits_flag
from hil_receiver.cli.channel_flags import add_array_flags, add_file_flags
from hil_receiver.cli.client_flags import add_client_flags
from hil_receiver.cli.estimator_flags import add_estimator_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.output_flags import add_output_flags
from hil_receiver.cli.terminal import Terminal
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.runs.from_levels import LevelsOptions, estimate_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: hil-rx estimate signs.mat --num-tx 4 --snr-db 0 --out runs/a --mat"
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="±1 or 0/1, [num_rx, num_pilots] or a stack of those, in .mat, .npy, HDF5 or text",
    )
    sent = parser.add_argument_group("what was sent", "Give --num-tx, or --training FILE.")
    sent.add_argument("--num-tx", type=int, metavar="N", help="transmit antennas")
    add_training_flags(sent)
    received = parser.add_argument_group("what was received")
    add = received.add_argument
    add("--snr-db", type=float, metavar="X", help="the SNR, 1/σ² (estimated from the bits)")
    add_bits_flag(received)
    add("--step", type=float, metavar="X", help="the ADC's, in the units of σ (from the levels)")
    add("--num-rx", type=int, metavar="N", help="receive antennas (as in the file)")
    add_array_flags(received)
    add("--variable", metavar="NAME", help="the array to read, where the file holds several")
    add("--axes", metavar="NAMES", help="name each axis of the file: count, rx, pilot, part")
    add("--frames", type=int, metavar="N", help="stop after this many frames")
    add_estimator_flags(parser)
    output = add_output_flags(parser)
    output.add_argument("--mat", action="store_true", help="also write estimates.mat, for MATLAB")
    output.add_argument("--record", action="store_true", help="keep the bits too, for replay")
    truth = parser.add_argument_group("scoring")
    truth.add_argument("--channels", metavar="FILE", help="the true channel of each frame")
    add_file_flags(truth)
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    estimate_file(args.file, options_from(args, LevelsOptions), Terminal())
