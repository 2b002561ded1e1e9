"""`hil-sim sweep`: compare methods by Monte Carlo."""

import argparse
from collections.abc import Callable
from typing import Any

from hil_receiver.cli.channel_flags import add_array_flags, add_model_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.training_flags import add_payload_flags
from hil_receiver.estimators.settings import Settings
from hil_receiver.runs.options import flag
from hil_receiver.support.errors import InputError
from simulator.cli.lists import add_list, names, numbers, read_list, sizes, switches_or_numbers
from simulator.cli.progress import progress_bar
from simulator.cli.study_flags import add_channel_group, add_method_group, add_output_group
from simulator.sweep.options import USUAL_TRACK_FRAMES, USUAL_TRIALS, SweepOptions

_AXES: dict[str, tuple[Callable[[str], list[Any]], str]] = {
    "snr_db": (numbers, "SNRs (-10:20:5)"),
    "bits": (numbers, "resolutions, from 1 to 7 (1)"),
    "pilots": (numbers, "pilot counts (four for each transmit antenna)"),
    "training": (names, "zc (the default), dft, or files of your own pilots"),
    "size": (sizes, "antennas as RXxTX, such as 8x32 (16x16, or the file's)"),
    "self_calibrate": (numbers, "frames that the twin calibrates itself from; 0 for none"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options]"
    parser.epilog = "example: hil-sim sweep --snr-db -10:20:5 --bits 1,2 --method gamp,adaptive"
    axes = parser.add_argument_group(
        "axes",
        "Every combination is a point. A LIST is split by commas or spaces, and FIRST:LAST:STEP "
        "is a range.",
    )
    for name, (_, text) in _AXES.items():
        add_list(axes, flag(name), text)
    axes.add_argument(
        "--impairment",
        action="append",
        default=[],
        metavar="KEY=LIST",
        help="a key of a profile's [twin] table, such as linewidth_hz=0,10,100; may be repeated",
    )

    channels = add_channel_group(parser, f"{USUAL_TRIALS}, or the whole file")
    add_array_flags(channels)
    channels.add_argument("--taps", type=int, metavar="N", help="delay taps (as the channels have)")
    add_model_flags(channels)
    channels.add_argument("--profile", help="measure through this twin, such as twin_impaired")

    methods, usual = add_method_group(parser), Settings()
    methods.add_argument(
        "--noise-std", choices=["auto"], help="estimate the noise level from the bits"
    )
    for name, kind, text in (
        ("max_iterations", int, "most iterations"),
        ("tolerance", float, "least relative gain in log-likelihood"),
        ("noise_floor", float, "least σ in the likelihood"),
    ):
        text += f" ({getattr(usual, name):g})"
        methods.add_argument(flag(name), type=kind, metavar="N" if kind is int else "X", help=text)

    extras = parser.add_argument_group("tracking and data")
    extras.add_argument(
        "--track", action="store_true", help="also track the channel from trial to trial"
    )
    extras.add_argument(
        "--track-frames", type=int, metavar="N", help=f"trials in a track ({USUAL_TRACK_FRAMES})"
    )
    add_payload_flags(extras)
    add_output_group(parser, "runs/sweep").add_argument(
        "--along", metavar="AXIS", help="plot against this axis, such as bits (the longest)"
    )


def main(args: argparse.Namespace) -> None:
    from simulator.sweep.study import sweep

    for name, (read, _) in _AXES.items():
        setattr(args, name, read_list(flag(name), getattr(args, name), read))
    args.method = read_list("--method", args.method, names)
    args.impairment = _impairments(args.impairment)
    print(sweep(options_from(args, SweepOptions), progress_bar))


def _impairments(words: list[str]) -> dict[str, Any]:
    found: dict[str, list[str]] = {}
    for word in words:
        key, equals, values = word.partition("=")
        if not equals:
            raise InputError(f"--impairment {word!r} must look like linewidth_hz=0,10,100.")
        found.setdefault(key.strip().removeprefix("twin."), []).append(values)
    return {key: read_list(key, values, switches_or_numbers) for key, values in found.items()}
