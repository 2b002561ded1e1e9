"""What a bench, a recording or a stream hands to a run, one frame at a time."""

from dataclasses import dataclass, field

from hil_receiver.arrays import ComplexArray
from hil_receiver.observation import Observation


@dataclass(frozen=True)
class LinkStatus:
    """How a frame was received. None marks what this radio cannot measure.

    `multibit_steps` names each step that saw more than one bit a sample, such as "dither" or
    "synchronisation". It is empty when the estimate rests on sign bits alone.
    """

    locked: bool = True
    lock_score: float | None = None
    carrier_offset_hz: float | None = None
    clock_offset_ppm: float | None = None
    level_dbfs: float | None = None
    snr_db: float | None = None
    clipped: bool = False
    multibit_steps: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Frame:
    """One captured frame. Only `observation` reaches an estimator; the rest goes to the report.

    observation  the sign bits, or None without lock
    truth        the true channel [num_rx, num_tx], where it was simulated or synthesised
    reference    a least-squares estimate [num_rx, num_tx] from the same capture's 12-bit samples
    correction   calibration factors [num_rx, num_tx] that multiply the estimate, entry by entry
    samples      the capture before the comparator [receive chains, samples], in ADC counts
    """

    index: int
    observation: Observation | None
    link: LinkStatus = field(default_factory=LinkStatus)
    truth: ComplexArray | None = None
    reference: ComplexArray | None = None
    correction: ComplexArray | None = None
    samples: ComplexArray | None = None
