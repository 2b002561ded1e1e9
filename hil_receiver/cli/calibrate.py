"""`hil-rx calibrate`: measure and save each chain's gain and phase."""

import argparse
from pathlib import Path

from hil_receiver.cli.bench_flags import add_uri_flag
from hil_receiver.cli.channel_flags import add_array_flags, add_size_flags
from hil_receiver.cli.keywords import options_from
from hil_receiver.runs.calibrate import FIXTURE_FRAMES, RECORDED_FRAMES, CalibrateOptions, calibrate
from hil_receiver.support.quoting import quoted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (PROFILE | --from RECORDING) [options]"
    add = parser.add_argument
    add("profile", nargs="?", metavar="PROFILE", help="a bench, such as pluto_2x2")
    add("--out", type=Path, metavar="FILE", help="where to save it (PROFILE.calibration.json)")
    frames = f"frames to use ({FIXTURE_FRAMES}; with --from, up to {RECORDED_FRAMES})"
    add("--frames", type=int, metavar="N", help=frames)
    fixture = parser.add_argument_group(
        "with a fixture",
        "Join all transmit ports in a combiner, and feed it through 30 dB into a splitter to all "
        "receive ports. See docs/benches.md.",
    )
    add_uri_flag(fixture)
    add_size_flags(fixture)
    fixture.add_argument("--seed", type=int, metavar="N", help="fixes the twin's chains (0)")
    recorded = parser.add_argument_group(
        "without one", "Use the bits of about 50 ordinary frames whose paths come from many angles."
    )
    recorded.add_argument(
        "--from", dest="recording", type=Path, metavar="RECORDING", help="a run made with --record"
    )
    add_array_flags(recorded)


def main(args: argparse.Namespace) -> None:
    calibration, path = calibrate(options_from(args, CalibrateOptions))
    described = calibration.describe()
    for side in ("tx", "rx"):
        for number, chain in enumerate(described[side], 1):
            name = f"{side.upper()}{number}"
            print(f"{name:<5} {chain['gain_db']:+6.2f} dB {chain['phase_deg']:+7.1f}°")
    flag = f"--calibration {quoted(path)}"
    if calibration.from_frames:
        print("The bits cannot show a phase ramp along an array, so all angles may share a shift.")
        print(f"saved. Run with {flag}")
    else:
        print(f"left unexplained: {calibration.fit_db:.0f} dB")
        print(f"saved. Reconnect the antennas, and run with {flag}")
