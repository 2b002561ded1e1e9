"""Flags that choose the estimator."""

import argparse
import json
from typing import Any, Literal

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
        "--track",
        action=argparse.BooleanOptionalAction,
        help="use earlier frames too; the method is then adaptive",
    )
    group.add_argument(
        "--noise-std",
        type=_noise_std,
        metavar="SIGMA|auto",
        help="σ to use in place of the bench's, or auto to estimate it from the bits",
    )
    add_option_flag(group)
    for flag, kind, text in (
        ("--max-iterations", int, f"most iterations ({usual.max_iterations})"),
        ("--tolerance", float, f"least relative gain in log-likelihood, ε ({usual.tolerance:g})"),
        ("--noise-floor", float, f"least σ in the likelihood ({usual.noise_floor:g})"),
        ("--beta", float, "radius of the nuclear-norm ball (20.1 at 16×16, scaled with size)"),
    ):
        group.add_argument(flag, type=kind, metavar="N" if kind is int else "X", help=text)
    return group


def add_option_flag(parser: argparse._ActionsContainer) -> None:
    """Add --option, which gathers a dict in `options`."""
    parser.add_argument(
        "--option",
        dest="options",
        action=_Gather,
        metavar="NAME=VALUE",
        help="for your own method, which finds it in settings.options; repeat it for several",
    )


class _Gather(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        name, equals, text = values.partition("=")
        if not name.strip() or not equals:
            raise argparse.ArgumentError(self, f"{values!r} must look like rank=2")
        gathered = getattr(namespace, self.dest) or {}
        setattr(namespace, self.dest, {**gathered, name.strip(): _value(text)})


def _value(text: str) -> Any:
    """Read JSON, and the numbers and constants that Python spells otherwise. The rest is text."""
    constants = {"True": True, "False": False, "None": None}
    for read in (json.loads, int, float):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return constants.get(text, text)


def _noise_std(text: str) -> float | Literal["auto"]:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None
