"""From `--waveform` to an ordinary transmission: its training is the waveform, its channel real."""

from dataclasses import replace
from typing import NamedTuple

from hil_receiver.link.packets.waveform import Waveform
from hil_receiver.profiles.profile import Profile
from hil_receiver.recording.waveform_samples import read_waveform
from hil_receiver.runs.options import LinkOptions, PayloadOptions, names_in
from hil_receiver.runs.options.waveform import WaveformOptions
from hil_receiver.runs.setup import Transmission, choose_transmission
from hil_receiver.support.errors import InputError

_REPLACED = ("pilots", "training", "root", *names_in(PayloadOptions))
_SAME_RATE = 5e-4  # rates that are closer differ by rounding or a crystal, and not by design


class WaveformChoice(NamedTuple):
    """The waveform, the sample rate if anything states it, and a line for the run's summary."""

    waveform: Waveform
    sample_rate_hz: float | None
    note: str


def choose_waveform(
    options: WaveformOptions, profile: Profile, rate_hz: float | None
) -> WaveformChoice:
    """Read `options.waveform`, for a capture or a radio at `rate_hz`."""
    assert isinstance(options, LinkOptions) and options.waveform is not None
    if refused := options.given(name for name in _REPLACED if name != "seed"):
        raise InputError(
            f"--waveform is all that is known of a packet, so {options.flag(refused[0])} does not "
            "apply. Leave it out."
        )
    if profile.bench.wiring == "switched":
        raise InputError(
            f"{profile.path.name} needs its own frame to align its captures, so it cannot use "
            "--waveform. Use pluto_2x2."
        )
    read = read_waveform(options.waveform, options.num_tx)
    if read.sample_rate_hz and rate_hz and abs(read.sample_rate_hz / rate_hz - 1) > _SAME_RATE:
        raise InputError(
            f"the waveform is sampled at {read.sample_rate_hz / 1e6:g} MS/s, but the radio or "
            f"capture at {rate_hz / 1e6:g} MS/s. Resample the waveform, or correct the rate."
        )
    waveform = Waveform(read.values, options.taps or profile.num_taps or 1)
    note = f"the pilots are a waveform of {waveform.length:,} samples, from {read.description}"
    return WaveformChoice(waveform, rate_hz or read.sample_rate_hz, note)


def waveform_transmission(
    options: LinkOptions, profile: Profile, waveform: Waveform, num_rx: int | None
) -> tuple[Profile, Transmission]:
    """Return the profile with a chain for each antenna, and what is sent on it."""
    if not profile.is_twin:
        num_rx = num_rx or (profile.num_rx if profile.bench.wiring == "array" else None) or 1
    bench = replace(
        profile.bench, wiring="array", num_rx=num_rx or profile.num_rx, num_tx=waveform.num_tx
    )
    # Without a preamble of its own, the twin spaces its taps by one sample.
    frame = replace(profile.frame, preamble=not profile.is_twin)
    profile = replace(profile, bench=bench, frame=frame)
    stated = replace(options, training=waveform.training)
    return profile, choose_transmission(stated, profile, sends_channels=profile.is_twin)
