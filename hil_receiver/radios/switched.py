"""The switched bench: one TX and one RX chain visit every pair of antennas in turn.

The second chains are cabled together and carry the preamble, so each capture has its own timing
and phase. Signs do not add, so the captures are aligned and summed in 12 bits into a virtual array.
"""

import itertools
import sys
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import HilError, InputError, RadioError, unknown_name
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.calibration import Calibration
from hil_receiver.link.capture import CLIPPED, Capture, noted
from hil_receiver.link.layout import FrameLayout
from hil_receiver.link.level import Level
from hil_receiver.link.survey import noise_power, received_pilots
from hil_receiver.link.sync import Lock, Miss
from hil_receiver.link.transmitter import switched_burst
from hil_receiver.plugins import load_callable
from hil_receiver.radios.bench import Bench
from hil_receiver.radios.rig import Rig

Switch = Callable[[int, int], object]  # (rx_port, tx_port), counted from 0
GPO_PORTS = 4  # two pins a switch: GPO0 and GPO1 choose the TX port, GPO2 and GPO3 the RX port
_ATTEMPTS = 3  # one lost capture should not cost the other N² − 1


class SwitchedBench(Bench):
    channel_label = "virtual array"
    layout: FrameLayout

    def __init__(self, rig: Rig, capture: Capture, calibration: Calibration | None) -> None:
        super().__init__(rig, capture, calibration)
        self._switch = self._open_switch()

    def start(self) -> None:
        self._send(0)

    def measure(self, index: int, channel: ComplexArray | None = None) -> Frame:
        training, num_rx = self.layout.training, self.layout.num_rx
        weights = 1 / self.calibration.tx if self.calibration else np.ones(training.num_tx)
        received = np.zeros((num_rx, training.num_pilots), np.complex64)
        noise, links = 0.0, []
        for tx_port, rx_port in itertools.product(range(training.num_tx), range(num_rx)):
            if rx_port == 0:
                self._send(tx_port)
            raw, found = self._visit(rx_port, tx_port)
            links.append(self.capture.sync_status(self.capture.adc_status(raw), found))
            if isinstance(found, Miss):
                hint = "the reference is lost. Check the cable from TX2 to RX2"
                return Frame(index, None, noted(links[-1], warning=hint))
            scene = (raw[:1] - raw[0].mean()) * weights[tx_port]
            received[rx_port] += received_pilots(self.layout, scene, found)[0]
            noise += noise_power(scene, found) / num_rx

        level = Level.of_pilots(received, noise)
        values, noise_std, link = self.capture.set_snr(index, received, level, _worst(links))
        frame = self.capture.observe(index, values, None, noise_std, link)
        return replace(frame, reference=self.capture.reference(received))

    def probe(self, index: int) -> Frame:
        """Look at the reference alone, so that nobody is asked to move an antenna."""
        raw = self.rig.receive(self.layout.capture_length)
        found = self.capture.sight(raw[1:]).found
        return Frame(index, None, self.capture.sync_status(self.capture.adc_status(raw), found))

    def _send(self, tx_port: int) -> None:
        self.rig.transmitter.transmit(switched_burst(self.layout, tx_port).waveform)

    def _visit(self, rx_port: int, tx_port: int) -> tuple[ComplexArray, Lock | Miss]:
        try:
            self._switch(rx_port, tx_port)
        except HilError:
            raise
        except Exception as error:
            raise RadioError(
                f"the switch driver {self.rig.profile.switch.driver} failed at RX port {rx_port}, "
                f"TX port {tx_port}: {type(error).__name__}: {error}"
            ) from error
        time.sleep(self.rig.profile.switch.settle_s)
        for _ in range(_ATTEMPTS):
            raw = self.rig.receive(self.layout.capture_length)
            found = self.capture.sight(raw[1:]).found
            if isinstance(found, Lock):
                break
        return raw, found

    def _open_switch(self) -> Switch:
        profile = self.rig.profile
        driver = profile.switch.driver
        if ":" in driver:
            return load_callable(driver, profile.path.parent)
        if driver == "prompt":
            return _prompt
        if driver != "gpo":
            raise unknown_name("switch driver", driver, ["gpo", "prompt", "file.py:function"])
        set_gpo = getattr(self.rig.receiver, "set_gpo", None)
        if set_gpo is None or max(self.layout.num_rx, self.layout.training.num_tx) > GPO_PORTS:
            raise InputError(
                f"a Pluto's GPO pins switch at most {GPO_PORTS}×{GPO_PORTS} ports, too few for "
                f'{profile.path.name}.\nSet driver = "file.py:function" or "prompt" in [switch].'
            )
        return lambda rx_port, tx_port: set_gpo(rx_port * GPO_PORTS + tx_port)


def _prompt(rx_port: int, tx_port: int) -> None:
    ask = f"\nPut the TX antenna at position {tx_port + 1} and the RX antenna at {rx_port + 1}"
    print(f"{ask}, then press Enter: ", end="", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise InputError('the "prompt" switch driver needs a keyboard, but the input has ended.')


def _worst(links: list[LinkStatus]) -> LinkStatus:
    """Sum up a frame's captures: the weakest lock, the highest level, and any clipping."""
    link = min(links, key=lambda link: link.lock_score or 0.0)
    clipped = any(link.clipped for link in links)
    link = replace(
        link, level_dbfs=max(link.level_dbfs or -300.0 for link in links), clipped=clipped
    )
    link = replace(link, multibit_steps=("DC removal", "synchronisation", "virtual array sum"))
    return noted(link, warning=CLIPPED if clipped else None)
