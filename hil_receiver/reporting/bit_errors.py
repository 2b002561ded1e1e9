"""A bit error rate over many frames, and how sure it is."""

from hil_receiver.reporting.pooling import NORMAL_REACH, PooledMean

_GUESSING = 0.5  # the rate of a frame that is lost whole


class BitErrors:
    """Counts the wrong bits of each frame. `in_sequence` is as for `PooledMean`."""

    def __init__(self, in_sequence: bool = True) -> None:
        self.frames = self.errors = self.bits = 0
        self._pooled = PooledMean(in_sequence)
        self._frames_with_errors, self._worst_rate = 0, 0.0

    def add(self, errors: int, bits: int) -> None:
        if bits:
            self.frames += 1
            self.errors += errors
            self.bits += bits
            self._pooled.add(errors, bits)
            self._frames_with_errors += errors > 0
            self._worst_rate = max(self._worst_rate, errors / bits)

    @property
    def rate(self) -> float | None:
        return self.errors / self.bits if self.bits else None

    def interval(self) -> tuple[float, float]:
        """Return the 95% interval of the rate p (Korn and Graubard, Survey Methodology, 1998).

        Errors come in bursts, as one poor channel spoils a whole frame, so the binomial interval
        on all the bits is too narrow. This is Clopper and Pearson's on the p(1 − p)/var(p)
        independent bits that would give the variance seen between frames, and never on more bits
        than were sent. One frame shows no such variance, so its interval is for its own channel.
        """
        rate, reach = self.errors / self.bits, self._pooled.reach()
        variance = ((reach or 0.0) / NORMAL_REACH) ** 2
        low, high = binomial_interval(rate, self._independent_bits(rate, variance))
        low = low if low * self.bits > 0.01 else 0.0  # far under one error, its digits mean nothing
        return low, high if reach is None else max(high, self._with_a_bad_frame(rate, variance))

    def _independent_bits(self, rate: float, variance: float) -> float:
        spread = rate * (1 - rate)
        return min(self.bits, spread / variance) if variance and spread else self.bits

    def _with_a_bad_frame(self, rate: float, variance: float) -> float:
        """Return the upper limit, allowing for one more bad frame than the run happened to meet.

        The form is Fay and Feuer's (Statistics in Medicine, 1997). After k frames with errors, the
        next is the worst with a chance of 1/(k + 1). So the added frame lies that far from the
        worst one towards a lost one, on a logarithmic scale.
        """
        from scipy.special import betaincinv

        unknown = 1 / (self._frames_with_errors + 1)
        added = (self._worst_rate ** (1 - unknown) * _GUESSING**unknown - rate) / self.frames
        if added <= 0:
            return 0.0
        raised = rate + added
        count = self._independent_bits(raised, variance + added**2)
        return min(float(betaincinv(raised * count, (1 - raised) * count, 0.975)), _GUESSING)


def binomial_interval(rate: float, count: float) -> tuple[float, float]:
    """Return Clopper and Pearson's 95% interval, for `count` independent bits."""
    from scipy.special import betaincinv

    wrong, right = rate * count, (1 - rate) * count
    low = betaincinv(wrong, right + 1, 0.025) if wrong else 0
    high = betaincinv(wrong + 1, right, 0.975) if right else 1
    return float(low), float(high)
