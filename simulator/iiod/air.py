"""What lies between the emulated DACs and ADCs: mixers, chains, cables, switches and noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.link.level import ADC_COUNTS, complex_noise, mean_power
from hil_receiver.metrics import decibels
from hil_receiver.radios.switched import GPO_PORTS
from simulator.iiod.board import Board, Signal
from simulator.iiod.chip import RX, TX, Chip
from simulator.impairments import chain_responses, digitize, oscillator

# Round figures for a Pluto. Levels are in dB of ADC full scale at 0 dB of gain.
_LOOP_GAIN_DB = 8.0  # from DAC to ADC through a lossless cable
_NOISE_DB_PER_HZ = -168.0
_ADC_NOISE_COUNTS = 1.0
_DC_COUNTS = {"1": 2.0, "0": 25.0}  # with the tracking loop on, and off
_AGC_TARGET_DBFS = -12.0
_LINEWIDTH_HZ = 2.0  # between two radios; one radio's LOs share a reference
_UNSYNCHRONISED_SKEW = 3  # samples by which a second chip lags before multi-chip sync
_CHAIN_GAIN_DB = 1.5
_PHASE_PER_GAIN_DB = 0.05  # radians, at most
_STREAM = 0x4149


class _Path(NamedTuple):
    """From one chip's transmitters to one chip's receivers."""

    rows: slice
    columns: slice
    gains: ComplexArray
    offset: float  # cycles per sample
    delay: float


@dataclass(frozen=True, eq=False)
class Exposure:
    """The state of the bench at one moment. A queued buffer keeps it, and so goes stale."""

    signal: Signal | None
    paths: list[_Path]
    step: float  # DAC samples per ADC sample
    linewidth: float
    rx_gains_db: list[float | None]  # None under automatic gain control
    noise_std: float
    dc: ComplexArray


class Air:
    """Joins `transmitter` to `receiver`, which may be the same board.

    channel  the hidden channel between antenna ports, or [[1]] for a cable
    ports    on a switched bench, the (rx, tx) ports chosen by an outside controller, if any
    """

    def __init__(
        self,
        transmitter: Board,
        receiver: Board,
        channel: ComplexArray,
        *,
        switched: bool,
        loss_db: float,
        ideal_chains: bool,
        seed: int,
    ) -> None:
        self.transmitter, self.receiver, self.channel = transmitter, receiver, channel
        self.loss_db = loss_db
        self.ports: tuple[int, int] | None = None
        self._switched, self._ideal = switched, ideal_chains
        self._rng = rng = np.random.default_rng([seed, _STREAM])
        spread = (0.0, 0.0) if ideal_chains else (_CHAIN_GAIN_DB, 180.0)
        self._rx_ports, self._tx_ports = (chain_responses(n, *spread, rng) for n in channel.shape)
        self._phase_slopes = rng.uniform(-1, 1, receiver.chains) * _PHASE_PER_GAIN_DB
        self._dc_angles: ComplexArray = np.exp(2j * np.pi * rng.random((receiver.chains, 1)))
        self._delay = rng.uniform(20, 60)

    def capture_start(self) -> int:
        """Return when a new buffer begins: nothing aligns it with the transmitter."""
        return int(self._rng.integers(2**24))

    def expose(self, board: Board) -> Exposure:
        chip = board.chips[0]
        if chip.loopback.read() == "1":
            direct = _Path(slice(None), slice(None), np.eye(board.chains, dtype=np.complex64), 0, 0)
            unity: list[float | None] = [0.0] * board.chains
            return Exposure(board.signal(), [direct], 1.0, 0.0, unity, 0.0, 0 * self._dc_angles)
        sender = self.transmitter
        rate_hz = chip.rate_hz * board.clock_ratio
        return Exposure(
            sender.signal() if board is self.receiver else None,
            self._paths(rate_hz),
            sender.chips[0].rate_hz * sender.clock_ratio / rate_hz,
            0.0 if board is sender else _LINEWIDTH_HZ / rate_hz,
            [
                gain if mode.read() == "manual" else None
                for chip in board.chips
                for gain, mode in zip(chip.rx_gain_db, chip.modes, strict=True)
            ],
            (10 ** (_NOISE_DB_PER_HZ / 10) * rate_hz / 2) ** 0.5,
            self._dc_angles * _DC_COUNTS[str(chip.dc_tracking.read())] / ADC_COUNTS,
        )

    def render(self, board: Board, exposure: Exposure, start: int, count: int) -> NDArray[np.int16]:
        """Return ADC codes [count, 2·chains], in the order I0 Q0 I1 Q1."""
        ticks = np.arange(start, start + count, dtype=float)
        samples = np.zeros((board.chains, count), np.complex64)
        if exposure.signal is not None:
            self._add_paths(samples, exposure, exposure.signal, ticks)
        for chain, gain_db in enumerate(exposure.rx_gains_db):
            if gain_db is None:
                gain_db = _automatic_gain(board.chips[chain // 2], chain % 2, samples[chain])
            gain = 10 ** (gain_db / 20)
            floor = _ADC_NOISE_COUNTS / ADC_COUNTS * bool(exposure.noise_std)
            turn = 1.0 if self._ideal else np.exp(1j * self._phase_slopes[chain] * gain_db)
            samples[chain] *= np.complex64(gain * turn)
            samples[chain] += complex_noise(
                self._rng, (count,), np.hypot(gain * exposure.noise_std, floor)
            )
        samples += exposure.dc.astype(np.complex64)
        return digitize(samples.T).astype("<i2")

    def _add_paths(
        self, samples: ComplexArray, exposure: Exposure, signal: Signal, ticks: RealArray
    ) -> None:
        sent = {
            delay: signal(ticks * exposure.step - delay)
            for delay in {p.delay for p in exposure.paths}
        }
        for path in exposure.paths:
            arrived = np.einsum("rt,tn->rn", path.gains, sent[path.delay][path.columns])
            if path.offset or exposure.linewidth:
                arrived *= oscillator(ticks, path.offset, exposure.linewidth, self._rng)
            samples[path.rows] += arrived

    def _paths(self, rate_hz: float) -> list[_Path]:
        wiring = self._wiring() * 10 ** ((_LOOP_GAIN_DB - self.loss_db) / 20)
        paths = []
        for r, t in np.ndindex(len(self.receiver.chips), len(self.transmitter.chips)):
            rx, tx = self.receiver.chips[r], self.transmitter.chips[t]
            offset_hz = (
                tx.lo_hz[TX] * self.transmitter.clock_ratio
                - rx.lo_hz[RX] * self.receiver.clock_ratio
            )
            if not (rx.is_on(RX) and tx.is_on(TX) and abs(offset_hz) < rate_hz / 2):
                continue
            rows, columns = slice(2 * r, 2 * r + 2), slice(2 * t, 2 * t + 2)
            turn = 1.0 if self._ideal else np.exp(1j * (tx.lo_phases[TX] - rx.lo_phases[RX]))
            gains = wiring[rows, columns] * turn * 10 ** (np.array(tx.tx_gain_db) / 20)
            if not self._ideal and rx.rx2_in_phase.read() == "0":
                gains[1:] *= -1
            skew = _UNSYNCHRONISED_SKEW * (r * (not rx.synchronised) + t * (not tx.synchronised))
            paths.append(
                _Path(
                    rows,
                    columns,
                    gains.astype(np.complex64),
                    offset_hz / rate_hz,
                    self._delay + skew,
                )
            )
        return paths

    def _wiring(self) -> ComplexArray:
        """Return the gain from each transmit chain to each receive chain."""
        through = self._rx_ports[:, None] * self.channel * self._tx_ports
        wiring = np.zeros((self.receiver.chains, self.transmitter.chains), complex)
        if not self._switched:
            wiring[: through.shape[0], : through.shape[1]] = through
            return wiring
        rx_port, tx_port = self.ports or divmod(self.receiver.chips[0].gpo, GPO_PORTS)
        if rx_port < through.shape[0] and tx_port < through.shape[1]:
            wiring[0, 0] = through[rx_port, tx_port]
        wiring[1, 1] = 1
        return wiring


def _automatic_gain(chip: Chip, chain: int, arriving: ComplexArray) -> float:
    low, high = chip.rx_gain_range()
    wanted = round(_AGC_TARGET_DBFS - decibels(mean_power(arriving)))
    chip.rx_gain_db[chain] = min(max(wanted, low), high)
    return chip.rx_gain_db[chain]
