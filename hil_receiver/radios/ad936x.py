"""Tunes the AD936x chips of a Pluto or an FMComms5: every setting is checked and read back."""

import errno
import logging
import re
from dataclasses import dataclass
from typing import Any

from hil_receiver.errors import RadioError
from hil_receiver.profiles.settings import RadioSettings

PHYS = ("ad9361-phy", "ad9361-phy-B")
RX_CORES = ("cf-ad9361-lpc", "cf-ad9361-A")
TX_CORES = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")
SILENT_DB = -89.75
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_LOWEST_RATE_HZ = 521e3  # with the FIR that pyadi-iio loads
_HIGHEST_RATE_HZ = 61.44e6
_WIDEST_HZ = 20e6
_SYNTHESISER_STEP_HZ = 10
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Knob:
    """A pyadi-iio property, the profile key that sets it, and the attribute with its range."""

    key: str
    name: str
    channel: Any
    attribute: str
    tolerance: float


def count_chains(context: Any, cores: tuple[str, ...]) -> int:
    """Return how many I/Q pairs the first of `cores` that exists streams."""
    core = next(filter(None, map(context.find_device, cores)), None)
    return 0 if core is None else sum(channel.scan_element for channel in core.channels) // 2


def silence(context: Any) -> None:
    """Turn every transmitter fully down, and zero the tones that play once a buffer closes."""
    for names, attribute, value in ((PHYS, "hardwaregain", SILENT_DB), (TX_CORES, "scale", 0.0)):
        for device in filter(None, map(context.find_device, names)):
            for channel in device.channels:
                if channel.output and attribute in channel.attrs:
                    channel.attrs[attribute].value = str(value)


class Tuner:
    """Sets up the chains in use, and keeps what the radio reported back in `settings`."""

    def __init__(self, device: Any, uri: str, rx_chains: int, tx_chains: int) -> None:
        self._device, self._uri = device, uri
        self._rx_chains, self._tx_chains = rx_chains, tx_chains
        self._chips = list(filter(None, map(device.ctx.find_device, PHYS)))
        self.settings: dict[str, Any] = {"chips": len(self._chips), "retuned": False}

    def tune(self, asked: RadioSettings, coherent: bool) -> None:
        """Set everything but the transmit gain, which waits until there is a waveform."""
        assert asked.carrier_hz is not None  # load_profile sees to that
        self._set_rate(asked.sample_rate_hz)
        bandwidth_hz = asked.bandwidth_hz or min(asked.sample_rate_hz, _WIDEST_HZ)
        sides = [("tx", True)] * bool(self._tx_chains) + [("rx", False)] * bool(self._rx_chains)
        for chip, suffix in zip(self._chips, ("", "_chip_b"), strict=False):
            for side, output in sides:
                lo = chip.find_channel(f"altvoltage{int(output)}", True)
                knob = _Knob(
                    "carrier_hz", f"{side}_lo{suffix}", lo, "frequency", _SYNTHESISER_STEP_HZ
                )
                self.settings["retuned"] |= self._set(knob, round(asked.carrier_hz))
                path, name = chip.find_channel("voltage0", output), f"{side}_rf_bandwidth{suffix}"
                self._set(_Knob("bandwidth_hz", name, path, "rf_bandwidth", 1), round(bandwidth_hz))
        for chain in range(self._rx_chains):
            setattr(self._device, f"gain_control_mode_{_chain_name(chain)}", "manual")
            channel = self._gain_knob("rx", chain).channel
            for loop in set(_TRACKING).intersection(channel.attrs):
                # The loops move a chain's phase as they adapt, which would undo a calibration.
                channel.attrs[loop].value = str(int(not coherent))
        self.set_gain("rx", asked.rx_gain_db)
        if self._tx_chains:
            self._check_range(self._gain_knob("tx", 0), asked.tx_gain_db, (SILENT_DB, 0.0))
            self.settings["tx_gain_db"] = round(asked.tx_gain_db * 4) / 4
        if len(self._chips) > 1:
            self._synchronise_chips()

    def set_gain(self, side: str, gain_db: float) -> None:
        for chain in range(self._rx_chains if side == "rx" else self._tx_chains):
            self._set(self._gain_knob(side, chain), float(gain_db))

    def rx_gain_range(self) -> tuple[float, float]:
        carrier_hz = self.settings["carrier_hz"]
        table = (-1, 73) if carrier_hz <= 1.3e9 else (-3, 71) if carrier_hz <= 4e9 else (-10, 62)
        return _range(self._gain_knob("rx", 0)) or table

    def _gain_knob(self, side: str, chain: int) -> _Knob:
        channel = self._chips[chain // 2].find_channel(f"voltage{chain % 2}", side == "tx")
        name = f"{side}_hardwaregain_{_chain_name(chain)}"
        return _Knob(
            f"{side}_gain_db", name, channel, "hardwaregain", 0.13 if side == "tx" else 0.5
        )

    def _set_rate(self, rate_hz: float) -> None:
        channel = self._chips[0].find_channel("voltage0", False)
        knob = _Knob("sample_rate_hz", "sample_rate", channel, "sampling_frequency", 10)
        # The radio's own lower limit ignores the FIR, which is loaded along with the rate.
        limits = (_LOWEST_RATE_HZ, (_range(knob) or (0, _HIGHEST_RATE_HZ))[1])
        self.settings["retuned"] |= self._set(knob, round(rate_hz), limits)

    def _set(self, knob: _Knob, value: float, limits: tuple[float, float] | None = None) -> bool:
        """Write `value` unless it is there already: a retune gives an LO a new phase."""
        found = getattr(self._device, knob.name)
        differs = abs(found - value) > knob.tolerance
        if differs:
            self._check_range(knob, value, limits)
            try:
                setattr(self._device, knob.name, value)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ERANGE):
                    raise
                raise self._refusal(knob, value, "it is outside the radio's range") from None
            found = getattr(self._device, knob.name)
            if abs(found - value) > knob.tolerance:
                raise self._refusal(knob, value, f"it reads back as {found:,.10g}")
        self.settings[knob.key] = found
        return differs

    def _check_range(self, knob: _Knob, value: float, limits: tuple[float, float] | None) -> None:
        low, high = limits or _range(knob) or (value, value)
        if not low <= value <= high:
            raise self._refusal(knob, value, f"its range is {low:,.10g} to {high:,.10g}")

    def _refusal(self, knob: _Knob, value: float, reason: str) -> RadioError:
        return RadioError(
            f"the radio at {self._uri} cannot take {knob.key} = {value:,.10g}: {reason}.\n"
            "Change it in the profile's [radio] table."
        )

    def _synchronise_chips(self) -> None:
        """Align the chips' sample clocks. pyadi-iio skips this in silence without libad9361."""
        controls = [
            chip.attrs.get("multichip_sync") or chip.debug_attrs.get("multichip_sync")
            for chip in self._chips
        ]
        if not all(controls):
            _log.warning("%s has no multichip_sync, so its chips may be samples apart.", self._uri)
            return
        states = [chip.attrs["ensm_mode"] for chip in self._chips if "ensm_mode" in chip.attrs]
        before = [state.value for state in states]
        for state in states:
            state.value = "alert"
        for step in range(6):
            for control in reversed(controls):  # the first chip drives the sync line, so goes last
                control.value = str(step)
        for state, value in zip(states, before, strict=True):
            state.value = value


def _chain_name(chain: int) -> str:
    return f"{'chip_b_' * (chain // 2)}chan{chain % 2}"


def _range(knob: _Knob) -> tuple[float, float] | None:
    """Return the ends of an "[min step max]" attribute, which older firmware lacks."""
    available = knob.channel.attrs.get(f"{knob.attribute}_available")
    found = available and re.fullmatch(r"\[\s*(\S+)\s+\S+\s+(\S+)\s*\]", available.value.strip())
    return (float(found[1]), float(found[2])) if found else None
