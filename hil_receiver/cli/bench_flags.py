"""The flags of every command that opens a bench."""

import argparse
from pathlib import Path
from typing import Any


def add_uri_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--uri",
        action="append",
        default=[],
        help="the radio's address, such as usb:1.4.5 or ip:HOST; twice for a pair, "
        "transmitter first",
    )


def add_capture_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--calibration", type=Path, metavar="FILE", help="a file from `hil-rx calibrate`"
    )
    parser.add_argument(
        "--sync",
        choices=("signs", "assisted"),
        default="signs",
        help="synchronise from the sign bits (the default), or from the 12-bit samples",
    )


def capture_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return those flags as keyword arguments of `find_frames`."""
    return {"calibration": args.calibration, "assisted_sync": args.sync == "assisted"}


def add_bench_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("bench")
    add_uri_flag(group)
    group.add_argument(
        "--listen",
        action="store_true",
        help="receive only: `hil-rx tx` or another program runs the transmitter",
    )
    add_capture_flags(group)


def bench_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return those flags as keyword arguments of `open_bench`."""
    return {"uris": tuple(args.uri), "listen": args.listen, **capture_options(args)}


def add_bits_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--bits", type=int, metavar="N", help="the receiver's resolution, 1 to 7 (1)"
    )
