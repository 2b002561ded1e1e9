"""`LinkSetup`: a profile and a run's choices, as one value for the bench and the link."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from hil_receiver.link.calibration import Calibration
from hil_receiver.link.layout import BareLayout
from hil_receiver.link.plan import ArraySpec, plan_layout, plan_receiver, plan_snr_db
from hil_receiver.link.receiver import Receiver
from hil_receiver.profiles.profile import Profile
from hil_receiver.training import Training


@dataclass(frozen=True, eq=False)
class LinkSetup:
    """The fields are the arguments of `open_bench`. What is left out becomes the profile's.

    Read the resolution and the arrays from `receiver`.
    """

    profile: Profile
    training: Training
    num_rx: int
    uris: Sequence[str] = ()
    snr_db: float | None = None
    seed: int = 0
    calibration: Calibration | None = None  # from `plan_calibration`
    assisted_sync: bool = False
    keep_samples: bool = False
    listen: bool = False
    bits: int | None = None
    rx_array: ArraySpec = None
    tx_array: ArraySpec = None
    payload: int = 0
    payload_block: int = 0
    spectrum: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "snr_db", plan_snr_db(self.profile, self.snr_db, self.seed))
        object.__setattr__(self, "listen", self.listen or self.profile.radio.stream)

    @cached_property
    def layout(self) -> BareLayout:
        return plan_layout(
            self.profile, self.training, self.num_rx, self.payload, self.payload_block
        )

    @cached_property
    def receiver(self) -> Receiver:
        arrays = (self.rx_array, self.tx_array)
        return plan_receiver(
            self.profile, self.layout, self.bits, arrays, self.calibration, self.listen
        )

    @property
    def chains(self) -> tuple[int, int]:
        """The receive and transmit chains that this end opens."""
        rx_chains, tx_chains = self.profile.chains(self.num_rx, self.training.num_tx)
        return rx_chains, 0 if self.listen else tx_chains
