"""Options for the pilots. The transmitter and the receiver must be given the same ones."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hil_receiver.profiles.quantities import PILOTS, ROOT, TAPS
from hil_receiver.runs.options.base import Option, Options, PathLike
from hil_receiver.support.kinds import opened_later
from hil_receiver.training import Training

USUAL_TRAINING, USUAL_ROOT = "zc", 1
NARROWBAND_BLOCKS, WIDEBAND_BLOCKS = 4, 2  # the paper's four; with taps, a block is far longer


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainingOptions(Options):
    TITLE = "pilots (the same at both ends)"

    pilots: Annotated[
        int | None,
        Option(
            PILOTS,
            f"Pilots in a frame. Default: {NARROWBAND_BLOCKS} for each transmit antenna, or "
            f"with taps, {WIDEBAND_BLOCKS} for each antenna and tap.",
        ),
    ] = None
    training: Annotated[
        PathLike | Training | np.ndarray | None,
        Option(
            opened_later("zc|dft|FILE"),
            "The kind of pilots: zc (Zadoff-Chu), dft, or a file of your own. "
            f"Default: {USUAL_TRAINING}.",
            python="An array is [num_tx, num_pilots].",
        ),
    ] = None
    root: Annotated[
        int | None, Option(ROOT, f"The root of Zadoff-Chu pilots. Default: {USUAL_ROOT}.")
    ] = None
    taps: Annotated[
        int | None, Option(TAPS, "Taps of the channel. Default: as the channels have, or else 1.")
    ] = None
