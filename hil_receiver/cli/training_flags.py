"""Flags that choose the pilots. Transmitter and receiver must be given the same ones."""

import argparse

from hil_receiver.training import KINDS


def add_training_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--pilots", type=int, metavar="N", help="pilots a frame (four for each transmit antenna)"
    )
    parser.add_argument("--training", choices=KINDS, help="Zadoff-Chu (the default) or DFT")
    parser.add_argument("--root", type=int, metavar="N", help="the Zadoff-Chu root (1)")


def add_payload_flags(parser: argparse._ActionsContainer) -> None:
    add = parser.add_argument
    add("--payload", type=int, metavar="N", help="data symbols after the pilots, to count errors")
    add("--modulation", metavar="qpsk|16qam", help="of the data (qpsk)")
    add("--streams", type=int, metavar="N", help="data streams (1, or one for each separate user)")
