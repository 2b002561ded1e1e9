"""`hil-rx doctor`: check the libraries, the radio and the link."""

import argparse
from collections.abc import Iterator

from hil_receiver.cli.bench_flags import add_bench_flags, add_bits_flag, bench_options
from hil_receiver.cli.channel_flags import add_array_flags, add_size_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.cli.training_flags import add_payload_flags, add_training_flags
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.diagnosis import Finding, check_bench, check_libraries
from hil_receiver.runs.options import LinkOptions
from hil_receiver.runs.setup import choose_link

_INDENT = " " * 19


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "profile", nargs="?", help="the bench to check; without one, only the libraries"
    )
    add_bits_flag(parser)
    add_bench_flags(parser)
    frame = parser.add_argument_group("frame (with --listen, as given to the transmitter)")
    add_size_flags(frame)
    add_array_flags(frame)
    add_training_flags(frame)
    add_payload_flags(frame)


def main(args: argparse.Namespace) -> int:
    failed = False
    for finding in _findings(args):
        failed |= finding.fix is not None
        verdict = "FAIL" if finding.fix is not None else "note" if finding.note else "ok"
        print(f"{verdict:<6}{finding.name:<13}{finding.detail}")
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
    link = choose_link(options_from(args, LinkOptions), profile)
    shape = {"rx_array": link.rx_array, "tx_array": link.tx_array, "payload": link.payload_symbols}
    yield from check_bench(
        profile, link.training, link.num_rx, bits=args.bits, **shape, **bench_options(args)
    )
