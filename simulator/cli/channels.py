"""`hil-sim channels`: describe a model or a file, and save its channels."""

import argparse
from pathlib import Path

from tqdm import tqdm

from hil_receiver.cli.channel_flags import (
    CHANNELS_HELP,
    add_array_flags,
    add_file_flags,
    add_model_flags,
    add_size_flags,
    channel_options,
)
from simulator.channels.source import open_channels
from simulator.channels.survey import PERCENTILES, check_destination, choose_count, save, survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", nargs="?", metavar="MODEL|FILE", help=CHANNELS_HELP)
    add = parser.add_argument
    add("--count", type=int, metavar="N", help="channels to take (200, or the whole file)")
    add("--out", type=Path, metavar="FILE", help="save them, normalised, as .npz, .npy or .mat")
    add("--force", action="store_true", help="replace an existing file")
    size = parser.add_argument_group("size")
    add_size_flags(size)
    add_array_flags(size)
    size.add_argument("--taps", type=int, metavar="N", help="taps (as the file has, or 1)")
    model = parser.add_argument_group("a model")
    model.add_argument("--seed", type=int, default=0, metavar="N", help="of the draws (0)")
    add_model_flags(model)
    add_file_flags(parser.add_argument_group("a file"))


def main(args: argparse.Namespace) -> None:
    if args.out is not None:
        check_destination(args.out, args.force)
    source = open_channels(
        args.channels,
        args.num_rx,
        args.num_tx,
        rx_array=args.rx_array,
        tx_array=args.tx_array,
        num_taps=args.taps,
        **channel_options(args),
    )
    count = choose_count(source, args.count)
    with tqdm(total=count, unit="channel", delay=2, leave=False, disable=None) as progress:
        found = survey(source, count, progress.update)
    print(found.title)
    if source.reading:
        print(source.reading)
    print(f"{'percentile':<26}" + "".join(f"{p:>8}" for p in PERCENTILES))
    for label, values in found.figures.items():
        print(f"{label:<26}" + "".join(f"{value:8.1f}" for value in values))
    if args.out is not None:
        save(source, count, args.out)
        print(f"saved {args.out}")
