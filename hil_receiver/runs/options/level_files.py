"""Options for reading sign bits or ADC levels that another receiver saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from hil_receiver.adc import STEP_RANGE
from hil_receiver.runs.options.base import Option, Options
from hil_receiver.support.kinds import opened_later, real, text


@dataclass(frozen=True, kw_only=True, eq=False)
class LevelFileOptions(Options):
    TITLE = "reading the file of levels"

    variable: Annotated[
        str | None, Option(text("NAME"), "The array of levels, where the file holds several.")
    ] = None
    axes: Annotated[
        str | Sequence[str] | None,
        Option(
            opened_later("NAMES"),
            "A name for each axis of the file. The names are count, rx, pilot and part.",
        ),
    ] = None
    step: Annotated[
        float | None,
        Option(
            real(*STEP_RANGE),
            "The ADC's step, in the same units as σ. Default: found from the levels.",
        ),
    ] = None
