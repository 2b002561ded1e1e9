"""A bit error rate over many frames, and how sure it is."""

from dataclasses import dataclass


@dataclass
class BitErrors:
    """Sums over frames of the errors e and the bits n, and of e², e·n and n²."""

    frames: int = 0
    errors: int = 0
    bits: int = 0
    errors_squared: int = 0
    products: int = 0
    bits_squared: int = 0

    def add(self, errors: int, bits: int) -> None:
        self.frames += 1
        self.errors += errors
        self.bits += bits
        self.errors_squared += errors * errors
        self.products += errors * bits
        self.bits_squared += bits * bits

    @property
    def rate(self) -> float | None:
        return self.errors / self.bits if self.bits else None

    def interval(self) -> tuple[float, float]:
        """Return the 95% interval of the rate p (Korn and Graubard, Survey Methodology, 1998).

        Errors come in bursts, as one poor channel spoils a whole frame, so the binomial interval
        on all the bits is too narrow. This is Clopper and Pearson's on the p(1 − p)/var(p)
        independent bits that would give the variance seen between frames, and never on more bits
        than were sent.
        """
        from scipy.special import betaincinv, ndtri, stdtrit

        rate, count = self.errors / self.bits, float(self.bits)
        spread = self.errors_squared - 2 * rate * self.products + rate**2 * self.bits_squared
        if self.frames > 1 and spread > 0:
            variance = spread * self.frames / (self.frames - 1) / self.bits**2
            variance *= (stdtrit(self.frames - 1, 0.975) / ndtri(0.975)) ** 2
            count = min(count, rate * (1 - rate) / variance)
        wrong, right = rate * count, (1 - rate) * count
        low = betaincinv(wrong, right + 1, 0.025) if wrong else 0
        high = betaincinv(wrong + 1, right, 0.975) if right else 1
        return float(low), float(high)
