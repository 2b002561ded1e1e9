"""Options for how samples become levels."""

from dataclasses import dataclass
from typing import Annotated

from hil_receiver.profiles.quantities import BITS, SNR_DB
from hil_receiver.runs.options.base import Option, PathLike
from hil_receiver.runs.options.channels import SeedOptions
from hil_receiver.support.kinds import (
    choice,
    path,
    whole,
)

FRAMES = whole(1, 2**53)  # JSON holds whole numbers exactly up to here


@dataclass(frozen=True, kw_only=True, eq=False)
class CaptureOptions(SeedOptions):
    TITLE = "receiver"

    snr_db: Annotated[
        float | None,
        Option(
            SNR_DB,
            "The SNR in dB, which is 1/σ² as in the paper. The twin runs at it (default: 0). "
            "Other samples get dither that brings them down to it.",
        ),
    ] = None
    bits: Annotated[
        int | None,
        Option(
            BITS,
            "The receiver's resolution, from 1 to 7 bits. Default: as the profile or the recording "
            "has, or else 1.",
        ),
    ] = None
    calibration: Annotated[PathLike | None, Option(path(), "A file from `hil-rx calibrate`.")] = (
        None
    )
    sync: Annotated[
        str,
        Option(
            choice(("signs", "assisted")),
            "Synchronise from the sign bits (signs), or from the 12-bit samples (assisted).",
        ),
    ] = "signs"
