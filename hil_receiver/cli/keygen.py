"""`hil-rx keygen`: a CURVE key pair."""

import argparse
from pathlib import Path

from hil_receiver.cli.terminal import print_rows
from hil_receiver.service.security import write_keys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", type=Path, metavar="NAME", help="writes NAME.key and NAME.key_secret"
    )


def main(args: argparse.Namespace) -> None:
    public, secret = write_keys(args.name)
    print_rows(
        [("public", f"{public}: give it to the other end"), ("secret", f"{secret}: keep it here")]
    )
