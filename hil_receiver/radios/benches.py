"""Opens the bench that a profile describes."""

import os
from collections.abc import Sequence

from hil_receiver.errors import InputError
from hil_receiver.link.capture import Capture
from hil_receiver.link.plan import plan_calibration, plan_layout, plan_snr_db
from hil_receiver.profiles.profile import Profile
from hil_receiver.radios.bench import ArrayBench, Bench, SyntheticBench, TwinBench
from hil_receiver.radios.rig import Rig
from hil_receiver.radios.streamed import StreamBench
from hil_receiver.radios.switched import SwitchedBench
from hil_receiver.training import Training

__all__ = ["Bench", "open_bench"]


def open_bench(
    profile: Profile,
    training: Training,
    num_rx: int,
    *,
    uris: Sequence[str] = (),
    snr_db: float | None = None,
    seed: int = 0,
    calibration: str | os.PathLike[str] | None = None,
    assisted_sync: bool = False,
    keep_samples: bool = False,
    listen: bool = False,
) -> Bench:
    """Open the profile's radios and start transmitting. Closing the bench silences them.

    uris           the radios' addresses, transmitter first
    snr_db         the twin's SNR, or the one that dither brings a real link down to
    calibration    a file from `hil-rx calibrate`
    assisted_sync  synchronise from the 12-bit samples instead of their signs
    keep_samples   put each capture in `Frame.samples`
    listen         receive only, while something else transmits

    `snr_db`, `uris` and `calibration` default to the profile's.
    """
    snr_db = plan_snr_db(profile, snr_db, seed)
    listen = listen or profile.radio.stream
    kind = _bench_class(profile, listen)
    layout = plan_layout(profile, training, num_rx)
    chains = plan_calibration(profile, calibration)
    rx_chains, tx_chains = profile.chains(num_rx, training.num_tx)
    rig = Rig(profile, uris, rx_chains, 0 if listen else tx_chains, seed)
    try:
        settings = rig.settings()
        if chains is not None:
            chains.check(profile.bench.wiring, (num_rx, training.num_tx), settings)
        capture = Capture(
            layout,
            settings["sample_rate_hz"],
            snr_db,
            seed,
            assisted_sync,
            keep_samples=keep_samples,
            rx_response=None if chains is None else chains.rx,
            tx_response=chains.tx if chains is not None and listen else None,
        )
        bench = kind(rig, capture, chains)
        bench.start()
        if profile.radio.auto_gain and chains is None:  # a calibration holds at one gain only
            rig.range_gain(layout.capture_length)
    except BaseException:
        rig.close()
        raise
    return bench


def _bench_class(profile: Profile, listen: bool) -> type[Bench]:
    wiring = profile.bench.wiring
    if listen and (profile.is_twin or wiring == "switched"):
        raise InputError(f"{profile.path.name} must run its own transmitter. Leave --listen out.")
    if listen:
        return StreamBench if profile.radio.stream else Bench
    if profile.is_twin:
        return TwinBench
    return {"synthetic": SyntheticBench, "array": ArrayBench, "switched": SwitchedBench}[wiring]
