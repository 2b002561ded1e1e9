"""Measures a bench's chains through the calibration fixture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hil_receiver.link.calibration import Calibration
from hil_receiver.link.plan import ProfileSpec, plan_profile
from hil_receiver.metrics import best_scale
from hil_receiver.profiles.profile import Profile
from hil_receiver.radios.benches import open_bench
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import InputError, RadioError
from hil_receiver.training import Training

_LEAST_PILOTS = 256  # they put a 4×4 reference 15 dB below the link's noise
_TWIN_SNR_DB = 40.0  # as on a cable


def measure_calibration(
    profile: ProfileSpec,
    num_rx: int,
    num_tx: int,
    *,
    uris: Sequence[str] = (),
    frames: int = 4,
    seed: int = 0,
) -> Calibration:
    """Measure each chain in 12 bits, with every transmit port joined to every receive port."""
    profile = plan_profile(profile)
    if profile.bench.wiring == "synthetic":
        raise InputError(
            f"{profile.path.name} needs no calibration: it has one chain, whose gain and phase "
            "are found in every frame.\nCalibrate pluto_2x2, fmcomms5_4x4 or pluto_switched."
        )
    whole_number("the number of frames", frames, 1, 1000)
    training = Training.zadoff_chu(num_tx, num_tx * -(-_LEAST_PILOTS // max(num_tx, 1)))
    with open_bench(_for_calibration(profile), training, num_rx, uris=uris, seed=seed) as bench:
        fixture = np.ones((num_rx, num_tx), complex)  # read by the twin alone
        measured = [bench.measure(index, fixture) for index in range(frames)]
        settings = bench.rig.settings()
    if any(frame.link.clipped for frame in measured):
        raise RadioError("the ADC clipped. Lower rx_gain_db in the profile, or add attenuation.")
    locked = [frame for frame in measured if frame.link.locked]
    if not locked:
        raise RadioError(
            f"no frame locked: {measured[0].link.warnings[-1]}.\n"
            "Check the calibration fixture's cables, then run `hil-rx doctor`."
        )
    channels = np.array([frame.reference for frame in locked if frame.reference is not None])
    if not len(channels):
        raise RadioError("calibration needs more than one bit a sample, and this radio gave signs.")
    aligned = best_scale(channels[0], channels)[:, None, None] * channels
    return Calibration.fit(aligned.mean(axis=0), profile.bench.wiring, settings)


def _for_calibration(profile: Profile) -> Profile:
    """Hold the gain, drop dither and any old calibration, and give the twin 12-bit ADCs."""
    return replace(
        profile,
        bench=replace(
            profile.bench,
            calibration=None,
            bits=None,
            snr_db=_TWIN_SNR_DB if profile.is_twin else None,
        ),
        radio=replace(profile.radio, auto_gain=False),
        twin=replace(profile.twin, adc_bits=12, doppler_hz=0.0, drop_probability=0.0),
    )
