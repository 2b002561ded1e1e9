"""Each interval that is printed, against how often it holds a known mean."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from hil_receiver.reporting.bit_errors import BitErrors
from hil_receiver.reporting.pooling import PooledMean
from tests.reporting.records import info, record, summary

BITS = 512


def coverage(draw_rates, mean, runs=300):
    rng, held = np.random.default_rng(0), 0
    for _ in range(runs):
        count = BitErrors()
        for errors in rng.binomial(BITS, draw_rates(rng)).tolist():
            count.add(errors, BITS)
        low, high = count.interval()
        held += low <= mean <= high
    return held / runs


@pytest.mark.parametrize("errors", [0, 7, 200])
def test_one_frames_interval_is_clopper_and_pearsons(errors):
    count = BitErrors()
    count.add(errors, 200)
    assert count.interval() == pytest.approx(tuple(stats.binomtest(errors, 200).proportion_ci()))


@pytest.mark.parametrize("bursty", [False, True])
def test_the_interval_holds_the_true_rate_95_times_in_100(bursty):
    held = coverage(lambda rng: rng.beta(1, 19, 60) if bursty else np.full(60, 0.05), 0.05, 600)
    assert 0.935 < held < 0.985


@pytest.mark.parametrize("bad_rate", [0.02, 0.5])
def test_it_holds_when_one_frame_in_100_has_all_the_errors(bad_rate):
    assert coverage(lambda rng: bad_rate * (rng.random(100) < 0.01), bad_rate / 100) > 0.95


def test_it_holds_when_the_channel_fades_slowly():
    def rates(rng):  # frames 20 apart are still alike
        fading = lfilter([0.0975**0.5], [1, -0.95], rng.standard_normal(500))[100:]
        return 0.1 * stats.norm.cdf(fading)

    assert coverage(rates, 0.05, 150) > 0.88


def test_long_runs_are_judged_by_five_stretches_in_constant_memory():
    levels, pooled = np.array([3.0, 1, 4, 1, 5]), PooledMean()
    for value in np.repeat(levels, 128):
        pooled.add(1e6 + value)
    assert pooled.reach() == pytest.approx(stats.t.ppf(0.975, 4) * stats.sem(levels))
    assert len(pooled._stretches) == 40


def test_the_summary_says_what_the_interval_is_for():
    def text(errors, **bench):
        return summary([record(bit_errors=e, payload_bits=1000) for e in errors], info(bench=bench))

    assert text([3, 4])["BER"].endswith("for channels like those of this run")
    assert "not for the model's mean" in text([3, 4], motion=0.01)["BER"]
    assert "this frame's channel only" in text([3])["BER"]
    # No bad frame in 100 bounds their share by 3.6%, and a bad frame has half of its bits wrong.
    assert re.fullmatch(r"0 \(95%: 0 to 0.018\).* ends at 3.7e-05", text([0] * 100)["BER"])


def clock(offsets, errors):
    pairs = zip(offsets, errors, strict=True)
    return summary([record(clock_offset_ppm=o, clock_offset_error_ppm=e) for o, e in pairs])["link"]


def test_the_clock_offset_has_the_wider_of_its_stated_and_its_seen_uncertainty():
    assert clock([4.8], [15]) == "clock +5 ± 30 ppm (95%)"
    assert clock([20, 20, 21], [1, 1, 30]) == "clock +20.0 ± 1.4 ppm (95%)"
    reach = stats.t.ppf(0.975, 3) * stats.sem([18, 22, 19, 21])
    for errors in ([None] * 4, [0.3] * 4):
        assert clock([18, 22, 19, 21], errors) == f"clock +20.0 ± {reach + 0.05:.1f} ppm (95%)"
    assert clock([20] * 100, [0.5] * 100) == "clock +20.0 ± 0.6 ppm (95%)"  # a shared error
    assert "unknown precision" in clock([4.8], [None])
