"""Options for the antennas at each end."""

from dataclasses import dataclass
from typing import Annotated

from hil_receiver.antennas import AntennaArray
from hil_receiver.profiles.quantities import ANTENNAS
from hil_receiver.runs.options.base import Option, Options, PathLike
from hil_receiver.support.kinds import opened_later

_ARRAY = opened_later("ARRAY")
_USUAL_SIZE = "Default: as the profile, the array or the file has, or else 16."


@dataclass(frozen=True, kw_only=True, eq=False)
class SizeOptions(Options):
    TITLE = "antennas"

    num_rx: Annotated[int | None, Option(ANTENNAS, f"Receive antennas. {_USUAL_SIZE}")] = None
    num_tx: Annotated[int | None, Option(ANTENNAS, f"Transmit antennas. {_USUAL_SIZE}")] = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayOptions(Options):
    TITLE = "antennas"

    rx_array: Annotated[
        AntennaArray | PathLike | None,
        Option(
            _ARRAY,
            "The receive array: linear (the default), rows x columns such as 4x4, separate, or a "
            "file of positions.",
        ),
    ] = None
    tx_array: Annotated[
        AntennaArray | PathLike | None,
        Option(
            _ARRAY,
            "The transmit array, given in the same way. Here, separate means independent users.",
        ),
    ] = None
