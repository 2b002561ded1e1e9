"""Paths, subcarriers and S-parameters, in the layouts of the tools that write them."""

import re

import h5py
import numpy as np
import pytest

from hil_receiver import InputError
from simulator import load_channels, open_channels
from simulator.cli import main
from tests.readers.writers import damaged, save_v7, save_v73

RNG = np.random.default_rng(0)
GAINS = RNG.normal(size=(6, 5, 2, 3, 2)) @ [1, 1j]  # count, path, rx, tx
DELAYS = np.array([0, 3, 80, 81, 400]) * 1e-9
EACH = DELAYS * RNG.uniform(0.9, 1, (6, 1)) + RNG.uniform(0, 1e-6, (6, 1))  # with times of flight


def placed(delays, bandwidth_hz=20e6, num_taps=16):
    """The raised cosine in its textbook form, with the first path on tap 2."""
    delays = np.broadcast_to(delays, GAINS.shape[:2])
    t = np.arange(num_taps)[:, None, None] - 2 - (delays - delays[:, :1]) * bandwidth_hz + 1e-7
    pulses = np.sinc(t) * np.cos(np.pi * t / 4) / (1 - (t / 2) ** 2)
    return np.einsum("lcp,cprt->clrt", pulses, GAINS)


def response(frequencies, delays=DELAYS):
    return np.einsum("kp,cprt->ckrt", np.exp(-2j * np.pi * np.outer(frequencies, delays)), GAINS)


def error_db(found, expected):
    return 20 * np.log10(np.linalg.norm(found - expected) / np.linalg.norm(expected) + 1e-15)


def npz(path, variables):
    with open(path, "wb") as file:
        np.savez(file, **variables)


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")


def path_table(path, numbered):
    rows = [
        (c, *[p] * numbered, EACH[c, p] * 1e9, r, t, gain.real, gain.imag)
        for (c, p, r, t), gain in np.ndenumerate(GAINS)
    ]
    table(path, f"frame,{'path,' * numbered}Delay (ns),rx,tx,re,im", rows[::-1])


def labelled_h5(path):
    with h5py.File(path, "w") as file:
        file["cir"], file["tau_us"] = GAINS.T, DELAYS * 1e6
        file["cir"].attrs["axes"] = "tx rx path time"


QUADRIGA = GAINS.transpose(2, 3, 1, 0)
SIONNA = GAINS.transpose(0, 2, 3, 1)[:, None, :, None, :, :, None]
PADDING = [(0, 0)] * 5 + [(0, 2), (0, 0)]
PATHS = {
    "quadriga": (lambda p: save_v7(p, {"coeff": QUADRIGA, "delay": EACH.T}), EACH),
    "quadriga, a delay for each antenna": (
        lambda p: save_v73(p, {"c": {"coeff": QUADRIGA, "delay": EACH.T + 0 * QUADRIGA.real}}),
        EACH,
    ),
    "sionna": (lambda p: npz(p, {"a": SIONNA, "tau": EACH[:, None, None]}), EACH),
    "sionna, padded": (
        lambda p: npz(
            p,
            {
                "a": np.pad(SIONNA, PADDING)[:, 0],
                "tau": np.pad(EACH, [(0, 0), (0, 2)], constant_values=-1)[:, None],
            },
        ),
        EACH,
    ),
    "5g toolbox": (
        lambda p: save_v7(p, {"pathGains": GAINS.swapaxes(2, 3), "info": {"PathDelays": DELAYS}}),
        DELAYS,
    ),
    "any name": (lambda p: npz(p, {"H": GAINS, "delays_ns": EACH * 1e9, "fc": 3.5e9}), EACH),
    "paths last": (lambda p: npz(p, {"g": np.moveaxis(GAINS, 1, -1), "tau": DELAYS}), DELAYS),
    "parts": (lambda p: npz(p, {"h": GAINS[..., None].view(float), "tau": DELAYS}), DELAYS),
    "table": (lambda p: path_table(p, True), EACH),
    "table without numbers": (lambda p: path_table(p, False), EACH),
    "labelled": (labelled_h5, DELAYS),
}


@pytest.mark.parametrize("kind", PATHS)
def test_paths_are_placed_by_their_delays_or_summed(tmp_path, kind, caplog):
    (write, delays), path = PATHS[kind], tmp_path / "a"
    write(path)
    np.testing.assert_allclose(load_channels(path, bandwidth_hz=20e6), placed(delays), atol=1e-5)
    np.testing.assert_allclose(load_channels(path), GAINS.sum(axis=1))
    assert "summed" in caplog.text
    assert load_channels(path, bandwidth_hz=1e5).shape == (6, 2, 3)
    with pytest.raises(InputError, match="--bandwidth-hz"):
        load_channels(path, num_taps=4)


def test_delays_may_be_given_and_their_unit_is_never_guessed(tmp_path):
    path = tmp_path / "a.mat"
    save_v7(path, {"pathGains": GAINS.swapaxes(2, 3), "d": DELAYS * 1e9})
    assert "pathGains [6, 5, 3, 2] read as count,path,tx,rx" in open_channels(path).reading
    for given in (DELAYS, "0,3,80,81,400ns", "0 3e-9 8e-8 8.1e-8 4e-7", "d ns"):
        found = load_channels(path, bandwidth_hz=20e6, path_delays=given)
        np.testing.assert_allclose(found, placed(DELAYS), atol=1e-5)
    found = open_channels(GAINS, bandwidth_hz=20e6, path_delays=DELAYS).stored
    np.testing.assert_allclose(found, placed(DELAYS), atol=1e-5)
    for given, words in [("d", "not in seconds"), ("0,1ns", "suits no axis"), (None, "delays")]:
        with pytest.raises(InputError, match=words):
            load_channels(path, bandwidth_hz=20e6, num_taps=8, path_delays=given)


def test_taps_beside_their_even_delays_stay_taps(tmp_path):
    npz(tmp_path / "a", {"H": GAINS, "delays": np.arange(5) * 1e-8})
    for bandwidth_hz in (None, 100e6):
        np.testing.assert_array_equal(
            load_channels(tmp_path / "a", bandwidth_hz=bandwidth_hz), GAINS
        )
    npz(tmp_path / "a", {"H": GAINS[:, 0], "delay": EACH[:, 0]})  # one for each channel
    np.testing.assert_array_equal(load_channels(tmp_path / "a"), GAINS[:, 0])
    table(tmp_path / "a", "tap,re,im", [(0, 1, 1), (1, 2, 0), (4, 0, 3)])
    assert load_channels(tmp_path / "a").ravel().tolist() == [1 + 1j, 2, 0, 0, 3j]


TAPS = GAINS[:, :4] * np.array([1, 0.8, 0.5, 0.4])[:, None, None]


@pytest.mark.parametrize(
    ("axes", "length", "save"),
    [
        ("count,subcarrier,rx,tx", 30, npz),
        ("count,rx,tx,subcarrier", 16, npz),
        ("count,rx,tx,subcarrier", 256, npz),
        ("rx,tx,subcarrier,count", 52, save_v7),
        ("subcarrier,count,rx,tx", 72, save_v73),
    ],
)
@pytest.mark.parametrize("size", [{}, {"num_rx": 2, "num_tx": 3}])
@pytest.mark.parametrize("still", [False, True])
def test_subcarriers_are_never_taken_for_taps_or_antennas(
    tmp_path, axes, length, save, size, still
):
    taps = TAPS[[0] * 6] if still else TAPS
    order = [["count", "subcarrier", "rx", "tx"].index(name) for name in axes.split(",")]
    save(tmp_path / "a", {"csi": np.fft.fft(taps, length, axis=1).transpose(order)})
    try:
        found = load_channels(tmp_path / "a", **size)
    except InputError as question:
        assert f"--channel-axes {axes} " in str(question)
        found = load_channels(tmp_path / "a", axes=axes)
    np.testing.assert_allclose(found, taps, atol=1e-9)


def test_users_with_one_antenna_and_a_single_packet(tmp_path):
    npz(tmp_path / "a", {"H": np.moveaxis(np.fft.fft(TAPS[:, :, :1], 16, axis=1), 1, -1)})
    np.testing.assert_allclose(load_channels(tmp_path / "a"), TAPS[:, :, :1], atol=1e-9)
    npz(tmp_path / "a", {"H": np.moveaxis(np.fft.fft(TAPS[0], 30, axis=0), 0, -1)})
    with pytest.raises(InputError, match="rx,tx,subcarrier"):
        load_channels(tmp_path / "a")


@pytest.mark.parametrize("model", ["nyusim", "nyusim-los", "few-path", "rayleigh"])
@pytest.mark.parametrize(("count", "num_taps"), [(1, 2), (2, 3), (12, 2), (12, 8)])
def test_antennas_are_not_taken_for_subcarriers(tmp_path, model, count, num_taps):
    source = open_channels(model, 16, 8, num_taps=num_taps)
    npz(tmp_path / "a", {"H": (channels := np.array([source[k] for k in range(count)]))})
    np.testing.assert_array_equal(load_channels(tmp_path / "a"), channels)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("filler", ["zero", "nan", "fixed", "wild", "faint"])
def test_unused_subcarriers_are_left_out(filler, centred, caplog):
    numbers, rng = np.fft.fftfreq(64, 1 / 64), np.random.default_rng(1)
    whole = response(numbers * 312.5e3, DELAYS + 120e-9)
    unused, stored = (numbers == 0) | (np.abs(numbers) > 28), whole.copy()
    noise = rng.normal(size=(*stored[:, unused].shape, 2)) @ [1, 1j]
    fillers = {"zero": 0, "nan": np.nan, "fixed": noise[0, :, :1, :1], "wild": 30 * noise}
    stored[:, unused] = fillers.get(filler, 0.02 * noise)
    stored = np.fft.fftshift(stored, 1) if centred else stored
    taps = open_channels(stored, axes="count,subcarrier,rx,tx", num_taps=64).stored
    assert "left out 8 of its 64 subcarriers" in caplog.text
    assert error_db(np.fft.fft(taps, axis=1), whole) < -30


def test_a_null_or_a_peak_is_not_an_unused_subcarrier(caplog):
    for taps in ([1, 1], 0.9 ** np.arange(32), [1, 0, 0, 0, -1]):
        for length in (32, 64):
            open_channels(1j * np.fft.fft(taps, length), axes="subcarrier")
    assert "unused" not in caplog.text


def sweep_table(path, frequencies, unit="Hz", size=1):
    values = response(frequencies, DELAYS / 10)[0, :, :2, :2].swapaxes(1, 2).reshape(-1, 4)
    names = [f"S{s} {part}" for s in (11, 21, 12, 22) for part in ("Real", "Imag")]
    table(path, ",".join([f"Freq ({unit})", *names]), np.c_[frequencies / size, values.view(float)])


@pytest.mark.parametrize(("unit", "size"), [("Hz", 1), ("GHz", 1e9)])
def test_uneven_frequencies_give_what_even_ones_do(tmp_path, unit, size, caplog):
    steps = [10e6] * 12 + [2e6] * 40 + [10e6] * 11
    sweep_table(tmp_path / "even.csv", 2e9 + 5e6 * np.arange(64))
    sweep_table(tmp_path / "uneven.csv", 2e9 + np.r_[0, np.cumsum(steps)], unit, size)
    even = load_channels(tmp_path / "even.csv", num_taps=16)
    caplog.clear()
    assert error_db(load_channels(tmp_path / "uneven.csv", num_taps=16), even) < -20
    assert "evenly" not in caplog.text
    assert "320 MHz wide" in caplog.text


def test_frequencies_beside_an_array_and_a_narrower_band(tmp_path):
    numbers = np.r_[-28:0:2, -1:28:2, 28]  # as an Intel 5300 groups them
    npz(tmp_path / "a", {"H": np.fft.fft(TAPS, 64, axis=1)[:, numbers], "subcarriers": numbers})
    assert error_db(load_channels(tmp_path / "a"), TAPS) < -40
    frequencies = 5e9 + 1e6 * np.arange(-100, 100)
    npz(tmp_path / "a", {"H": response(frequencies)[0], "f": frequencies})
    taps = load_channels(tmp_path / "a", bandwidth_hz=20e6, num_taps=20)
    expected = response(frequencies[90:110])[:1]
    np.testing.assert_allclose(np.abs(np.fft.fftshift(np.fft.fft(taps, axis=1), 1)), abs(expected))
    with pytest.raises(InputError, match="band that it covers"):
        load_channels(tmp_path / "a", bandwidth_hz=1e9)


@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_cells_of_unequal_size_are_named_as_the_cause(tmp_path, save):
    path, csi = tmp_path / "a.mat", np.fft.fft(TAPS, 30, axis=1).transpose(0, 3, 2, 1)
    packets = [{"Nrx": 2.0, "Ntx": 3.0, "perm": np.array([2.0, 1]), "csi": each} for each in csi]
    save(path, {"csi_trace": packets})
    np.testing.assert_allclose(load_channels(path), TAPS, atol=1e-9)  # Intel's order is tx, rx
    packets[0] = {**packets[0], "csi": csi[0, :2]}
    for contents in ({"csi_trace": packets}, {"H_total": [csi[0, 0], csi[0, 0, :, :9]]}):
        save(path, contents)
        with pytest.raises(InputError, match=r"sizes of the . arrays in \S+ differ"):
            load_channels(path)
    save(path, {"chan": GAINS[0, 0], "labels": [np.ones(2), np.ones(3)]})
    np.testing.assert_array_equal(load_channels(path), GAINS[:1, 0])


NETWORK = np.fft.fft(RNG.normal(size=(2, 4, 4, 2)) @ [1, 1j], 16, axis=0)


def touchstone(options="# MHz S RI R 50", ports=4, version=1):
    lines = ["! Measured on 3 May", options]
    if version == 2:
        lines[1:] = ["[Version] 2.0", options, f"[Number of Ports] {ports}"]
        lines += ["[Number of Frequencies] 16", "[Network Data]"]
    for k, matrix in enumerate(NETWORK[:, :ports, :ports]):
        rows = matrix.T.reshape(1, -1) if ports == 2 else matrix
        sizes = 20 * np.log10(abs(rows)) if "db" in options.lower() else abs(rows)
        pairs = (rows.real, rows.imag) if "ri" in options.lower() else (sizes, np.angle(rows, True))
        text = [" ".join(map(str, row)) for row in np.stack(pairs, -1).reshape(len(rows), -1)]
        lines += [f"{2400 + k} {text[0]}", *text[1:]]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.s4p", touchstone()),
        ("a.S4P", touchstone("# mhz s db r 50").replace(".", ",").replace(" ", "\t")),
        ("a.txt", touchstone("# S MA R 75 MHz ! any order")),
        ("a.s4p", touchstone("")),
        ("a.ts", touchstone(version=2)),
    ],
    ids=["plain", "decimal commas", "renamed", "no options", "version 2"],
)
def test_touchstone_gives_the_chosen_ports(tmp_path, name, text):
    pytest.importorskip("skrf")
    (path := tmp_path / name).write_text(text, "utf-16")
    expected = np.fft.ifft(NETWORK, axis=0)[None, :2]
    np.testing.assert_allclose(load_channels(path, rx_ports="3,4"), expected[..., 2:, :2])
    found = load_channels(path, rx_ports=[4, 1], tx_ports="2-3", num_rx=2)
    np.testing.assert_allclose(found, expected[..., [3, 0], 1:3])
    for ports, words in [
        ({}, "--tx-ports 1,2 --rx-ports 3,4"),
        ({"rx_ports": "5"}, "--rx-ports"),
        ({"rx_ports": "1,2", "tx_ports": "2"}, "reflection"),
    ]:
        with pytest.raises(InputError, match=words):
            load_channels(path, **ports)
    path.write_text(text[: text.rindex("\n", 0, -1)])
    with pytest.raises(InputError, match="cut short"):
        load_channels(path, rx_ports="3,4")


def test_two_ports_are_s21_and_the_command_names_them(tmp_path, capsys):
    pytest.importorskip("skrf")
    (tmp_path / "a.s2p").write_text(touchstone(ports=2) + "! noise\n2400 0.7 0.6 69 0.4\n")
    expected = np.fft.ifft(NETWORK[:, 1, 0])[:2]
    np.testing.assert_allclose(load_channels(tmp_path / "a.s2p").ravel(), expected)
    assert main(["channels", str(tmp_path / "a.s2p"), "--tx-ports", "2"]) == 0
    assert "from port 2 to port 1" in capsys.readouterr().out


def test_a_ray_list_keeps_its_rays(tmp_path):
    np.savetxt(tmp_path / "DirPDPInfo.txt", [[1, 60, 200, -100, 0, 70, 0, 40, 0, 130, 0]])
    (path,) = open_channels(tmp_path / "DirPDPInfo.txt").paths(3)
    assert (path.aoa_deg, path.aod_deg) == pytest.approx((40, 70))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["quadriga", "sionna", "table", "touchstone", "sweep"])
def test_damage_gives_channels_or_an_input_error(tmp_path, kind):
    path, rng, options = tmp_path / "a.s4p", np.random.default_rng(0), {"bandwidth_hz": 8e6}
    if kind == "touchstone":
        pytest.importorskip("skrf")
        path.write_text(touchstone())
        options["rx_ports"] = "1"
    elif kind == "sweep":
        sweep_table(path := tmp_path / "a", 2e9 + np.r_[0:8, 8:24:2] * 1e6)
    else:
        PATHS[kind][0](path := tmp_path / "a")
    whole = path.read_bytes()
    for _ in range(30):
        path.write_bytes(damaged(whole, rng))
        try:
            assert np.isfinite(open_channels(path, **options)[0]).all()
        except InputError as error:
            assert re.search(rf"\b{path.name}\b", str(error))
