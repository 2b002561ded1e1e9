import pickle
from dataclasses import replace

import numpy as np
import pytest

from hil_receiver import Estimate, Frame, InputError, Observation, Settings, Training, estimate
from hil_receiver.adc import Adc
from hil_receiver.estimators.dispatch import METHODS, estimate_many
from hil_receiver.estimators.settings import OPTIONS, unused_options
from tests.estimators.cases import KINDS, sound
from tests.estimators.test_frank_wolfe import observe


def test_an_observation_brings_its_phases_and_mask():
    _, seen = observe(4, 4, 16, seed=1, impaired=True)
    parts = {"phases": seen.phases, "mask": seen.mask}
    expected = estimate(seen.signs, seen.training, 1.0, "pga", **parts).channel
    for result in (estimate(seen, method="pga"), estimate(seen, "pga")):
        np.testing.assert_array_equal(result.channel, expected)
    assert estimate(seen, noise_std=2.0).noise_std == 2.0
    with pytest.raises(InputError, match="two methods"):
        estimate(seen, "pga", method="ml")
    with pytest.raises(InputError, match="training must be a Training"):
        estimate(seen.signs)


def test_a_frame_brings_its_calibration():
    _, seen = observe(2, 2, 16, seed=1)
    frame = Frame(0, seen, correction=np.array([[1, 2j], [3, 4]]))
    expected = estimate(seen).channel * frame.correction
    results = estimate_many([frame, Frame(7, None)])
    for result in (estimate(frame), next(results)):
        np.testing.assert_allclose(result.channel, expected)
    with pytest.raises(InputError, match="frame 7 did not lock"):
        next(results)


@pytest.mark.parametrize("method", ["frank-wolfe", "bussgang"])
def test_many_unlike_frames_give_exactly_what_each_gives_alone(method):
    sizes = [(16, 16, 64)] * 40 + [(3, 7, 14)] * 3 + [(1, 40, 40)] * 2 + [(5, 1, 4)] * 2
    frames = [observe(*size, k, 0.4 * (k % 5), impaired=k % 2)[1] for k, size in enumerate(sizes)]
    frames[3] = frames[3].with_noise_std(None)
    frames += [sound(3, seed=k, **kind)[1] for kind in KINDS for k in range(2)]
    for seen, result in zip(frames, estimate_many(iter(frames), method), strict=True):
        alone = estimate(seen, method)
        np.testing.assert_equal({**vars(result), "seconds": 0}, {**vars(alone), "seconds": 0})
        assert result.seconds > 0
    assert not list(estimate_many([], method))
    with pytest.raises(InputError, match="expected a Frame or an Observation"):
        list(estimate_many([seen.signs], method))


@pytest.mark.parametrize("method", METHODS)
def test_the_table_says_which_options_have_an_effect(method):
    _, seen = observe(8, 8, 32, seed=1)
    changes = dict(zip(OPTIONS, (3.0, 1, 0.5, 2.0), strict=True))
    usual = estimate(seen, method).channel
    idle = [
        n for n in OPTIONS if (estimate(seen, method, **{n: changes[n]}).channel == usual).all()
    ]
    assert unused_options(method, OPTIONS) == idle


def test_a_users_method_gets_its_own_options_and_a_copy_of_the_whole_observation():
    def mine(seen, settings):
        assert (seen.adc, settings.options) == (Adc(2), {"scale": 3, "taps": [0, 1]})
        settings.options["taps"].append(2)
        seen.levels[:] = 0
        return Estimate(np.full(seen.channel_shape, sum(settings.options["taps"])))

    seen = Observation(
        np.full((3, 8), 3 - 1j), Training.zadoff_chu(2, 8, num_taps=2), 1, adc=Adc(2)
    )
    result = estimate(seen, mine, scale=np.int64(3), taps=(0, 1))
    np.testing.assert_array_equal(result.channel, np.ones((2, 3, 2)))
    assert seen.levels.all()


def test_settings_with_own_options_hash_and_travel():
    settings = Settings.from_options("a.py:f", {"beta": 2, "b": [1], "options": {"a": None}})
    for copy in (Settings.from_json(settings.to_json()), pickle.loads(pickle.dumps(settings))):
        assert (copy, hash(copy), copy.options) == (settings, hash(settings), {"a": None, "b": [1]})
    assert replace(settings, beta=3).options == settings.options
    assert Settings("a.py:f", options={"a": 1}) != Settings("a.py:f", options={"a": True})
    assert settings.with_method("pga") == Settings("pga", beta=2)
    assert list(Settings().to_json()) == ["method", *OPTIONS]


@pytest.mark.parametrize("value", [np.nan, 1j, np.ones(2, complex), object(), "x" * 5000])
def test_an_own_option_that_cannot_be_stored_is_refused(value):
    with pytest.raises(InputError, match="option"):
        Settings("a.py:f", options={"a": value})
