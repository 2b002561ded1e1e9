"""Options for reading I/Q samples that another tool captured."""

from dataclasses import dataclass
from typing import Annotated

from hil_receiver.readers.codings import CODINGS
from hil_receiver.runs.options.base import Option, Options
from hil_receiver.support.kinds import choice, real, text


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleFileOptions(Options):
    TITLE = "reading samples that another tool captured"

    format: Annotated[
        str | None,
        Option(
            text("TYPE"),
            "The type of raw samples, such as cf32 (GNU Radio), ci16 (iio_readdev), cs8 or cu8. "
            "Packed signs are cu1, or cu1_lsb where the first is in a byte's lowest bit.",
        ),
    ] = None
    coding: Annotated[
        str | None,
        Option(
            choice(CODINGS),
            "How unsigned codes stand for levels. Default: the coding that the values show.",
        ),
    ] = None
    variable: Annotated[
        str | None, Option(text("NAME"), "The array of samples, where the file holds several.")
    ] = None
    sample_rate: Annotated[
        float | None,
        Option(
            real(1, 1e12, "HZ"),
            "The sample rate in hertz, where the file or the profile has it wrong.",
        ),
    ] = None
