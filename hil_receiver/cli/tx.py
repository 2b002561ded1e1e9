"""`hil-rx tx`: run the transmitter alone, or write its waveform to a file."""

import argparse
from pathlib import Path

from hil_receiver.cli.bench_flags import add_uri_flag
from hil_receiver.cli.channel_flags import CHANNELS_HELP
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.link_flags import add_link_flags
from hil_receiver.runs.transmit import TransmitOptions, Transmitter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PROFILE [options]"
    parser.epilog = "It prints the flags that the receiver needs to find these frames."
    add = parser.add_argument
    add("profile", metavar="PROFILE", help="a profile's file, or a shipped one such as pluto_pair")
    add_uri_flag(parser)
    add("--seconds", type=float, metavar="S", help="stop after this long (default: at Ctrl-C)")
    add("--dwell", type=float, metavar="S", help="go on to the next channel this often (never)")
    add("--seed", type=int, metavar="N", help="of a channel model and of the payload (0)")
    export = parser.add_argument_group("for another transmitter")
    export.add_argument(
        "--export", type=Path, metavar="FILE", help="write a .cf32, .ci16 or .sigmf-meta instead"
    )
    export.add_argument(
        "--frames", type=int, metavar="N", help="frames to write; frame k has channel k (1)"
    )
    add_link_flags(parser, CHANNELS_HELP)


def main(args: argparse.Namespace) -> None:
    transmitter = Transmitter(args.profile, options_from(args, TransmitOptions))
    flags = transmitter.receiver_flags

    def on_air(carrier_hz: float | None) -> None:
        where = f" at {carrier_hz / 1e6:.3f} MHz" if carrier_hz else ""
        print(f"transmitting{where}. Ctrl-C stops it.")
        print(f"Receive with: --listen {flags}", flush=True)

    if args.export is None:
        transmitter.transmit(on_air)
        return
    paths, count = transmitter.export(args.export)
    period, rate_hz = transmitter.layout.period, transmitter.profile.radio.sample_rate_hz
    print(f"wrote {' and '.join(map(str, paths))}: {count:,} × {period:,} samples.")
    print(f"Play it over and over at {rate_hz / 1e6:g} MS/s. Receive with: {flags}")
