"""The pyadi-iio back end: ADALM-Pluto, a Pluto in 2R2T mode, and FMComms5."""

import atexit
import logging
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError, RadioError
from hil_receiver.interrupts import Interrupts, unwind_on_termination
from hil_receiver.link.level import ADC_COUNTS, peak
from hil_receiver.radios.ad936x import PHYS, RX_CORES, TX_CORES, Tuner, count_chains, silence
from hil_receiver.radios.libiio import checked_uri, connect, link_failure, load_libraries
from hil_receiver.radios.radio import RadioRequest

MAX_BUFFER_BYTES = 2**24
_DAC_STEP = 16  # the DAC takes the top 12 bits of an int16
_GPO_BY_HAND = "adi,gpo-manual-mode-enable"
_log = logging.getLogger(__name__)


class Pluto:
    def __init__(self, request: RadioRequest) -> None:
        self._request, self._asked = request, request.profile.radio
        self._uri = checked_uri(request.uri, request.profile.name)
        self._lock = threading.RLock()
        self._device: Any = None
        self._tuner: Any = None
        self._owns_tx = self._on_air = self._link_failed = self._gpo_ready = False
        try:
            with self._calling("setting it up"):
                self._open()
        except BaseException:
            self.close()
            raise

    def transmit(self, waveform: ComplexArray) -> None:
        if peak(waveform) > 1:
            raise InputError("the waveform exceeds full scale, ±1, and would wrap in the DAC.")
        self._check_size(*waveform.shape)
        counts = np.rint(waveform * (ADC_COUNTS - 1)) * _DAC_STEP
        with self._calling("transmitting"):
            self._device.tx_destroy_buffer()
            self._device.tx(counts[0] if len(counts) == 1 else list(counts))
            if not self._on_air:
                self._tuner.set_gain("tx", self._asked.tx_gain_db)
                self._on_air = True

    def receive(self, num_samples: int) -> ComplexArray:
        self._check_size(self._request.rx_chains, num_samples)
        with self._calling("receiving"):
            # A buffer that outlived a capture would hand old samples to the next one.
            self._device.rx_buffer_size = -(-num_samples // 4) * 4
            try:
                samples = np.array(self._device.rx(), np.complex64, ndmin=2)
            finally:
                self._device.rx_destroy_buffer()
        samples *= 1 / ADC_COUNTS
        return samples[:, :num_samples]

    def settings(self) -> dict[str, Any]:
        if self._device is not None and not self._link_failed:
            with self._calling("reading its settings"):
                lo_hz = self._device.rx_lo if self._request.rx_chains else self._device.tx_lo
            self._settings["carrier_hz"] = lo_hz
        return dict(self._settings)

    def set_rx_gain(self, gain_db: float) -> float:
        with self._calling("setting its gain"):
            low, high = self._tuner.rx_gain_range()
            self._tuner.set_gain("rx", round(min(max(gain_db, low), high)))
        return self._settings["rx_gain_db"]

    def set_gpo(self, bits: int) -> None:
        with self._calling("setting its GPO pins"):
            debug = self._device.ctx.find_device(PHYS[0]).debug_attrs
            if "gpo_set" not in debug or _GPO_BY_HAND not in debug:
                raise RadioError(
                    f"the radio at {self._uri} has no GPO control. Update its firmware."
                )
            if not self._gpo_ready:
                debug[_GPO_BY_HAND].value = "1"
                self._gpo_ready = True
            debug["gpo_set"].value = f"0xF {bits}"

    def close(self) -> None:
        with self._lock, Interrupts():  # a second Ctrl-C must not cut the silencing short
            atexit.unregister(self.close)
            loud, self._owns_tx = self._owns_tx, False
            if loud and not self._link_failed:
                with suppress(OSError):
                    silence(self._device.ctx)
                    loud = False
            if self._device is not None:
                self._device.rx_destroy_buffer()  # left to the collector, these can segfault
                self._device.tx_destroy_buffer()
            self._device = self._tuner = None
            if loud:
                self._silence_afresh()

    def _open(self) -> None:
        request = self._request
        context = connect(self._uri, self._asked.timeout_s)
        self._device = device = self._driver_for(context)
        self._tuner = Tuner(device, self._uri, request.rx_chains, request.tx_chains)
        self._settings = self._tuner.settings
        self._settings |= {
            "model": context.attrs.get("hw_model", context.description),
            "serial": context.attrs.get("hw_serial"),
            "firmware": context.attrs.get("fw_version"),
        }
        if request.tx_chains:
            device.tx_enabled_channels = list(range(request.tx_chains))
            device.tx_cyclic_buffer = True
            self._claim_transmitter()
        if request.rx_chains:
            device.rx_enabled_channels = list(range(request.rx_chains))
            next(filter(None, map(device.ctx.find_device, RX_CORES))).set_kernel_buffers_count(1)
        self._tuner.tune(self._asked, coherent=request.profile.bench.wiring != "synthetic")

    def _claim_transmitter(self) -> None:
        """Open the buffer before changing anything: if another program holds it, leave it be."""
        iio, _ = load_libraries()
        core = self._device.ctx.find_device(TX_CORES[0])
        for index in range(2 * self._request.tx_chains):
            core.find_channel(f"voltage{index}", True).enabled = True
        claim = iio.Buffer(
            core, 64, True
        )  # pyadi-iio's tx() would mute the DAC before it found out
        self._owns_tx = True
        unwind_on_termination()
        atexit.register(self.close)
        silence(self._device.ctx)
        del claim

    def _driver_for(self, context: Any) -> Any:
        _, adi = load_libraries()
        request, name = self._request, self._request.profile.path.name
        rx_chains, tx_chains = count_chains(context, RX_CORES), count_chains(context, TX_CORES)
        if context.find_device(PHYS[0]) is None or not rx_chains or not tx_chains:
            raise RadioError(f"the device at {self._uri} is not a Pluto or another AD936x radio.")
        sides = (
            ("receive", request.rx_chains, rx_chains),
            ("transmit", request.tx_chains, tx_chains),
        )
        for side, needed, present in sides:
            if needed > present:
                fix = (
                    "Switch it to 2R2T mode: see firmware_configs/README.md."
                    if needed == 2
                    else "Use an FMComms5 for 4×4, or pluto_switched for more antennas."
                )
                raise RadioError(
                    f"{name} needs {needed} {side} channels, but the radio at {self._uri} has "
                    f"{present}.\n{fix}"
                )
        if context.find_device(PHYS[1]) is None:
            return (adi.Pluto if rx_chains == 1 else adi.ad9361)(context)
        try:
            device = adi.FMComms5(self._uri)  # the one class that takes no open context
        except Exception as error:
            raise (error.__context__ or error) from None  # it hides every cause behind one message
        device.ctx.set_timeout(round(self._asked.timeout_s * 1000))
        return device

    def _silence_afresh(self) -> None:
        """A failed link may be out of step with the radio, where a new one is not."""
        try:
            silence(connect(self._uri, self._asked.timeout_s))
        except (RadioError, OSError):
            _log.warning(
                "%s cannot be reached, and may still be transmitting. Unplug it.", self._uri
            )

    def _check_size(self, chains: int, num_samples: int) -> None:
        most = MAX_BUFFER_BYTES // (4 * chains)
        if num_samples > most:
            raise InputError(
                f"this frame needs a buffer of {num_samples:,} samples, and a Pluto holds "
                f"{most:,}.\nUse fewer pilots or antennas, or oversampling = 4 in [frame]."
            )

    @contextmanager
    def _calling(self, doing: str) -> Iterator[None]:
        # pylibiio frees buffers in __del__, where Python would swallow an interrupt.
        with self._lock, Interrupts():
            started = time.monotonic()
            try:
                yield
            except OSError as error:
                traceback.clear_frames(error.__traceback__)  # they hold buffers and the USB port
                self._link_failed = True
                timed_out = time.monotonic() - started >= 0.95 * self._asked.timeout_s
                raise link_failure(self._uri, doing, error, timed_out) from None


def open_radio(request: RadioRequest) -> Pluto:
    return Pluto(request)
