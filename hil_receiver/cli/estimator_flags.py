"""Flags that choose the estimator."""

import argparse
from typing import Literal

from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.settings import Settings


def add_estimator_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    usual = Settings()
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--method",
        metavar="NAME",
        help=f"{', '.join(METHODS)}, or your own as file.py:function ({usual.method})",
    )
    group.add_argument(
        "--noise-std",
        type=_noise_std,
        metavar="SIGMA|auto",
        help="σ to use in place of the bench's, or auto to estimate it from the bits",
    )
    for flag, kind, text in (
        ("--beta", float, "radius of the nuclear-norm ball (20.1 at 16×16, scaled with size)"),
        ("--max-iterations", int, f"most iterations ({usual.max_iterations})"),
        ("--tolerance", float, f"least relative gain in log-likelihood, ε ({usual.tolerance:g})"),
        ("--noise-floor", float, f"least σ in the likelihood ({usual.noise_floor:g})"),
    ):
        group.add_argument(flag, type=kind, metavar="N" if kind is int else "X", help=text)
    return group


def _noise_std(text: str) -> float | Literal["auto"]:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None
