"""Options for the data that follows the pilots."""

from dataclasses import dataclass
from typing import Annotated

from hil_receiver.modulation import MAX_SUBCARRIERS
from hil_receiver.profiles.quantities import ANTENNAS
from hil_receiver.runs.options.base import Option, Options
from hil_receiver.runs.options.channels import SeedOptions
from hil_receiver.support.checks import MAX_PILOTS
from hil_receiver.support.kinds import ON_OR_OFF, text, whole

USUAL_MODULATION = "qpsk"


@dataclass(frozen=True, kw_only=True, eq=False)
class PayloadOptions(SeedOptions):
    TITLE = "data (the same at both ends)"

    payload: Annotated[
        int | None,
        Option(
            whole(0, MAX_PILOTS),
            "Send this many data symbols after the pilots, and count their bit errors.",
        ),
    ] = None
    modulation: Annotated[
        str | None,
        Option(
            text("qpsk|16qam"),
            f"The data's modulation: qpsk or 16qam. Default: {USUAL_MODULATION}.",
        ),
    ] = None
    streams: Annotated[
        int | None, Option(ANTENNAS, "Data streams. Default: 1, or one for each separate user.")
    ] = None
    ofdm: Annotated[
        int | None,
        Option(
            whole(1, MAX_SUBCARRIERS),
            "Send the data on this many subcarriers. Default: on a single carrier.",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True, eq=False)
class DataAidedOptions(Options):
    TITLE = "estimator"

    data_aided: Annotated[
        bool | None,
        Option(ON_OR_OFF, "Let the payload improve the estimate. The method is then adaptive."),
    ] = None
