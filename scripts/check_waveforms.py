"""Measure the figures in docs/waveforms.md.

python scripts/check_waveforms.py [found] [busy] [false] [speed] [--method M]
python scripts/check_waveforms.py renew --recordings DIR --method adaptive
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hil_receiver as hil
from hil_receiver.link.capture import Capture
from hil_receiver.link.layout import BareLayout
from hil_receiver.link.packets.stream import PacketFinder
from hil_receiver.link.packets.sync import PacketSynchroniser
from hil_receiver.link.packets.waveform import Waveform
from hil_receiver.link.receiver import Receiver
from hil_receiver.link.transmitter import waveform_burst
from hil_receiver.metrics import channel_nmse, decibels
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.radio import RadioRequest
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.training import zadoff_chu_sequence
from simulator.twin import Twin

RATE_HZ = 4e6
# IEEE 802.11's long training symbol, on subcarriers −26 to 26.
LONG_SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
SHORT_SIGNS = "+-+--+0--++++"  # its short one, on every fourth subcarrier from −24


def symbol(signs: str, spacing: int) -> ComplexArray:
    bins = np.zeros(64, complex)
    bins[spacing * (np.arange(len(signs)) - len(signs) // 2)] = ["-0+".index(s) - 1 for s in signs]
    return np.fft.ifft(bins)


LONG = symbol(LONG_SIGNS, 1).take(np.arange(-32, 128), mode="wrap")
SHORT = symbol(SHORT_SIGNS, 4).take(np.arange(160), mode="wrap")
WAVEFORMS = {
    "Wi-Fi long preamble": LONG[None],
    "Wi-Fi, two users in turn": np.kron(np.eye(2), LONG),
    "Zadoff-Chu 139": zadoff_chu_sequence(139, 25)[None],
    "Zadoff-Chu 353, two roots": np.array([zadoff_chu_sequence(353, root) for root in (7, 150)]),
    "Zadoff-Chu 839": zadoff_chu_sequence(839, 129)[None],
}
SEPARATE: dict[str, Any] = {"rx_array": "separate", "tx_array": "separate"}


def gaussian(rng: np.random.Generator, *shape: int) -> ComplexArray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def finder(synchroniser: PacketSynchroniser, chains: int) -> PacketFinder:
    waveform = synchroniser.waveform
    rx, tx = [hil.AntennaArray.parse("separate", size) for size in (chains, waveform.num_tx)]
    layout = BareLayout(waveform.training, chains, False)
    capture = Capture(layout, RATE_HZ, scaled=False, receiver=Receiver(1, rx, tx))
    return PacketFinder(capture, synchroniser)


def found(args: argparse.Namespace) -> None:
    """Packets on the twin at 0 dB and two chains, against the same signs with all else known."""
    print("waveform | taps | offset | found | start exact | NMSE | known timing and offset")
    for name, values in WAVEFORMS.items():
        for taps in (1, 4) if args.only in name else ():
            synchroniser = PacketSynchroniser(Waveform(values, taps))
            for label, alike in (("steady", 50), ("new each packet", 1)):
                figures = np.array(list(_packets(synchroniser, alike, args)))
                exact, own, known = figures.mean(axis=0)
                print(
                    f"{name} | {taps} | {label} | {len(figures)} of {args.packets} | {exact:.0%} | "
                    f"{decibels(own):.2f} | {decibels(known):.2f}",
                    flush=True,
                )


def _packets(
    synchroniser: PacketSynchroniser, alike: int, args: argparse.Namespace
) -> Iterator[tuple[bool, float, float]]:
    waveform, rng = synchroniser.waveform, np.random.default_rng(0)
    taps, burst, search = waveform.num_taps, waveform_burst(waveform), finder(synchroniser, 2)
    for index in range(args.packets):
        if index % alike == 0:
            offset = rng.uniform(-0.01, 0.01)
            profile = load_profile("twin", {"twin.carrier_offset_hz": offset * RATE_HZ})
            twin = Twin(RadioRequest(profile, None, 2, waveform.num_tx))
        start = int(rng.integers(100, 800))
        channel = gaussian(rng, taps, 2, waveform.num_tx) * 0.7 ** np.arange(taps)[:, None, None]
        channel *= np.sqrt(2 * waveform.num_tx) / np.linalg.norm(channel)
        twin.transmit(np.roll(burst.waveform, start, axis=1))
        twin.set_scene(index, channel, burst.scale)
        samples = twin.arriving(burst.waveform.shape[1])
        frames = [frame for frame in search.search([samples]) if frame.observation]
        if len(frames) != 1:
            continue
        known = hil.Observation(
            hil.quantize(samples[:, start : start + waveform.span]),
            waveform.training,
            1.0,
            phases=2 * np.pi * offset * np.arange(waveform.span),
            **SEPARATE,
        )
        own, best = (hil.estimate(seen, method=args.method) for seen in (frames[0], known))
        # A chirp's start may be off without harm to its taps, so they are compared at any shift.
        error = min(_error(channel, own.channel, shift) for shift in range(1 - taps, taps))
        yield frames[0].link.start_sample == start, error, _error(channel, best.channel, 0)


def _error(channel: ComplexArray, estimate: ComplexArray, shift: int) -> float:
    taps = len(channel)
    room = ((taps, taps), (0, 0), (0, 0))
    moved = np.roll(np.pad(estimate.reshape(channel.shape), room), shift, axis=0)
    return channel_nmse(np.pad(channel, room), moved)


def _ofdm(rng: np.random.Generator, count: int, repeats: int = 1) -> ComplexArray:
    bins = np.sign(gaussian(rng, count // 80 + 1, 64).view(np.float32)).view(np.complex64)
    bins[:, 0] = bins[:, 27:38] = 0
    return np.fft.ifft(bins).take(np.arange(-16, 64 * repeats), axis=1, mode="wrap").ravel()[:count]


def _narrowband(rng: np.random.Generator, count: int) -> ComplexArray:
    return np.convolve(gaussian(rng, count), np.hanning(17), "same")


TRAFFIC: dict[str, Callable[[np.random.Generator, int], ComplexArray]] = {
    "noise": lambda rng, count: np.zeros(count, complex),
    "OFDM data": _ofdm,
    "repeated OFDM symbols": lambda rng, count: _ofdm(rng, count, 3),
    "BPSK": lambda rng, count: rng.choice([-1.0 + 0j, 1.0], count),
    "narrowband noise": _narrowband,
    "a tone": lambda rng, count: np.exp(1j * rng.uniform(-2.5, 2.5) * np.arange(count)),
    "Wi-Fi short preambles": lambda rng, count: np.resize(SHORT, count),
    "another Zadoff-Chu root": lambda rng, count: np.resize(zadoff_chu_sequence(139, 60), count),
}


def traffic(kind: str, chains: int, total: int) -> Iterator[ComplexArray]:
    """Yield noise with bursts, each with its own length, level, echoes and carrier offset."""
    rng = np.random.default_rng(1)
    while total > 0:
        count = int(rng.integers(300, 5000))
        sent = TRAFFIC[kind](rng, count) * np.exp(1j * rng.uniform(-0.06, 0.06) * np.arange(count))
        sent *= 10 ** rng.uniform(-0.3, 1.5) / (np.std(sent) or 1.0)
        echoes = gaussian(rng, chains, int(rng.choice([1, 3])))
        samples = gaussian(rng, chains, count + int(rng.integers(0, 2000)))
        samples[:, :count] += [np.convolve(sent, taps, "same") for taps in echoes]
        total -= samples.shape[1]
        yield samples


def false(args: argparse.Namespace) -> None:
    """Frames of any kind, with or without lock, where the waveform was never sent."""
    cases = [("Wi-Fi long preamble", 1, 2), ("Wi-Fi, two users in turn", 6, 8)]
    print(f"false packets in {args.samples:,} samples | {' | '.join(TRAFFIC)}")
    for name, taps, chains in [*cases, ("Zadoff-Chu 139", 4, 2)]:
        search = finder(PacketSynchroniser(Waveform(WAVEFORMS[name], taps)), chains)
        counts = [
            sum(1 for _ in search.search(traffic(kind, chains, args.samples))) for kind in TRAFFIC
        ]
        print(f"{name}, {taps} taps, {chains} chains | {counts}", flush=True)


def busy(args: argparse.Namespace) -> None:
    """Packets at 0 dB on two chains, each between bursts of traffic that is up to 27 dB louder."""
    rng = np.random.default_rng(2)
    for name in ("Wi-Fi long preamble", "Zadoff-Chu 139"):
        sent = WAVEFORMS[name][0] / np.std(WAVEFORMS[name])
        search = finder(PacketSynchroniser(Waveform(sent[None], 4)), 2)
        for kind in ("OFDM data", "narrowband noise", "a tone"):
            parts, starts = [], [0]
            for burst in itertools.islice(traffic(kind, 2, 10**9), args.packets):
                turns = rng.random((2, 1)) + rng.uniform(-0.01, 0.01) * np.arange(len(sent))
                parts += [sent * np.exp(2j * np.pi * turns) + gaussian(rng, 2, len(sent)), burst]
                starts.append(starts[-1] + len(sent) + burst.shape[1])
            seen = [f.link.start_sample or 0 for f in search.search(parts) if f.observation]
            right = np.count_nonzero(np.abs(np.subtract.outer(seen, starts)).min(axis=1) < 20)
            print(f"{name} | {kind} | {right} of {args.packets}, {len(seen) - right} false")


def speed(_: argparse.Namespace) -> None:
    """The search alone, on two chains with four taps, in processor time."""
    for kind in ("noise", "OFDM data"):
        samples = np.hstack(list(traffic(kind, 2, 2**20)))
        for name, values in WAVEFORMS.items():
            search, rates = finder(PacketSynchroniser(Waveform(values, 4)), 2), []
            for _repeat in range(3):
                began = time.process_time()
                list(search.search(np.array_split(samples, 16, axis=1)))
                rates.append(samples.shape[1] / (time.process_time() - began) / 1e6)
            print(f"{kind} | {name} | {max(rates):.1f} MS/s", flush=True)


def renew(args: argparse.Namespace) -> None:
    """The estimate convolved with the preamble, against the 320 raw samples, over ten seeds."""
    path, sent = args.recordings / "renew_iris.npz", args.recordings / "renew_preamble.npy"
    with np.load(path) as stored:
        captures = stored["samples"]
    training = Waveform(np.load(sent), 6).training
    for snr_db in (None, 5, 0):
        errors = []
        for seed in range(1 if snr_db is None else 10):
            options = {"snr_db": snr_db, "seed": seed, "method": args.method, **SEPARATE}
            run = hil.replay(path, waveform=sent, taps=6, **options)
            assert len(run.records) == len(captures)
            for record, channel in zip(run.records, run.channels, strict=True):
                raw = captures[record["capture"], :, record["start_sample"] :][:, :320]
                errors.append(channel_nmse(raw, training.receive(channel)[:, :320]))
        print(f"--snr-db {snr_db} | {decibels(float(np.mean(errors))):.2f} dB", flush=True)


def main() -> None:
    checks = {check.__name__: check for check in (found, busy, false, speed, renew)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=["found", "busy", "false", "speed"])
    parser.add_argument("--method", default="bussgang")
    parser.add_argument("--only", default="", help="for `found`: a part of a waveform's name")
    parser.add_argument("--packets", type=int, default=500)
    parser.add_argument("--samples", type=int, default=10**7, help="of each kind of traffic")
    parser.add_argument("--recordings", type=Path, help="the folder with RENEW's two files")
    args = parser.parse_args()
    for name in args.checks:
        checks[name](args)


if __name__ == "__main__":
    main()
