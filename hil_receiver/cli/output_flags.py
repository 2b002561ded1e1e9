"""Flags that say where results go."""

import argparse
from pathlib import Path


def add_output_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="DIR", help="write a run folder with a report")
    group.add_argument("--force", action="store_true", help="replace a run that is in --out")
    group.add_argument(
        "--live", action="store_true", help="serve a live page and publish estimates, on loopback"
    )
    group.add_argument(
        "--live-port", type=int, metavar="PORT", help="serve the live page on this port"
    )
    group.add_argument(
        "--publish", type=int, metavar="PORT", help="publish estimates on this ZeroMQ PUB port"
    )
    return group
