import numpy as np
import pytest

from hil_receiver import AntennaArray, InputError, Training
from hil_receiver.estimators.self_calibration import self_calibrate
from tests.estimators.test_adaptive import LINE, PANEL, RING, ZC, draw, observe, qpsk, run

_DRAWS = np.random.default_rng(5).uniform(-1, 1, (2, 2, 16))
CHAINS = 10 ** (0.1 * _DRAWS[0]) * np.exp(1j * np.pi * _DRAWS[1])
CHAINS /= np.sqrt(np.mean(np.abs(CHAINS) ** 2, axis=1, keepdims=True))


def error_db(found, chains):
    """Return the error of a line's or a panel's gains, after the best ramp and common factor."""
    ratio = (found.gains / chains).reshape(found.grid)
    spectrum = np.fft.fftn(ratio, [4096 // 8 ** (ratio.ndim - 1)] * ratio.ndim, range(ratio.ndim))
    return 10 * np.log10(1 - np.abs(spectrum).max() ** 2 / 16 / np.vdot(ratio, ratio).real)


@pytest.mark.parametrize(
    ("array", "training", "bits"),
    [(LINE, ZC, 1), (PANEL, Training.from_pilots(qpsk(16, 64)), 2)],
)
def test_the_chains_come_back_up_to_a_ramp(array, training, bits):
    arrays = {"rx_array": array, "tx_array": array}
    seen = observe(draw(count=30, **arrays) * np.outer(*CHAINS), 0, training, bits, **arrays)
    for found, chains in zip(self_calibrate(seen), CHAINS, strict=True):
        assert found.kind == array.kind
        assert error_db(found, chains) < -23


def test_an_array_without_a_lattice_and_separate_users():
    arrays = {"rx_array": RING, "tx_array": AntennaArray.separate(4)}
    channels, training = draw(count=45, **arrays), Training.zadoff_chu(4, 16)
    impaired = channels * CHAINS[0, :, None]
    rx, tx = self_calibrate(observe(impaired[:30], 10, training, **arrays))
    assert tx == arrays["tx_array"]
    ideal = run(channels[30:], 10, training, **arrays)[0]
    assert run(impaired[30:], 10, training, rx_array=rx, tx_array=tx)[0] < ideal + 1.5


def test_ideal_arrays_stay_ideal():
    for found in self_calibrate(observe(draw(count=30))):
        assert np.mean(np.abs(found.gains - 1) ** 2) < 3e-4


@pytest.mark.parametrize("snr_db", [-5, 20])
def test_one_static_scene_is_refused(snr_db):
    scene = np.tile(draw("few-path", 1) * np.outer(*CHAINS), (20, 1, 1))
    with pytest.raises(InputError, match="too few distinct directions at the receive end"):
        self_calibrate(observe(scene, snr_db))


@pytest.mark.parametrize(
    ("model", "count", "options", "words"),
    [
        ("nyusim", 3, {}, "at least 5 frames"),
        ("rayleigh", 8, {}, "without clear paths"),
        ("nyusim", 12, {"rx_array": RING, "tx_array": RING}, "no chain gains"),
        ("nyusim", 6, {"rx_array": "separate", "tx_array": "separate"}, "with a geometry"),
    ],
)
def test_frames_that_cannot_calibrate_are_refused(model, count, options, words):
    with pytest.raises(InputError, match=words):
        self_calibrate(observe(draw(model, count), **options))
