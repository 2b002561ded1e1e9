"""`hil-rx doctor`: check the libraries, the radio and the link."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

from hil_receiver.cli.bench_flags import add_bench_flags, bench_options
from hil_receiver.cli.channel_flags import add_size_flags
from hil_receiver.cli.link_setup import choose_link
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.diagnosis import Finding, check_bench, check_libraries

_INDENT = " " * 19


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "profile", nargs="?", help="the bench to check; without one, only the libraries"
    )
    add_bench_flags(parser)
    frame = parser.add_argument_group("frame (with --listen, as given to the transmitter)")
    add_size_flags(frame)
    add_training_flags(frame)
    parser.set_defaults(channels=None, channel_axis=None, channel_variable=None, seed=0)


def main(args: argparse.Namespace) -> int:
    failed = False
    for finding in _findings(args):
        failed |= finding.fix is not None
        print(f"{'ok' if finding.fix is None else 'FAIL':<6}{finding.name:<13}{finding.detail}")
        if finding.fix:
            print(_INDENT + finding.fix.replace("\n", "\n" + _INDENT), flush=True)
    return int(failed)


def _findings(args: argparse.Namespace) -> Iterator[Finding]:
    profile = None if args.profile is None else load_profile(args.profile)
    if profile is None or profile.radio.backend == "pluto":
        libraries = check_libraries()
        yield libraries
        if libraries.fix is not None:
            return
    if profile is None:
        if args.uri:
            yield Finding(
                "radio", "not checked", "Name its bench: hil-rx doctor pluto_cable --uri URI"
            )
        return
    if not profile.is_twin:  # look at the link as it is, with no dither
        profile = replace(profile, bench=replace(profile.bench, snr_db=None))
    _, training, num_rx = choose_link(args, profile)
    yield from check_bench(profile, training, num_rx, **bench_options(args))
