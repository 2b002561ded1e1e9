"""Flags that choose simulated or synthetic channels."""

import argparse
from typing import Any

CHANNELS_HELP = (
    "a .npy, .npz, .mat or text file, or a model: nyusim (the default), nyusim-800mhz, "
    "nyusim-los, nyusim-los-800mhz, few-path, rayleigh"
)
_AXES = {"first": 0, "last": -1}


def add_size_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--num-rx",
        type=int,
        metavar="N",
        help="receive antennas (16, or as given by the profile or file)",
    )
    parser.add_argument("--num-tx", type=int, metavar="N", help="transmit antennas (likewise)")


def add_file_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--channel-axis", choices=_AXES, help="the axis of the file that counts channels"
    )
    parser.add_argument(
        "--channel-variable", metavar="NAME", help="the array to read, where a file holds several"
    )


def channel_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `open_channels`."""
    return {
        "seed": args.seed,
        "axis": _AXES.get(args.channel_axis),
        "variable": args.channel_variable,
    }
