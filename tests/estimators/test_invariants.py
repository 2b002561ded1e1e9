"""A few of the random cases of scripts/check_invariants.py, for every method."""

import importlib.util
import sys
from dataclasses import replace

import numpy as np
import pytest

from hil_receiver import Training
from hil_receiver.estimators.schedule import schedule_of
from hil_receiver.estimators.traits import METHODS
from tests.helpers import ROOT

spec = importlib.util.spec_from_file_location("invariants", ROOT / "scripts" / "invariants.py")
suite = sys.modules["invariants"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(suite)
LIMITS = suite.LIMITS_DB


def first_cases(count, wanted):
    cases = (suite.random_case(seed) for seed in range(10_000))
    return [next(case for case in cases if wanted(case)) for _ in range(count)]


def quick(case):
    """Few frames of few measurements, at an SNR where every method soon settles."""
    entries = case.rx.size * case.tx.size * case.taps
    return entries >= 96 and case.rx.size * case.num_pilots <= 1024 and case.snr_db <= 10


@pytest.mark.parametrize("method", METHODS)
def test_order_and_silence_change_nothing_and_more_information_does_not_hurt(method):
    for case in first_cases({"adaptive": 8, "pga": 1, "ml": 1}.get(method, 3), quick):
        for name, loss in suite.changes(case, method):
            assert loss <= LIMITS[name], f"{name}: {case}"


@pytest.mark.parametrize("pilots", ["zc", "dft", "ramp", *suite.PILOTS])
def test_adaptive_is_not_behind_and_predicts_its_error(pilots):
    for case in first_cases(2, lambda case: quick(case) and case.pilots == pilots):
        results = case.estimates("adaptive")
        best = min(case.error_db(case.estimates(name)) for name in ("frank-wolfe", "gamp"))
        assert case.error_db(results) - best <= LIMITS["behind"], str(case)
        assert (case.optimism_db(results) or 0) <= LIMITS["optimism"], str(case)


@pytest.mark.parametrize("fault", suite.FAULTS)
def test_a_fault_does_not_leave_a_confident_prediction(fault):
    def checkable(case):
        return quick(case) and case.rx.size >= 8 and case.num_pilots >= 4 * case.tx.size * case.taps

    for case in (replace(case, fault=fault) for case in first_cases(3, checkable)):
        assert (case.optimism_db(case.estimates("adaptive")) or 0) <= LIMITS["optimism"], str(case)


@pytest.mark.parametrize("seed", range(30))
def test_a_schedule_holds_exactly_the_pilots_that_were_sent(seed):
    rng = np.random.default_rng(seed)
    num_tx, taps, kinds = rng.integers(1, 6), rng.choice([1, 1, 3]), rng.integers(1, 400)
    often = (rng.random(400) ** rng.choice([1, 8]) * kinds).astype(int)
    pilots = suite.gaussian(rng, num_tx, kinds)[:, often] * suite.gaussian(rng, 400)
    training = Training.from_pilots(pilots * (rng.random(400) < 0.9), taps)
    schedule, channel = schedule_of(training), suite.gaussian(rng, *training.channel_shape(2))
    slots = schedule.amplitudes[:, None] * schedule.mix(training.stack(channel))
    np.testing.assert_allclose(schedule.scatter(slots), training.receive(channel), atol=5e-3)
    assert schedule.amplitudes.size <= 2 * 400 + 400
    sent = training.block[:, training.columns]
    assert schedule.rank == np.linalg.matrix_rank(sent, 1e-4 * np.linalg.norm(sent, 2))


@pytest.mark.parametrize(
    ("seed", "fault"),
    [
        (317, ""),  # pilots of low rank, whose gaps a path fills in
        (70, ""),  # with taps, a gap that the axes cannot set apart
        (346, ""),  # many blocks, so that each entry follows its own levels
        (503, ""),  # few bits without noise
        (1728, ""),  # entries that clip in every repeat
        (1651, ""),  # faint rays alone cannot fill a gap
        (1559, ""),  # fewer pilots than antennas, without noise
        (846, ""),  # a belief that creeps
        (2618, ""),  # a gap that all antennas share, which passes for low rank
        (2477, ""),  # less noise than the fit assumes, so that nothing shows the amplitudes
        (30, "dead"),  # a dead antenna among separate ones
        (32, "stuck"),  # one antenna of two
        (111, "stuck"),  # so few pilots that only its outer level gives it away
        (56, "filtered"),  # so few pilots that it passes for other faults
        (128, "filtered"),  # the noise passes for a channel of several times the power
        (50, "half σ"),  # no spare pilot measures the noise
    ],
)
def test_hard_cases_that_the_full_suite_found(seed, fault):
    case = replace(suite.random_case(seed), fault=fault)
    results = case.estimates("adaptive")
    assert (case.optimism_db(results) or 0) <= LIMITS["optimism"]
    if not fault:
        assert (
            case.error_db(results) - case.error_db(case.estimates("bussgang")) <= LIMITS["behind"]
        )


@pytest.mark.parametrize("seed", [47, 350])
def test_few_pilots_widen_the_prediction_by_their_doubt_of_the_departures(seed):
    case = suite.random_case(seed)
    assert abs(case.optimism_db(case.estimates("adaptive"))) < 1.8


@pytest.mark.parametrize("seed", [3319, 3251])
def test_no_frame_is_sure_of_a_channel_that_is_lost_in_the_noise(seed):
    case = suite.random_case(seed)
    results = case.estimates("adaptive")
    assert case.error_db(results) > -0.5
    assert min(result.predicted_nmse_db or 0 for result in results) > -3


def test_a_last_round_that_strays_does_not_replace_a_good_belief():
    case = suite.random_case(3459)
    assert case.error_db(case.estimates("adaptive")) < case.error_db(case.estimates("gamp")) - 2
