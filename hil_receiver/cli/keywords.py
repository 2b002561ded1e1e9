"""From parsed flags to the library's options, which have the same names."""

import argparse
from typing import TypeVar

from hil_receiver.runs.options import Options, names_in

AnyOptions = TypeVar("AnyOptions", bound=Options)


def options_from(args: argparse.Namespace, kind: type[AnyOptions]) -> AnyOptions:
    """An option that the command has no flag for keeps its default."""
    return kind(**{name: getattr(args, name) for name in names_in(kind) if hasattr(args, name)})
