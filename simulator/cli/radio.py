"""`hil-sim radio`: serve a profile's radios over the iiod protocol."""

import argparse
import threading
from pathlib import Path

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import real_number, whole_number
from hil_receiver.errors import InputError
from hil_receiver.profiles.profile import Profile, load_profile
from simulator.channels.source import open_channels
from simulator.iiod.bench import DEFAULT_PPM, EmulatedBench
from simulator.iiod.server import FAULTS, Fault


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("profile", help="a profile's file, or a shipped one's name such as pluto_cable")
    add(
        "--port", type=int, default=0, help="TCP port; a second radio takes the next (default: any)"
    )
    add("--seed", type=int, default=0, help="fixes the chains, the channel and the noise")
    add("--ppm", type=float, default=DEFAULT_PPM, help="between a pair's crystals (default: 50)")
    add("--loss-db", type=float, help="from TX to RX (default: 30 for one cable, otherwise 40)")
    add(
        "--echo",
        action="append",
        default=[],
        metavar="DELAY,DB[,DEG]",
        help="add a reflection: its delay in symbols, gain and phase; may be repeated",
    )
    add("--fault", choices=FAULTS, help="make captures fail in this way")
    add("--fault-after", type=int, default=0, metavar="N", help="serve N good captures first")
    add("--fault-every", type=int, default=10, metavar="N", help="one waveform in N is late (10)")
    physical = parser.add_argument_group("benches with a physical channel")
    scene = physical.add_mutually_exclusive_group()
    scene.add_argument(
        "--channels", help="a model or a file; its first channel is the hidden one (rayleigh)"
    )
    scene.add_argument(
        "--fixture", action="store_true", help="connect the calibration fixture instead"
    )
    physical.add_argument(
        "--ideal-chains", action="store_true", help="no random gain and phase in each chain"
    )
    physical.add_argument(
        "--save-channel", type=Path, metavar="FILE.npy", help="write the hidden channel here"
    )


def main(args: argparse.Namespace) -> None:
    profile = load_profile(args.profile)
    with EmulatedBench(
        profile,
        _hidden_channel(profile, args),
        echoes=[_echo(text) for text in args.echo],
        port=args.port,
        seed=args.seed,
        ppm=args.ppm,
        loss_db=args.loss_db,
        ideal_chains=args.ideal_chains,
    ) as bench:
        if args.save_channel:
            np.save(args.save_channel, bench.air.channel)
        if args.fault:
            every = whole_number("--fault-every", args.fault_every, 1, 10**9)
            server = bench.servers[0 if args.fault == "late-waveform" else -1]
            server.fault = Fault(args.fault, args.fault_after, every)
        print(*bench.uris, sep="\n", flush=True)
        forever = threading.Event()
        while not forever.wait(0.2):  # a signal that another thread took is only seen on waking
            pass


def _echo(text: str) -> tuple[float, complex]:
    try:
        delay, gain_db, degrees = map(float, text.split(",") + ["0"] * (text.count(",") == 1))
    except ValueError:
        raise InputError(
            f"--echo takes a delay in symbols, a gain in dB and perhaps a phase in degrees, as in "
            f"1.5,-6 or 1.5,-6,90; not {text!r:.60}."
        ) from None
    gain = 10 ** (real_number("an echo's gain in dB", gain_db, -200, 40) / 20)
    phase = np.radians(real_number("an echo's phase", degrees))
    return real_number("an echo's delay", delay, 0, 1000), gain * np.exp(1j * phase)


def _hidden_channel(profile: Profile, args: argparse.Namespace) -> ComplexArray | None:
    if profile.bench.wiring == "synthetic":
        if args.channels or args.fixture or args.save_channel:
            raise InputError(
                f"{profile.path.name} has no physical channel: the transmitter synthesises one. "
                "Give --channels to `hil-rx run`."
            )
        return None
    if args.fixture:
        return np.ones((profile.num_rx or 1, profile.num_tx or 1), complex)
    if args.channels:
        return open_channels(args.channels, profile.num_rx, profile.num_tx, seed=args.seed)[0]
    return None
