"""Flags that choose the pilots and the data. Both ends must be given the same ones."""

import argparse


def add_training_flags(parser: argparse._ActionsContainer) -> None:
    add = parser.add_argument
    add(
        "--pilots",
        type=int,
        metavar="N",
        help="pilots a frame (4·num-tx; with taps, 2·num-tx·taps)",
    )
    add(
        "--training",
        metavar="zc|dft|FILE",
        help="Zadoff-Chu (the default), DFT, or your own pilots",
    )
    add("--root", type=int, metavar="N", help="the Zadoff-Chu root (1)")
    add("--taps", type=int, metavar="N", help="taps to estimate (as the channels have, or 1)")


def add_payload_flags(parser: argparse._ActionsContainer) -> None:
    add = parser.add_argument
    add("--payload", type=int, metavar="N", help="data symbols after the pilots, to count errors")
    add("--modulation", metavar="qpsk|16qam", help="of the data (qpsk)")
    add("--streams", type=int, metavar="N", help="data streams (1, or one for each separate user)")
