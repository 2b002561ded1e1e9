import numpy as np
import pytest

from hil_receiver.adc import Adc
from hil_receiver.observation import Observation
from hil_receiver.support.errors import InputError
from hil_receiver.training import Training


def test_levels_are_odd_and_saturate():
    levels = Adc(2, 0.9).quantize([0, 0.89 - 0.01j, 0.91 - 0.91j, np.inf - 99j])
    np.testing.assert_array_equal(levels, [1 + 1j, 1 - 1j, 3 - 3j, 3 - 3j])


@pytest.mark.parametrize("bits", range(2, 8))
def test_the_step_for_an_rms_has_the_least_error(bits):
    from scipy.special import ndtri

    x, best = 3 * ndtri((np.arange(200_000) + 0.5) / 200_000), Adc.for_rms(bits, 3).step
    errors = [
        np.mean((Adc(bits, step).quantize(x).real * step / 2 - x) ** 2)
        for step in (0.95 * best, best, 1.05 * best)
    ]
    assert np.argmin(errors) == 1
    assert errors[1] / 9 == pytest.approx(Adc(bits).distortion, rel=0.02)


@pytest.mark.parametrize("bits", [1, 3])
def test_noiseless_samples_lie_in_their_intervals(bits):
    rng, training, adc = np.random.default_rng(0), Training.zadoff_chu(4, 11), Adc(bits, 0.4)
    channel, phases = rng.normal(size=(3, 4, 2)) @ [1, 1j], rng.uniform(0, 6, (3, 11))
    levels = adc.quantize(np.exp(1j * phases) * (channel @ training.pilots))
    seen = Observation(levels, training, 0, phases=phases, adc=adc)
    phasors, (lower, upper) = seen.phasors(), seen.intervals()
    parts = (phasors * (channel @ training.block)).view(float).reshape(lower.shape)
    assert ((lower <= parts) & (parts < upper))[phasors != 0].all()
    assert np.count_nonzero(phasors) == 33


def test_levels_must_match_the_adc():
    with pytest.raises(InputError, match=r"levels\[0, 1\] is \(5"):
        Observation([[3 + 1j, 5 + 1j]], Training.dft(2, 2), adc=Adc(2))
