"""`hil-rx tx`: run the transmitter alone, or write its waveform to a file."""

import argparse
import itertools
import math
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import real_number, whole_number
from hil_receiver.cli.bench_flags import add_uri_flag
from hil_receiver.cli.channel_flags import CHANNELS_HELP, add_file_flags, add_size_flags
from hil_receiver.cli.link_setup import choose_link
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.errors import InputError
from hil_receiver.link.export import export_waveform
from hil_receiver.link.layout import BareLayout
from hil_receiver.link.plan import plan_layout
from hil_receiver.link.transmitter import array_burst, synthetic_burst
from hil_receiver.profiles.profile import Profile, load_profile
from hil_receiver.radios.rig import Rig
from hil_receiver.runs.setup import ChannelSource

_MAX_EXPORT_SAMPLES = 2**30
_CHECK_INTERVAL_S = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("profile", help="a profile's file, or a shipped one such as pluto_pair")
    add_uri_flag(parser)
    add("--seconds", type=float, metavar="S", help="stop after this long (default: at Ctrl-C)")
    add("--dwell", type=float, metavar="S", help="go on to the next channel this often (never)")
    export = parser.add_argument_group("for another transmitter")
    export.add_argument(
        "--export", type=Path, metavar="FILE", help="write a .cf32, .ci16 or .sigmf-meta instead"
    )
    export.add_argument(
        "--frames", type=int, metavar="N", help="frames to write; frame k has channel k (1)"
    )
    link = parser.add_argument_group("link (give the receiver the same size and pilots)")
    link.add_argument("--channels", metavar="FILE", help=CHANNELS_HELP)
    link.add_argument("--seed", type=int, default=0, metavar="N", help="seeds a channel model (0)")
    add_size_flags(link)
    add_training_flags(link)
    add_file_flags(link)


def main(args: argparse.Namespace) -> None:
    profile = load_profile(args.profile)
    _check_flags(args, profile)
    channels, training, num_rx = choose_link(args, profile)
    layout = plan_layout(profile, training, num_rx)
    (_export if args.export else _transmit)(args, profile, layout, _waveforms(layout, channels))


def _receiver_flags(layout: BareLayout) -> str:
    training = layout.training
    return (
        f"--num-rx {layout.num_rx} --num-tx {training.num_tx} --pilots {training.num_pilots} "
        f"--training {training.kind} --root {training.root}"
    )


def _check_flags(args: argparse.Namespace, profile: Profile) -> None:
    name = profile.path.name
    if profile.bench.wiring == "switched":
        raise InputError(f"{name} switches both ends together, so only `hil-rx run` can drive it.")
    if profile.is_twin and not (args.export and profile.frame.preamble):
        raise InputError(f"{name} has no transmitter of its own. Name a bench such as pluto_pair.")
    if profile.bench.wiring != "synthetic" and (args.channels or args.dwell):
        raise InputError(f"{name} has a physical channel. Leave out --channels and --dwell.")
    if args.export and (args.uri or args.seconds or args.dwell):
        raise InputError("--export uses no radio. Leave out --uri, --seconds and --dwell.")
    if args.frames is not None and not args.export:
        raise InputError("--frames goes with --export. To stop a transmitter, use --seconds.")
    for flag, value in (("--seconds", args.seconds), ("--dwell", args.dwell)):
        if value is not None:
            real_number(flag, value, 0.001, 1e9)


def _waveforms(layout: BareLayout, channels: ChannelSource) -> Iterator[ComplexArray]:
    if not layout.serial:
        return itertools.repeat(array_burst(layout).waveform)
    return (synthetic_burst(layout, channels[index]).waveform for index in itertools.count())


def _export(
    args: argparse.Namespace,
    profile: Profile,
    layout: BareLayout,
    waveforms: Iterator[ComplexArray],
) -> None:
    most = _MAX_EXPORT_SAMPLES // layout.period
    count = whole_number("--frames", 1 if args.frames is None else args.frames, 1, most)
    rate_hz, flags = profile.radio.sample_rate_hz, _receiver_flags(layout)
    description = f"hil-receiver frames of {profile.name}, {flags}"
    paths = export_waveform(args.export, itertools.islice(waveforms, count), rate_hz, description)
    print(f"wrote {' and '.join(map(str, paths))}: {count:,} × {layout.period:,} samples.")
    print(f"Play it over and over at {rate_hz / 1e6:g} MS/s. Receive with: {flags}")


def _transmit(
    args: argparse.Namespace,
    profile: Profile,
    layout: BareLayout,
    waveforms: Iterator[ComplexArray],
) -> None:
    _, chains = profile.chains(layout.num_rx, layout.training.num_tx)
    with closing(Rig(profile, args.uri, 0, chains)) as rig:
        rig.transmitter.transmit(next(waveforms))
        carrier_hz = rig.settings().get("carrier_hz")
        where = f" at {carrier_hz / 1e6:.3f} MHz" if carrier_hz else ""
        print(f"transmitting{where}. Ctrl-C stops it.")
        print(f"Receive with: --listen {_receiver_flags(layout)}", flush=True)
        now = time.monotonic()
        end, change = now + (args.seconds or math.inf), now + (args.dwell or math.inf)
        while now < end:
            time.sleep(min(end - now, change - now, _CHECK_INTERVAL_S))
            now = time.monotonic()
            rig.settings()  # asks the radio, so that a lost link is noticed
            if change <= now < end:
                rig.transmitter.transmit(next(waveforms))
                change = now + args.dwell
