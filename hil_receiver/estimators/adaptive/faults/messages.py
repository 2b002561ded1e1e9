"""Each fault in words. The first sentence names the cause, and is the same from frame to frame."""

import math

import numpy as np

from hil_receiver.estimators.adaptive.faults.diagnosis import Faults
from hil_receiver.estimators.adaptive.propagation import Propagation

_UNEQUAL = 0.015  # a variance of the gains: 1 dB
_USE_ADAPTIVE = "This method does not allow for that, and adaptive does."


def sentences(faults: Faults, state: Propagation, allowed_for: bool) -> tuple[str, ...]:
    """Return the warnings. `allowed_for` says that the estimate comes from the widened model."""

    def outcome(done: str) -> str:
        return done if allowed_for else _USE_ADAPTIVE

    said, training, schedule = [], state.observation.training, state.schedule
    if schedule.rank < min(training.width, schedule.count):
        unknowns = "antennas" + " × taps" * (training.num_taps > 1)
        said.append(
            f"The pilots have rank {schedule.rank}, for {training.width} transmit {unknowns}. "
            "The rest of the channel is not measured, and is at best inferred from its paths. "
            "Give each antenna pilots of its own."
        )
    left_out = "No antenna works, so the estimate means nothing."
    left_out = left_out if faults.deaf else outcome("It was left out.")
    said += [
        f"Receive antenna {row} (counting from 0) is stuck. Its I or Q never changes. "
        f"{left_out} Check its comparator, and the DC level in front of it."
        for row in faults.stuck
    ]
    said += [
        f"Receive antenna {row} (counting from 0) seems dead. Its bits hold only noise, while the "
        f"others hold the signal. {outcome('It was left out.')} Check its cable and amplifier."
        for row in faults.dead
    ]
    if faults.offsets and state.offsets is not None:
        size = math.sqrt(np.mean(np.abs(state.offsets.mean) ** 2)) / state.unit
        said.append(
            f"The comparators' thresholds have offsets. These are about {size:.2f} of the signal's "
            f"RMS. {outcome('They were estimated along with the channel.')} Remove the DC in "
            "front of the comparators, or give the thresholds."
        )
    if state.doubts.colour:
        said.append(
            "The noise is correlated from sample to sample. Neighbours correlate by about "
            f"{abs(state.doubts.colour[0]):.2f} after the converters, as in an oversampled "
            f"capture. {outcome('The samples were weighed for that.')} A wider filter or dither "
            "makes the noise white."
        )
    if faults.stated is not None:
        said.append(
            f"The bits disagree with the stated noise level. They show σ ≈ {state.sigma:.3g}, not "
            f"{faults.stated:.3g}, unless the signal is not at its nominal level. "
            f"{outcome('The estimate goes by the bits.')} Correct noise_std, or leave it out."
        )
    # At a high SNR, signs show the amplitudes so badly that they spread by themselves.
    unseen = 2.5 / max(faults.totals.gains_information, 1e-9) if faults.totals else 0
    if faults.unequal > _UNEQUAL + unseen:
        said.append(
            "The receive chains differ in gain or in noise. Their signal-to-noise ratios spread by "
            f"at least {20 * math.log10(1 + math.sqrt(faults.unequal)):.0f} dB, which the estimate "
            "does not allow for. Calibrate the gains, or give noise_std for each antenna."
        )
    if faults.carrier is not None:
        said.append(
            "The phase turns during the frame, as with an uncorrected carrier offset. It turns by "
            f"about {faults.carrier:+.2g} cycles a pilot. Lock the oscillators to each other, or "
            "give each sample's phase."
        )
    if faults.interferer:
        said.append(
            "The antennas share a signal that the pilots do not explain. What is left after the "
            f"fit correlates by {faults.interferer:.2f} between them. The likely cause is an "
            "interferer; too few taps, or wrong pilots or timing, look the same. Listen with the "
            "transmitter off, and move to a quiet frequency."
        )
    return tuple(said)
