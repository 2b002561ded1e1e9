"""What both ends of a link derive from a profile and a training."""

import os

from hil_receiver.checks import check_size, whole_number
from hil_receiver.errors import InputError
from hil_receiver.link.calibration import Calibration
from hil_receiver.link.layout import BareLayout, FrameLayout
from hil_receiver.observation import noise_std_at
from hil_receiver.profiles.profile import Profile
from hil_receiver.training import Training


def plan_layout(profile: Profile, training: Training, num_rx: int) -> BareLayout:
    """Return the frame that this bench sends, and refuse a size that its wiring cannot measure."""
    check_size(num_rx, training.num_tx, training.num_pilots)
    serial = profile.bench.wiring == "synthetic"
    wired = (profile.num_rx, profile.num_tx)
    if not serial and not profile.is_twin and wired != (num_rx, training.num_tx):
        raise InputError(
            f"{profile.path.name} is wired for {wired[0]}×{wired[1]} antennas, not "
            f"{num_rx}×{training.num_tx}. For any size, use pluto_cable."
        )
    if not profile.frame.preamble:
        return BareLayout(training, num_rx, serial)
    frame = profile.frame
    return FrameLayout(training, num_rx, serial, frame.preamble_root, frame.oversampling)


def plan_snr_db(profile: Profile, snr_db: float | None, seed: int) -> float | None:
    """Return the SNR asked for, or else the profile's. Refuse a bad one, or a bad seed, now."""
    whole_number("seed", seed, 0, 2**63 - 1)
    if snr_db is None:
        return profile.snr_db
    noise_std_at(snr_db)
    return snr_db


def plan_calibration(profile: Profile, path: str | os.PathLike[str] | None) -> Calibration | None:
    """Load the calibration at `path`, or else the one that the profile names, if any."""
    if path is None and profile.bench.calibration is not None:
        path = profile.path.parent / os.path.expanduser(profile.bench.calibration)
    return None if path is None else Calibration.load(path)
