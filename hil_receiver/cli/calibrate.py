"""`hil-rx calibrate`: measure and save each chain's gain and phase."""

import argparse
import shlex
from pathlib import Path

from hil_receiver.cli.bench_flags import add_uri_flag
from hil_receiver.cli.channel_flags import add_size_flags
from hil_receiver.errors import InputError
from hil_receiver.link.calibration import Calibration
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.calibrating import measure_calibration

_TWIN_ANTENNAS = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "First join all transmit ports in a combiner, and feed it through 30 dB into a splitter "
        "to all receive ports. See docs/benches.md."
    )
    parser.add_argument("profile", help="a profile's file, or a shipped one such as pluto_2x2")
    add_uri_flag(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="where to save it (PROFILE.calibration.json)"
    )
    parser.add_argument("--frames", type=int, default=4, metavar="N", help="frames to average (4)")
    twin = parser.add_argument_group("twin")
    add_size_flags(twin)
    twin.add_argument("--seed", type=int, default=0, metavar="N", help="fixes its chains (0)")


def main(args: argparse.Namespace) -> None:
    profile = load_profile(args.profile)
    path = args.out or Path(f"{profile.name}.calibration.json")
    _check_destination(path)
    calibration = measure_calibration(
        profile,
        (profile.num_rx or _TWIN_ANTENNAS) if args.num_rx is None else args.num_rx,
        (profile.num_tx or _TWIN_ANTENNAS) if args.num_tx is None else args.num_tx,
        uris=args.uri,
        frames=args.frames,
        seed=args.seed,
    )
    calibration.save(path)
    described = calibration.describe()
    for side in ("tx", "rx"):
        for number, chain in enumerate(described[side], 1):
            name = f"{side.upper()}{number}"
            print(f"{name:<5} {chain['gain_db']:+6.2f} dB {chain['phase_deg']:+7.1f}°")
    print(f"left unexplained: {calibration.fit_db:.0f} dB")
    print(f"saved. Reconnect the antennas, and run with --calibration {shlex.quote(str(path))}")


def _check_destination(path: Path) -> None:
    """Fail before measuring. An older calibration may be replaced, but no other file."""
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}. Create it, or choose another --out.")
    if path.exists():
        try:
            Calibration.load(path)
        except InputError:
            raise InputError(
                f"{path} exists and is not a calibration. Choose another --out."
            ) from None
