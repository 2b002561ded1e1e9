"""Flags that choose the pilots. Transmitter and receiver must be given the same ones."""

import argparse

from hil_receiver.profiles.profile import Profile
from hil_receiver.training import KINDS, Training

_DEFAULT_BLOCKS = 4


def add_training_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--pilots", type=int, metavar="N", help="pilots a frame (four for each transmit antenna)"
    )
    parser.add_argument("--training", choices=KINDS, help="Zadoff-Chu (the default) or DFT")
    parser.add_argument("--root", type=int, metavar="N", help="the Zadoff-Chu root (1)")


def training_from(args: argparse.Namespace, profile: Profile, num_tx: int) -> Training:
    """Flags win over the profile. --seed has no part, so both ends pick the same columns."""
    num_pilots = (
        (profile.num_pilots or _DEFAULT_BLOCKS * num_tx) if args.pilots is None else args.pilots
    )
    root = (profile.root or 1) if args.root is None else args.root
    return Training.of_kind(
        args.training or profile.training or "zc", num_tx, num_pilots, root=root
    )
