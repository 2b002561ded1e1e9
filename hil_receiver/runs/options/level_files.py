"""Options for reading sign bits or ADC levels that another receiver saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from hil_receiver.adc import STEP_RANGE
from hil_receiver.readers.codings import CODINGS, PACKINGS
from hil_receiver.readers.pilots import CONVENTIONS
from hil_receiver.runs.options.base import Option, Options, PathLike
from hil_receiver.support.kinds import choice, opened_later, real, text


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
    coding: Annotated[
        str | None,
        Option(
            choice(CODINGS),
            "How unsigned codes stand for levels. Default: the coding that fits the pilots.",
        ),
    ] = None
    packing: Annotated[
        str | None,
        Option(
            choice(PACKINGS),
            "The values are bytes or words of packed codes, the first in the top (msb) or the "
            "bottom (lsb) bits. Default: as fits the pilots.",
        ),
    ] = None
    convention: Annotated[
        str | None,
        Option(
            choice(CONVENTIONS),
            "How the matrix P in --training FILE was sent: Y = H·P, H·Pᵀ or H·Pᴴ. Default: as its "
            "shape and the levels show.",
        ),
    ] = None
    thresholds: Annotated[
        PathLike | None,
        Option(
            opened_later("FILE|none"),
            "A file of the comparators' thresholds, [num_rx] or [num_rx, num_pilots], in the units "
            "of --noise-std and --step. Default: those beside the levels, if there are any.",
        ),
    ] = None
    step: Annotated[
        float | None,
        Option(
            real(*STEP_RANGE),
            "The ADC's step, in any units, such as ADC counts. Give --noise-std and --thresholds "
            "in the same units, or state the noise by --snr-db. Default: found from the levels.",
        ),
    ] = None
