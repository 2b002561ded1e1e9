"""`hil-rx calibrate`: measure and save each chain's gain and phase."""

import argparse

from hil_receiver.cli.flags import add_flags, options_from
from hil_receiver.runs.calibrate import CalibrateOptions, calibrate
from hil_receiver.support.quoting import quoted

_SHIFT = "The bits cannot show a phase ramp along an array, so {} may share a shift."
_ABOUT_ANGLES = {
    None: _SHIFT.format("all angles") + " --directions removes it.",
    "rx": "The known directions make arrival angles absolute. " + _SHIFT.format("departure angles"),
    "tx": "The known directions make departure angles absolute.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (PROFILE | --from RECORDING) [options]"
    parser.epilog = (
        "The fixture joins all transmit ports in a combiner, and feeds it through 30 dB into a "
        "splitter to all receive ports. See docs/benches.md, and docs/calibration.md for --from."
    )
    add_flags(parser, CalibrateOptions)


def main(args: argparse.Namespace) -> None:
    calibration, path = calibrate(options_from(args, CalibrateOptions))
    described = calibration.describe()
    for side in ("tx", "rx"):
        for number, chain in enumerate(described[side], 1):
            name = f"{side.upper()}{number}"
            print(f"{name:<5} {chain['gain_db']:+6.2f} dB {chain['phase_deg']:+7.1f}°")
    flag = f"--calibration {quoted(path)}"
    if calibration.from_frames:
        print(_ABOUT_ANGLES[calibration.known_directions])
        print(f"saved. Run with {flag}")
    else:
        print(f"left unexplained: {calibration.fit_db:.0f} dB")
        print(f"saved. Reconnect the antennas, and run with {flag}")
