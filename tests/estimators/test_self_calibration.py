import numpy as np
import pytest
from scipy.optimize import minimize

from hil_receiver import AntennaArray, InputError, Observation, Training
from hil_receiver.estimators.self_calibration import self_calibrate
from hil_receiver.link.calibration import Calibration
from hil_receiver.readers.directions import read_directions
from tests.estimators.cases import gaussian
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


def scattered_array(seed, dimensions, size=14, radius=2.0):
    return AntennaArray.at(np.random.default_rng(seed).uniform(-radius, radius, (size, dimensions)))


def users_on(array, count, frames=1, share=1.0, seed=0, moving=False):
    """Return random chains, directions in degrees, and frames of one wave a user plus a rest."""
    rng = np.random.default_rng(seed)
    chains = 10 ** rng.uniform(-0.1, 0.1, array.size) * np.exp(7j * rng.random(array.size))
    scenes = frames if moving else 1
    directions = rng.uniform([15, 5], [165, 60], (scenes, count, 2))
    az, el = np.radians(directions).transpose(2, 0, 1)
    towards = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], axis=1)
    waves = np.exp(2j * np.pi * (array.positions @ towards + rng.random((scenes, 1, count))))
    rest = gaussian(rng, *waves.shape)
    channels = chains[:, None] * (np.sqrt(share) * waves + np.sqrt(1 - share) * rest)
    channels = np.broadcast_to(channels, (frames, array.size, count))
    training = Training.zadoff_chu(count, 16 * count)
    return (
        chains,
        directions,
        list(observe(channels, 0, training, rx_array=array, tx_array="separate")),
    )


def plain_error_db(found, chains):
    """Return the gains' error after only a common factor, so that a ramp counts."""
    overlap = abs(np.vdot(found.gains, chains)) ** 2
    return 10 * np.log10(1 - overlap / np.vdot(chains, chains).real / found.size)


def error_less_ramp_db(found, chains):
    ratio, places = found.gains * chains.conj(), found.positions
    starts = np.random.default_rng(0).uniform(-13, 13, (40_000, 3))
    start = starts[np.abs(np.exp(1j * starts @ places.T) @ ratio).argmax()]
    best = minimize(lambda k: -abs(np.exp(1j * places @ k) @ ratio), start).x
    return plain_error_db(found.with_gains(found.gains * np.exp(1j * places @ best)), chains)


GEOMETRIES = {
    "line": LINE,
    "panel": AntennaArray.planar(6, 4),
    "flat": scattered_array(1, 2),
    "cloud": scattered_array(2, 3, radius=1.0),
}


@pytest.mark.parametrize("array", GEOMETRIES.values(), ids=GEOMETRIES)
def test_a_few_frames_of_many_static_users_calibrate_any_array(array):
    chains, directions, frames = users_on(array, 10, frames=2, share=0.9)
    assert error_less_ramp_db(self_calibrate(frames)[0], chains) < -13
    assert plain_error_db(self_calibrate(frames, directions=directions[0])[0], chains) < -13


def test_rough_fits_average_out_over_the_frames():
    array = GEOMETRIES["panel"]
    chains, directions, frames = users_on(array, 3, frames=16, share=0.6, moving=True)
    assert error_less_ramp_db(self_calibrate(frames)[0], chains) < -14.5
    directions[::2, 1:] = np.nan
    assert plain_error_db(self_calibrate(frames, directions)[0], chains) < -14.5


def test_an_array_in_three_dimensions_shows_its_own_ramp():
    chains, _, frames = users_on(GEOMETRIES["cloud"], 4, frames=10, moving=True)
    assert plain_error_db(self_calibrate(frames)[0], chains) < -17


def test_a_wide_sparse_array_is_calibrated_and_a_vast_one_refused():
    chains, directions, frames = users_on(scattered_array(3, 2, 24, radius=12), 8, frames=2)
    assert plain_error_db(self_calibrate(frames, directions)[0], chains) < -14
    with pytest.raises(InputError, match="too many directions"):
        self_calibrate(users_on(scattered_array(3, 2, radius=500), 8)[2])


def test_one_source_in_a_known_direction_is_enough():
    chains, directions, frames = users_on(PANEL, 1, frames=20)
    assert plain_error_db(self_calibrate(frames, directions[0, 0])[0], chains) < -18


def test_known_directions_of_departure():
    azimuths = np.linspace(30, 150, 8)
    channel = LINE.response(np.radians(azimuths)).conj().T * CHAINS[1]
    frames = list(observe([channel] * 2, rx_array="separate"))
    tx = self_calibrate(frames, np.stack([azimuths, 0 * azimuths], axis=1))[1]
    assert plain_error_db(tx, CHAINS[1]) < -13


def test_a_dead_chain_is_given_almost_no_gain():
    gains = np.where(np.arange(16) == 5, 0, CHAINS[0])
    rx, _ = self_calibrate(observe(draw(count=20) * gains[:, None]))
    assert abs(rx.gains[5]) < 0.15
    assert error_less_ramp_db(rx, gains) < -18


@pytest.mark.parametrize("stated", ["linear", "4x6"])
def test_a_panel_that_is_stated_wrongly_is_named(stated):
    frames = users_on(GEOMETRIES["panel"], 4, frames=6, share=0.7, moving=True)[2]
    with pytest.raises(InputError, match="fit a 6×4 panel"):
        self_calibrate([frame.replace(rx_array=stated) for frame in frames])


def test_static_users_without_paths_are_refused():
    with pytest.raises(InputError, match="without clear paths"):
        self_calibrate(users_on(LINE, 4, frames=10, share=0.0)[2])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda known: known[:, ::-1], "agree with the strongest paths"),
        (np.radians, "agree with the strongest paths"),
        (lambda known: known[:, :5], r"shape \[2 frames, 8, 2\]"),
        (lambda known: np.tile(known, (3, 1, 1)), r"shape \[2 frames, 8, 2\]"),
        (lambda known: known[..., ::-1], "elevations from"),
        (lambda known: known * np.nan, "only NaN"),
        (lambda known: 60, "shape"),
    ],
)
def test_wrong_directions_are_refused(change, words):
    _, directions, frames = users_on(GEOMETRIES["panel"], 8, frames=2)
    with pytest.raises(InputError, match=words):
        self_calibrate(frames, change(directions))


def test_a_real_one_bit_array_from_five_frames(shared_data):
    tart = np.load(shared_data / "recordings/tart_gps.npz")
    arrays = {"rx_array": AntennaArray.at(tart["positions"]), "tx_array": "separate"}
    frames = [
        Observation(signs, Training.from_pilots(pilots), float(tart["noise_std"]), **arrays)
        for signs, pilots in zip(tart["signs"][:5], tart["pilots"], strict=False)
    ]
    x, y, z = tart["directions"].T
    rx, _ = self_calibrate(frames, np.degrees([np.arctan2(y, x), np.arcsin(z)]).T)
    assert plain_error_db(rx, tart["gains"]) < -18


@pytest.mark.parametrize(
    "text",
    [
        "60,5\n110,-20\n",
        "Elevation (deg);Azimuth (deg)\r\n5,0;60,0\r\n-20,0;110,0\r\n",
        "user,az_rad,el_rad\n1,1.919862,-0.349066\n0,1.047198,0.087266\n",
    ],
)
def test_directions_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "d.csv").write_bytes(text.encode())
    np.testing.assert_allclose(
        read_directions(tmp_path / "d.csv"), [[60, 5], [110, -20]], atol=1e-3
    )


def test_the_command_takes_directions_and_makes_angles_absolute(hil_rx, tmp_path):
    chains, directions, frames = users_on(LINE, 6, frames=3, moving=True)
    np.save(tmp_path / "signs.npy", [frame.levels for frame in frames])
    np.savetxt(tmp_path / "known.csv", directions.reshape(-1, 2), delimiter=",", header="az,el")
    stated = "--num-tx", "6", "--tx-array", "separate", "--snr-db", "0", "--method", "bussgang"
    done = hil_rx("estimate", tmp_path / "signs.npy", *stated, "--record", "--out", tmp_path / "a")
    assert done.returncode == 0, done.stderr
    where = "--directions", tmp_path / "known.csv", "--out", tmp_path / "c.json"
    done = hil_rx("calibrate", "--from", tmp_path / "a", *where)
    assert "arrival angles absolute" in done.stdout, done.stderr
    saved = Calibration.load(tmp_path / "c.json")
    assert saved.known_directions == "rx"
    assert plain_error_db(LINE.with_gains(saved.rx), chains) < -18
