"""The words that the terminal, the report and the live page share."""

import math
from collections.abc import Iterator

from hil_receiver.estimators.settings import OPTIONS, OPTIONS_USED, Settings
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.pipeline.outcome import DROPPED, ESTIMATED, NO_LOCK
from hil_receiver.profiles.backends import backend_traits
from hil_receiver.reporting.tally import FLOOR, PREDICTED, REFERENCE, TRUTH, YARDSTICKS, Tally

Row = tuple[str, str]

TRAININGS = {"zc": "Zadoff-Chu", "dft": "DFT", "custom": "your own"}
MODULATIONS = {"qpsk": "QPSK", "16qam": "16-QAM"}
_CLEAR_OF_FLOOR_DB = 7.0  # from here up, the reference's own error adds under 1 dB
# The duality gap is a loose bound, some twenty times the likelihood that is left to gain. Under
# this share of the log-likelihood, going on to the optimum gained 1 dB of NMSE at most, from 2×2
# to 32×32 and from 0 to 30 dB.
_CONVERGED_GAP = 0.06


def setup_rows(info: RunInfo) -> list[Row]:
    """Return (label, text) for what was asked."""
    training, (num_rx, num_tx) = info.training, info.shape
    taps = f"{training.num_taps} taps" if training.num_taps > 1 else None
    tracked = "tracked over frames" if info.track else None
    rows = [
        ("source", info.name),
        ("radio", _radio(info)),
        ("channel", _listed(f"{num_rx}×{num_tx}", taps, info.bench.get("channel"), info.channels)),
        ("arrays", _arrays(info)),
        ("pilots", f"{training.num_pilots}, {TRAININGS[training.kind]}"),
        ("payload", _payload(info)),
        ("method", _listed(info.settings.method_name, *_options(info), tracked)),
    ]
    if info.snr_db is not None:
        rows.append(("SNR", f"{info.snr_db:g} dB as 1/σ² (3 dB above the SNR at one antenna)"))
    return [row for row in rows if row[1]] + [("note", note) for note in info.notes]


def result_rows(info: RunInfo, tally: Tally) -> list[Row]:
    """Return (label, text) for what was measured."""
    rows = [
        ("frames", _frames(tally)),
        ("unscored", _unscored(tally)),
        *_nmse_rows(info, tally),
        ("BER", _bit_errors(info, tally)),
        ("paths", _paths(tally)),
        ("noise", _noise(info, tally)),
        ("link", _link(info, tally)),
        ("solver", _solver(tally)),
        ("bits", _bits(info, tally)),
    ]
    return [row for row in rows if row[1]]


def yardsticks(info: RunInfo, tally: Tally) -> dict[str, str]:
    """Return the words for each NMSE that the run has, by its key in a record, best first."""
    words = {
        TRUTH: "against the true channel",
        REFERENCE: f"against the {reference_name(info, tally)}",
        PREDICTED: "as the method itself predicts",
    }
    scalar = math.prod(info.channel_shape) == 1
    return {name: words[name] for name in YARDSTICKS if tally.counts[name] and not scalar}


def reference_name(info: RunInfo, tally: Tally) -> str:
    """Name the reference by the resolution that it really had."""
    radio = _radio_settings(info)  # all that a record without `reference_bits` has to go by
    bits = tally.reference_bits or radio.get("adc_bits")
    bits = bits or backend_traits(radio.get("backend")).adc_bits
    resolution = f"{bits}-bit" if bits else "full-resolution"
    return f"{'uncalibrated ' * is_uncalibrated(info)}{resolution} reference"


def is_uncalibrated(info: RunInfo) -> bool:
    """Return whether the chains' unknown gains and phases are part of what the run estimates."""
    bench = info.bench
    if "uncalibrated" in bench:
        return bool(bench["uncalibrated"])
    physical = bench.get("channel") == "physical"
    return physical and info.shape != (1, 1) and not bench.get("calibration")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _listed(*parts: object) -> str:
    return ", ".join(str(part) for part in parts if part)


def _radio_settings(info: RunInfo) -> dict[str, object]:
    radio = info.bench.get("radio")
    return radio if isinstance(radio, dict) else {}


def _radio(info: RunInfo) -> str:
    state = "calibrated" if info.bench.get("calibration") else None
    return _listed(
        _radio_settings(info).get("model"), "uncalibrated" if is_uncalibrated(info) else state
    )


def _options(info: RunInfo) -> list[str]:
    """Return the settings that the method uses and that are not at their defaults."""
    given, usual = info.settings.to_json(), Settings().to_json()
    used = OPTIONS_USED.get(info.settings.method_name, OPTIONS)
    changed = {name: f"{given[name]:g}" for name in used if given[name] != usual[name]}
    return [f"{name}={value}" for name, value in (changed | given.get("options", {})).items()]


def _arrays(info: RunInfo) -> str:
    ends = {"receive": info.rx_array, "transmit": info.tx_array}
    if all(array.with_gains(None).is_default for array in ends.values()):
        return ""
    return "; ".join(f"{end}: {array.describe()}" for end, array in ends.items())


def _payload(info: RunInfo) -> str:
    if (payload := info.payload) is None:
        return ""
    symbols = counted(payload.symbols, f"{MODULATIONS[payload.modulation]} symbol")
    return f"{symbols} a frame on {counted(payload.streams, 'stream')}"


def _frames(tally: Tally) -> str:
    counts = tally.statuses
    troubles = {
        "without lock": counts[NO_LOCK],
        "dropped": counts[DROPPED],
        "clipped": tally.flags["clipped"],
    }
    estimated = f"{counts[ESTIMATED]} of {counts.total()} estimated"
    return _listed(estimated, *(f"{n} {what}" for what, n in troubles.items() if n))


def _unscored(tally: Tally) -> str:
    if not (count := tally.flags["unscored"]):
        return ""
    return f"{counted(count, 'frame')} did not carry the channel that was expected"


def _nmse_rows(info: RunInfo, tally: Tally) -> Iterator[Row]:
    estimated = tally.statuses[ESTIMATED]
    if estimated and math.prod(info.channel_shape) == 1:
        yield "NMSE", "none at 1×1: NMSE leaves out one complex scale, and that is all there is"
    for name, words in yardsticks(info, tally).items():
        mean, count = tally.mean(name), tally.counts[name]
        if mean is None:
            withheld = f"{estimated - count} of {estimated} frames"
            yield "NMSE", f"not predicted: the method could not judge its own error in {withheld}"
            continue
        share = f", over {count} of {estimated} frames" if count < estimated else ""
        yield "NMSE", f"{mean:.2f} dB {words}{share}"
        if name == REFERENCE and (floor := tally.mean(FLOOR)) is not None:
            near = ": too near to judge the estimate by" * (mean < floor + _CLEAR_OF_FLOOR_DB)
            yield "floor", f"{floor:.1f} dB is the reference's own error{near}"
    if estimated and is_uncalibrated(info):
        yield (
            "caution",
            "uncalibrated: the estimates hold the chains' gains and phases, so they are not the "
            "channel between the antennas. See hil-rx calibrate",
        )


def _bit_errors(info: RunInfo, tally: Tally) -> str:
    count = tally.bit_errors
    if count.rate is None:
        return "" if info.payload is None else "none: no frame's payload was detected"
    low, high = count.interval()
    total = tally.statuses.total()
    return (
        f"{count.rate:.3g} (95%: {low:.2g} to {high:.2g}), "
        f"{counted(count.errors, 'error')} in {counted(count.bits, 'bit')}"
        + (f", over {count.frames} of {total} frames" if count.frames < total else "")
    )


def _paths(tally: Tally) -> str:
    estimated, mean = tally.statuses[ESTIMATED], tally.mean("paths")
    parts = []
    if mean is not None:
        found = tally.counts["paths"]
        parts.append(f"{mean:.1f} a frame" + f" in {found} of {estimated}" * (found < estimated))
    if ambiguous := tally.flags["ambiguous"]:
        parts.append(f"angles are ambiguous in {counted(ambiguous, 'frame')}")
    if misfit := tally.flags["misfit"]:
        parts.append(
            f"none in {misfit} of {estimated} frames, where the stated geometry does not fit the "
            "bits (wrong arrays, uncalibrated chains or rich scattering)"
        )
    return "; ".join(parts)


def _noise(info: RunInfo, tally: Tally) -> str:
    if info.noise_std != "auto" or not (sigma := tally.mean("noise_std")):
        return ""
    return f"σ = {sigma:.3g} from the bits, or {-20 * math.log10(sigma):.1f} dB"


def _link(info: RunInfo, tally: Tally) -> str:
    forms = {
        "snr_db": "SNR {:.1f} dB",
        "level_dbfs": "level {:.1f} dBFS",
        "carrier_offset_hz": "carrier {:+,.0f} Hz",
        "clock_offset_ppm": "clock {:+.1f} ppm",
    }
    if info.snr_db is not None and abs((tally.mean("snr_db") or 0) - info.snr_db) < 0.05:
        del forms["snr_db"]  # it was set, not measured
    means = {form: tally.mean(name) for name, form in forms.items()}
    return _listed(*(form.format(mean) for form, mean in means.items() if mean is not None))


def _solver(tally: Tally) -> str:
    seconds, iterations = tally.mean("seconds"), tally.mean("iterations")
    gap, likelihood, verdict = tally.mean("duality_gap"), tally.mean("log_likelihood"), None
    if gap is not None and likelihood is not None:
        converged = gap <= max(_CONVERGED_GAP * abs(likelihood), 1)
        verdict = "converged" if converged else "stopped early: more --max-iterations may help"
    return _listed(
        seconds is not None and f"{1e3 * seconds:.3g} ms a frame",
        iterations and f"{iterations:.0f} iterations",
        verdict,
    )


def _bits(info: RunInfo, tally: Tally) -> str:
    if not tally.statuses[ESTIMATED]:  # frames without lock skip most steps
        return ""
    steps = ", ".join(tally.multibit_steps)
    if info.bits == 1:
        return f"more than one in: {steps}" if steps else "signs only, in every step"
    return f"{info.bits} in each of I and Q" + (
        f"; more in: {steps}" if steps else ", in every step"
    )
