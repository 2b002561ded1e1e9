"""What an estimator returns."""

from dataclasses import dataclass

from hil_receiver.arrays import ComplexArray


@dataclass(frozen=True)
class PropagationPath:
    """The term gain · a(aoa) a(aod)ᴴ of a channel, with a(θ)[n] = exp(jπ·n·cos θ).

    Angles run from 0 to 180° from the axis of a half-wavelength linear array.
    """

    aoa_deg: float
    aod_deg: float
    gain: complex


@dataclass(frozen=True, eq=False)
class Estimate:
    """A channel estimate. None marks what its method does not compute.

    channel            complex128 [num_rx, num_tx]
    log_likelihood     of the bits given `channel`, in nats, at the σ that the method used
    duality_gap        how far `log_likelihood` can lie below the constrained optimum
    noise_std          σ as given, or as estimated from the bits
    seconds            time in the estimator
    paths              the propagation paths found, strongest first
    predicted_nmse_db  the method's own estimate of its error
    """

    channel: ComplexArray
    method: str = ""
    iterations: int = 0
    log_likelihood: float | None = None
    duality_gap: float | None = None
    noise_std: float | None = None
    seconds: float = 0.0
    paths: tuple[PropagationPath, ...] = ()
    predicted_nmse_db: float | None = None
