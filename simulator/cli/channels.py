"""`hil-sim channels`: describe a model or a file, and save its channels."""

import argparse
from pathlib import Path

import numpy as np

from hil_receiver.checks import whole_number
from hil_receiver.cli.channel_flags import (
    CHANNELS_HELP,
    add_file_flags,
    add_size_flags,
    channel_options,
)
from hil_receiver.errors import InputError
from hil_receiver.readers.variables import MAX_ENTRIES
from hil_receiver.recording.durable import replacing
from hil_receiver.recording.matlab import FORMAT_VERSION, VERSION_VARIABLE, write_mat
from simulator.channels.source import open_channels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", nargs="?", metavar="MODEL|FILE", help=CHANNELS_HELP)
    parser.add_argument("--count", type=int, help="channels to take (200, or the whole file)")
    parser.add_argument("--seed", type=int, default=0, help="seed of a model (0)")
    add_size_flags(parser)
    add_file_flags(parser)
    parser.add_argument("--out", type=Path, help="save them, normalised, as .npz, .npy or .mat")
    parser.add_argument("--force", action="store_true", help="replace an existing file")


def main(args: argparse.Namespace) -> None:
    if args.out and args.out.suffix not in (".npz", ".npy", ".mat"):
        raise InputError(f"--out must end in .npz, .npy or .mat, not {args.out.name!r}.")
    if args.out and args.out.exists() and not args.force:
        raise InputError(f"{args.out} exists. Choose another name, or pass --force to replace it.")
    source = open_channels(args.channels, args.num_rx, args.num_tx, **channel_options(args))
    rows, columns = source.shape
    most = source.count or MAX_ENTRIES // (rows * columns)
    usual = source.count or min(200, most)
    count = whole_number("--count", usual if args.count is None else args.count, 1, most)
    channels = np.array([source[k] for k in range(count)])

    singular = np.linalg.svd(channels, compute_uv=False)
    energy = np.cumsum(singular**2, axis=1) / (rows * columns)
    print(f"{source.name}: {count} channels of {rows}×{columns}, at unit mean gain")
    print(f"{'percentile':<26}{10:>8}{50:>8}{90:>8}")
    for label, values in (
        ("nuclear norm", singular.sum(axis=1)),
        ("rank for 99% of the energy", 1 + (energy < 0.99).sum(axis=1)),
    ):
        print(f"{label:<26}" + "".join(f"{x:8.1f}" for x in np.percentile(values, [10, 50, 90])))

    if args.out is None:
        return
    if args.out.suffix == ".mat":
        write_mat(args.out, {"H": channels})
    else:
        with replacing(args.out) as file:
            if args.out.suffix == ".npy":
                np.save(file, channels)
            else:
                np.savez(file, allow_pickle=False, H=channels, **{VERSION_VARIABLE: FORMAT_VERSION})
    print(f"saved {args.out}")
