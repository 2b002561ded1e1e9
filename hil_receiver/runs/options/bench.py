"""Options for a bench's radios."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from hil_receiver.runs.options.base import Option, Options
from hil_receiver.support.kinds import SWITCH, texts


@dataclass(frozen=True, kw_only=True, eq=False)
class AddressOptions(Options):
    TITLE = "bench"

    uri: Annotated[
        str | Sequence[str],
        Option(
            texts("URI"),
            "The radio's address, such as usb:1.4.5 or ip:HOST. For a pair, give two, with the "
            "transmitter first.",
        ),
    ] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class BenchOptions(AddressOptions):
    TITLE = "bench"

    listen: Annotated[
        bool, Option(SWITCH, "Only receive, while `hil-rx tx` or another program transmits.")
    ] = False
