"""Flags that choose simulated or synthetic channels."""

import argparse
from typing import Any

CHANNELS_HELP = (
    "a .npy, .npz, .mat, .h5 or text file, or a model: nyusim (the default), nyusim-800mhz, "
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


def add_array_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--rx-array",
        metavar="ARRAY",
        help="linear (the default), rows x columns such as 4x4, separate, or a file of positions",
    )
    parser.add_argument("--tx-array", metavar="ARRAY", help="likewise; separate means users")


def add_file_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--channel-axis", choices=_AXES, help="the axis of the file that counts channels"
    )
    parser.add_argument(
        "--channel-axes",
        metavar="NAMES",
        help="name each axis of the file: count, tap, subcarrier, rx, tx, part; as in count,rx,tx",
    )
    parser.add_argument(
        "--subcarrier", type=int, metavar="K", help="take this one subcarrier, counting from 0"
    )
    parser.add_argument(
        "--channel-variable", metavar="NAME", help="the array to read, where a file holds several"
    )


def add_model_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--bandwidth-hz",
        type=float,
        metavar="HZ",
        help="taps a second, for a model or a ray list (the model's own)",
    )
    parser.add_argument(
        "--motion",
        type=float,
        metavar="X",
        help="one moving scene of the model, at X wavelengths a frame; try 0.02 or 0.2",
    )


def channel_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `open_channels` that the file and model flags give."""
    return {
        "seed": args.seed,
        "axis": _AXES.get(args.channel_axis),
        "variable": args.channel_variable,
        "axes": args.channel_axes,
        "subcarrier": args.subcarrier,
        **{name: getattr(args, name) for name in ("bandwidth_hz", "motion") if name in args},
    }
