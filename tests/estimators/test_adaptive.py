"""`adaptive` beyond the paper's case. Bits come from the model as written, not from the package."""

import numpy as np
import pytest

from hil_receiver import Adc, AntennaArray, Observation, Training, estimate
from hil_receiver.estimators.noise import estimate_noise_std
from hil_receiver.metrics import decibels, nmse_db
from simulator import open_channels
from simulator.channels.rays import Rays

ZC, WIDE = Training.zadoff_chu(16, 64), Training.zadoff_chu(16, 512, num_taps=16)
LINE, PANEL = AntennaArray.linear(16), AntennaArray.planar(4, 4)
RING = AntennaArray.at(1.2 * np.exp(2j * np.pi * np.arange(16) / 16).view(float).reshape(-1, 2))


def draw(model="nyusim", count=20, **options):
    source = open_channels(model, seed=7, **options)
    return np.array([source[k] for k in range(count)])


def qpsk(*shape):
    return 1j ** np.random.default_rng(3).integers(4, size=shape)


def observe(channels, snr_db=0, training=ZC, bits=1, **arrays):
    rng, sigma = np.random.default_rng(0), 10 ** (-snr_db / 20)
    blocks = training.pilots.reshape(
        training.num_tx, -1, min(training.block_length, training.num_pilots)
    )
    delayed = [np.roll(blocks, tap, 2).reshape(len(blocks), -1) for tap in range(training.num_taps)]
    adc = Adc.for_rms(bits, np.sqrt(0.5 + sigma**2))
    for channel in channels:
        taps = channel.reshape(-1, *channel.shape[-2:])
        clean = sum(tap @ pilots for tap, pilots in zip(taps, delayed, strict=True))
        noisy = clean + rng.normal(0, sigma, (*clean.shape, 2)) @ [1, 1j]
        yield Observation(adc.quantize(noisy), training, sigma, adc=adc, **arrays)


def run(channels, *conditions, method="adaptive", **options):
    results = [estimate(seen, method=method) for seen in observe(channels, *conditions, **options)]
    found = np.array([result.channel for result in results])
    return nmse_db(channels, found, channels.ndim == 4), results


@pytest.mark.parametrize("array", [PANEL, RING, AntennaArray.planar(4, 4, (0.45, 0.4))])
def test_paths_have_azimuth_elevation_and_gain(array):
    angles = np.array([[70, 120, 95], [50, 100, 135], [35, 20, 55], [45, 60, 25]])
    rays = Rays(np.array([0.7j, -0.55, 0.45]), *np.radians(angles))
    (result,) = run(rays.channel(array, array)[None], 10, rx_array=array, tx_array=array)[1]
    found = [(p.aoa_deg, p.aod_deg, p.aoa_elevation_deg, p.aod_elevation_deg) for p in result.paths]
    np.testing.assert_allclose(found, angles.T, atol=4)
    np.testing.assert_allclose([path.gain for path in result.paths], rays.gains, atol=0.2)
    assert result.geometry_fits
    assert not any(path.ambiguous for path in result.paths)


def test_a_wide_spacing_flags_its_grating_lobes():
    line = AntennaArray.linear(16, 0.9)
    channel = Rays(np.array([1 + 0j]), np.radians([62.0]), np.radians([88.0])).channel(line, 16)
    ((path,),) = (result.paths for result in run(channel[None], 5, rx_array=line)[1])
    assert (path.aoa_deg, path.ambiguous) == (pytest.approx(62, abs=0.5), True)


def test_each_user_has_its_own_paths():
    angles = np.array([40.0, 75, 100, 130])
    channel = AntennaArray.linear(16).response(np.radians(angles))
    (result,) = run(channel[None], 10, Training.zadoff_chu(4, 16), tx_array="separate")[1]
    paths = sorted(result.paths, key=lambda path: path.user)
    np.testing.assert_allclose([path.aoa_deg for path in paths], angles, atol=1.5)
    np.testing.assert_allclose([path.gain for path in paths], 1, atol=0.25)
    assert [(path.user, path.aod_deg) for path in paths] == [(k, None) for k in range(4)]


def test_a_wrong_geometry_is_noticed_and_does_no_harm():
    channels = draw("few-path", 30, rx_array=PANEL, tx_array=PANEL)
    error, results = run(channels, 10)
    assert error < run(channels, 10, method="frank-wolfe")[0]
    assert error > run(channels, 10, rx_array=PANEL, tx_array=PANEL)[0] + 3
    assert np.mean([r.geometry_fits is False and not r.paths for r in results]) > 0.6
    assert np.mean([r.geometry_fits for r in run(draw("few-path", 30), 10)[1]]) > 0.9


@pytest.mark.parametrize(
    ("rx_array", "tx_array", "snr_db"), [("separate", "separate", -10), ("separate", "linear", 20)]
)
def test_a_line_taken_for_separate_antennas_does_no_harm(rx_array, tx_array, snr_db):
    channels = draw(count=40)
    error = run(channels, snr_db, rx_array=rx_array, tx_array=tx_array)[0]
    assert error < run(channels, snr_db, method="frank-wolfe")[0] + 0.3


@pytest.mark.parametrize("size", [4, 8, 16])
def test_swept_beams_get_no_prediction_at_high_snr(size):
    channels = draw(count=1, num_rx=size, num_tx=size)
    for kind, given in (("dft", False), ("zc", True)):
        (result,) = run(channels, 30, Training.of_kind(kind, size, 4 * size))[1]
        assert (result.predicted_nmse_db is not None) == given


@pytest.mark.parametrize("training", [ZC, Training.from_pilots(qpsk(16, 64))])
def test_known_gains_belong_to_the_model(training):
    channels, rng = draw(count=30), np.random.default_rng(1)
    rx, tx = 10 ** (rng.uniform(-0.2, 0.2, (2, 16))) * np.exp(2j * np.pi * rng.random((2, 16)))
    rx, tx = 2 * rx / np.linalg.norm(rx) * 4, tx / np.linalg.norm(tx) * 4 / 2
    arrays = {"rx_array": LINE.with_gains(rx), "tx_array": LINE.with_gains(tx)}
    results = run(channels * np.outer(rx, tx), 10, training, **arrays)[1]
    between = np.array([result.channel for result in results]) / np.outer(rx, tx)
    assert nmse_db(channels, between) < run(channels, 10, training)[0] + 1.5
    assert np.mean(between * channels.conj()) == pytest.approx(1, abs=0.1)


def test_more_bits_help_and_give_the_amplitude():
    channels = draw("nyusim-800mhz", 8)
    errors = [run(channels, 20, bits=bits)[0] for bits in (1, 2, 3, 7)]
    assert (np.diff(errors) < [-5, -2, 0]).all()
    found = np.array([result.channel for result in run(0.5 * channels, 20, bits=4)[1]])
    assert np.vdot(channels, found) / channels.size == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("training", [ZC, Training.from_pilots(qpsk(16, 64))])
@pytest.mark.parametrize(("bits", "snr_db"), [(1, 0), (2, -5), (3, 10), (6, 30)])
def test_the_noise_level_comes_from_the_levels(training, bits, snr_db):
    blind = [o.with_noise_std(None) for o in observe(draw(count=6), snr_db, training, bits)]
    first = [estimate_noise_std(seen) for seen in blind]
    refined = [estimate(seen, method="adaptive").noise_std for seen in blind]
    assert np.median(first) == pytest.approx(10 ** (-snr_db / 20), rel=0.25)
    assert np.median(refined) == pytest.approx(10 ** (-snr_db / 20), rel=0.15)


@pytest.mark.parametrize("unit", [1e-3, 700.0])
def test_levels_may_be_in_any_unit(unit):
    channels = draw(count=4)
    for seen, plain in zip(
        observe(channels, 10, bits=3), run(channels, 10, bits=3)[1], strict=True
    ):
        adc, sigma = Adc(3, unit * seen.adc.step), unit * seen.noise_std
        found = estimate(seen.levels, ZC, sigma, "adaptive", adc=adc)
        assert np.mean(np.abs(found.channel / unit - plain.channel) ** 2) < 1e-3
        assert found.paths[0].gain / unit == pytest.approx(plain.paths[0].gain, abs=0.03)


@pytest.mark.parametrize("step", [0.02, 0.15, 1.5, 20])
def test_a_wrong_step_is_no_worse_than_signs(step):
    channels, adc = draw("nyusim-800mhz", 8), Adc(3, step)
    fine = [seen.levels * seen.adc.step / 2 for seen in observe(channels, 10, bits=7)]
    found = [estimate(adc.quantize(y), ZC, 0.316, "adaptive", adc=adc).channel for y in fine]
    assert nmse_db(channels, np.array(found)) < run(channels, 10)[0] + 0.3


def test_random_pilots_are_nearly_as_good_as_zadoff_chu():
    channels = draw(count=30)
    assert run(channels, 0, Training.from_pilots(qpsk(16, 64)))[0] < run(channels)[0] + 2


@pytest.mark.parametrize("training", [WIDE, Training.from_pilots(qpsk(16, 512), 16)])
def test_paths_have_fractional_delays(training):
    angles, delays = np.radians([[71.3, 130.9], [48.2, 97.7]]), np.array([2.4, 7.75])
    rays = Rays(np.array([0.8j, -0.6]), *angles, delays=delays)
    error, (result,) = run(rays.channel(16, 16, 16)[None], 5, training)
    np.testing.assert_allclose([path.delay_taps for path in result.paths], delays, atol=0.06)
    np.testing.assert_allclose([path.gain for path in result.paths], rays.gains, atol=0.08)
    assert error < -22


def test_taps_without_geometry_still_use_their_low_rank():
    phases = np.exp(2j * np.pi * np.random.default_rng(2).random((2, 16)))
    channels = draw(count=3, num_taps=16, bandwidth_hz=100e6) * np.outer(*phases)
    error, results = run(channels, 0, WIDE)
    assert error < -8  # the least-squares channel has −1.9
    assert [(r.geometry_fits, r.paths) for r in results] == [(False, ())] * 3


@pytest.mark.parametrize("model", ["nyusim-los", "nyusim-800mhz", "rayleigh"])
@pytest.mark.parametrize(("kind", "snr_db"), [("zc", -10), ("zc", 30), ("dft", 0), ("dft", 4)])
def test_a_prediction_is_never_far_too_optimistic(model, kind, snr_db):
    error, results = run(draw(model, 15), snr_db, Training.of_kind(kind, 16, 64))
    predicted = np.mean([10 ** (result.predicted_nmse_db / 10) for result in results])
    assert -3 < decibels(predicted) - error < 7


def test_swept_beams_at_high_snr_escape_their_trap_and_predict_nothing():
    channels = draw("nyusim-los", 15)
    results = run(channels, 20, Training.dft(16, 64))[1]
    errors = [nmse_db(h, result.channel) for h, result in zip(channels, results, strict=True)]
    assert np.median(errors) < -20
    assert {result.predicted_nmse_db for result in results} == {None}


@pytest.mark.parametrize(
    ("pilots", "within_db"),
    [
        (np.hstack([ZC.pilots, ZC.pilots / 2]), -1.5),
        (np.pad(ZC.pilots, ((0, 0), (0, 16))), 0.5),
        (ZC.pilots * np.linspace(0.3, 1, 64), 1),
        (np.random.default_rng(9).normal(size=(16, 64, 2)) @ [1, 1j], 1.5),
        (qpsk(16, 16), 7.5),
        (qpsk(16, 8), 12),
    ],
)
def test_any_pilots_do_about_as_well_as_their_energy_allows(pilots, within_db):
    channels = draw(count=30)
    error, results = run(channels, 5, Training.from_pilots(pilots))
    assert error < run(channels, 5)[0] + within_db
    predicted = decibels(np.mean([10 ** (result.predicted_nmse_db / 10) for result in results]))
    assert -2 < predicted - error < 6


def test_one_transmitter_gains_from_many_pilots_at_a_high_snr():
    channels = draw("few-path", 12, num_tx=1)
    few, many = (run(channels, 30, Training.zadoff_chu(1, count))[0] for count in (4, 256))
    assert many < few - 2


def rebuilt(result, rx, tx):
    def wave(array, azimuth, elevation):
        return array.response(np.radians(azimuth or 0), np.radians(elevation or 0))

    return sum(
        p.gain
        * wave(rx, p.aoa_deg, p.aoa_elevation_deg)
        @ wave(tx, p.aod_deg, p.aod_elevation_deg).conj().T
        for p in result.paths
    )


@pytest.mark.parametrize(
    "array",
    [
        AntennaArray.at(RING.positions + np.array([3.3, -1.7, 0.4])),
        AntennaArray.at(np.outer(np.arange(16) + 2.6, [0.3, 0.4])),
        AntennaArray.linear(16, 0.4),
    ],
)
def test_paths_rebuild_the_channel_by_the_documented_formula(array):
    rays = Rays(np.array([0.8j, -0.6]), *np.radians([[70, 120], [50, 100], [35, 20], [45, 60]]))
    for ends in ((array, LINE), (LINE, array)):
        channel = rays.channel(*ends)
        (result,) = run(channel[None], 10, rx_array=ends[0], tx_array=ends[1])[1]
        assert np.mean(np.abs(rebuilt(result, *ends) - channel) ** 2) < 0.02


def test_an_end_with_one_antenna_has_no_direction():
    channel = LINE.response(np.radians(60))[None]
    ((path,),) = (result.paths for result in run(channel, 10, Training.zadoff_chu(1, 16))[1])
    assert (path.aoa_deg, path.aod_deg) == (pytest.approx(60, abs=1), None)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
@pytest.mark.parametrize("rest", ["diffuse", "at the receiver's elements"])
def test_a_clear_path_outlives_a_rest_of_any_size(rest, snr_db):
    panel, rng = AntennaArray.planar(6, 4), np.random.default_rng(0)
    arrival, departure = panel.response(1.2, 0.3), LINE.response(2.0).conj().T
    errors = rng.normal(size=(8, 24, 16 if rest == "diffuse" else 1, 2)) @ [1, 1j] / np.sqrt(2)
    channels = np.sqrt(0.65) * arrival * departure + np.sqrt(0.35) * errors * departure
    results = run(channels, snr_db, rx_array=panel)[1]
    found = [
        (r.paths[0].aoa_deg, r.paths[0].aoa_elevation_deg, r.paths[0].aod_deg) for r in results
    ]
    np.testing.assert_allclose(
        found, [np.degrees([1.2, 0.3, 2])] * 8, atol=2.5 if rest == "diffuse" else 8
    )
    if snr_db == 10:
        left = [
            np.linalg.norm(h - rebuilt(r, panel, LINE)) / np.linalg.norm(h)
            for h, r in zip(channels, results, strict=True)
        ]
        assert np.mean([r.path_share for r in results]) == pytest.approx(
            1 - np.mean(np.square(left)), abs=0.12
        )


def separate_antennas(amplitudes):
    """One wave's phases on antennas without a geometry, heard at 20 dB."""
    channels = amplitudes * np.exp(2j * np.pi * np.random.default_rng(0).random((12, 16, 1)))
    conditions = channels, 20, Training.zadoff_chu(1, 32)
    return [run(*conditions, method=m, rx_array="separate")[0] for m in ("adaptive", "bussgang")]


def test_separate_antennas_are_made_equally_strong_only_if_they_are():
    adaptive, linear = separate_antennas(1.0)
    assert adaptive < -23 and adaptive < linear + 1.5
    adaptive, linear = separate_antennas(np.random.default_rng(1).rayleigh(0.7, (12, 16, 1)))
    assert adaptive < linear - 1.5


@pytest.mark.parametrize(("model", "gain_db"), [("nyusim-800mhz", 3), ("rayleigh", -0.3)])
def test_directions_without_a_pilot_are_filled_only_from_sparse_beams(model, gain_db):
    training = Training.from_pilots(qpsk(16, 10))
    error, _ = run(draw(model, 8), 20, training, 5, rx_array="separate")
    assert error < decibels(6 / 16) - gain_db  # what is lost if those directions stay empty
