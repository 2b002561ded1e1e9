"""The emulated radio, driven as a plain pyadi-iio script or libiio's tools would drive it."""

import shutil
import socket
import subprocess

import numpy as np
import pytest

from hil_receiver import InputError
from simulator.iiod.scene import parse_echo, parse_faults
from simulator.iiod.server import Fault
from tests.helpers import require

pytestmark = pytest.mark.radio
SIZE = 4096


@pytest.fixture
def radios(emulate):
    return emulate("pluto_cable")


@pytest.fixture
def pluto(radios, libraries):
    radio = libraries[1].Pluto(radios.uris[0])
    radio.sample_rate, radio.rx_lo, radio.tx_lo = 2_000_000, 10**9, 10**9
    radio.gain_control_mode_chan0, radio.rx_buffer_size = "manual", SIZE
    radio.rx_hardwaregain_chan0, radio.tx_cyclic_buffer = 20, True
    yield radio
    radio.rx_destroy_buffer()
    radio.tx_destroy_buffer()


def tone(cycles):
    return 2**14 * np.exp(2j * np.pi * cycles * np.arange(SIZE) / SIZE)


def strongest(radio, fresh=True):
    """Return the strongest FFT bin of a capture, and its level in dB of counts."""
    if fresh:
        radio.rx_destroy_buffer()
    spectrum = np.abs(np.fft.fft(radio.rx())) / SIZE
    return int(spectrum.argmax()), 20 * np.log10(spectrum.max())


def test_gains_tuning_and_clipping_act_on_the_samples(pluto):
    pluto.tx(tone(100))
    found, level = strongest(pluto)
    pluto.tx_hardwaregain_chan0, pluto.rx_hardwaregain_chan0 = -20, 24
    assert found == 100 and strongest(pluto) == (100, pytest.approx(level - 6, abs=0.1))
    pluto.tx_lo += 250_000
    assert strongest(pluto)[0] == 100 + SIZE // 8
    pluto.rx_hardwaregain_chan0 = 70
    pluto.rx_destroy_buffer()
    samples = pluto.rx()
    assert (samples.real.min(), samples.real.max()) == (-2048, 2047)


def test_queued_buffers_hold_old_samples(pluto):
    pluto.tx(tone(100))
    strongest(pluto)
    pluto.tx_destroy_buffer()
    pluto.tx(tone(200))
    assert [strongest(pluto, fresh=False)[0] for _ in range(5)] == [100, 100, 100, 200, 200]


def test_one_waveform_in_three_can_be_a_capture_late(pluto, radios):
    radios.servers[0].fault = Fault("late-waveform", every=3)
    heard = []
    for cycles in range(1, 7):
        pluto.tx_destroy_buffer()
        pluto.tx(tone(cycles))
        heard.append((strongest(pluto)[0], strongest(pluto)[0]))
    assert heard == [(1, 1), (2, 2), (2, 3), (4, 4), (5, 5), (5, 6)]


@pytest.mark.parametrize("cycles", [300, 768, 1000])
def test_an_echo_acts_as_a_delayed_copy(pluto, radios, cycles):
    """A symbol is eight samples, and the gain is that at the signal's centre, 768 cycles."""
    pluto.tx(tone(cycles))
    _, alone = strongest(pluto)
    radios.air.echoes = [parse_echo("1.25,-6.0206,90")]
    response = 1 + 0.5j * np.exp(-2j * np.pi * 10 * (cycles - 768) / SIZE)
    assert strongest(pluto)[1] - alone == pytest.approx(20 * np.log10(abs(response)), abs=0.05)


def test_closing_the_buffer_brings_the_tone_generator_back(pluto):
    pluto.dds_single_tone(125_000, 0.5)
    pluto.tx(tone(100))
    assert strongest(pluto)[0] == 100
    pluto.tx_destroy_buffer()
    assert strongest(pluto)[0] == SIZE // 16


def test_digital_loopback_returns_the_top_twelve_bits(pluto):
    pluto.loopback = 1
    pluto.tx(np.full(SIZE, 1615 - 32j))
    assert set(pluto.rx()) == {100 - 2j}


def test_automatic_gain_holds_the_level(pluto):
    pluto.gain_control_mode_chan0 = "slow_attack"
    pluto.tx(tone(100))
    _, level = strongest(pluto)
    pluto.tx_hardwaregain_chan0 = -40
    assert strongest(pluto)[1] == pytest.approx(level, abs=1)


def test_limits_are_a_plutos(pluto):
    for name, value in [("rx_lo", 10**8), ("tx_lo", 5 * 10**9), ("tx_hardwaregain_chan0", 1),
                        ("rx_hardwaregain_chan0", 74), ("sample_rate", 10**8)]:  # fmt: skip
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(pluto, name, value)
    pluto.rx_rf_bandwidth = 50_000_000
    assert pluto.rx_rf_bandwidth == 20_000_000


@pytest.mark.parametrize("name", ["pluto_cable", "pluto_2x2", "fmcomms5_4x4"])
def test_iio_info_reads_every_attribute(emulate, name):
    require(shutil.which("iio_info"), "libiio-utils")
    done = subprocess.run(
        ["iio_info", "-u", emulate(name).uris[0]], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0 and "ad9361-phy" in done.stdout
    assert "error" not in (done.stdout + done.stderr).lower()


def test_bad_commands_get_an_errno_and_the_session_goes_on(emulate):
    port = int(emulate("pluto_cable").uris[0].rpartition(":")[2])
    exchanges = [
        (b"ZPRINT", b"-22"),
        (b"\xff nonsense", b"-22"),
        (b"READ nowhere x", b"-19"),
        (b"READ ad9361-phy INPUT voltage9 x", b"-2"),
        (b"WRITE ad9361-phy xo_correction 3\r\nabc", b"-22"),
        (b"READBUF cf-ad9361-lpc 4", b"-9"),
        (b"OPEN cf-ad9361-lpc 99999999 00000003", b"-12"),
        (b"TIMEOUT 10", b"0"),
    ]
    with socket.create_connection(("127.0.0.1", port), 30) as link, link.makefile("rb") as replies:
        for command, reply in exchanges:
            link.sendall(command + b"\r\n")
            assert replies.readline().strip() == reply


def test_the_image_and_the_band_edge_are_a_real_plutos(pluto):
    pluto.tx(tone(100))
    pluto.rx_hardwaregain_chan0 = 30
    spectrum = np.abs(np.fft.fft(pluto.rx()))
    assert 20 * np.log10(spectrum[-100] / spectrum[100]) == pytest.approx(-49, abs=0.5)
    pluto.tx_hardwaregain_chan0, pluto.rx_hardwaregain_chan0 = -89, 60
    pluto.rx_destroy_buffer()
    noise = np.mean([np.abs(np.fft.fft(pluto.rx())) ** 2 for _ in range(40)], axis=0)
    fall_db = 10 * np.log10(noise[200:1000].mean() / noise[SIZE // 2 - 8 : SIZE // 2 + 8].mean())
    assert fall_db == pytest.approx(5.7, abs=0.6)


def test_an_emulated_receiver_takes_the_twins_faults(emulate, libraries):
    radios = emulate("fmcomms5_4x4")
    radio = libraries[1].FMComms5(radios.uris[0])
    radio.rx_buffer_size = 2**14

    def powers_db(*settings):
        radios.air.impair(parse_faults(settings))
        samples = np.array(radio.rx())
        radio.rx_destroy_buffer()
        return 10 * np.log10(np.var(samples, axis=1) + 1e-9)

    for chip in radios.air.receiver.chips:
        chip.rx_gain_db = [40.0, 40.0]
        for mode in chip.modes:
            mode.write("manual")
    quiet = powers_db()
    assert np.ptp(powers_db("noise_spread_db=8")) == pytest.approx(8, abs=0.3)
    loud = powers_db("interferer_db=20", "dead_chains=[0, 2]", "twin.stuck_chains=3") - quiet
    assert loud[:3] == pytest.approx([0, 20, 0], abs=0.7) and loud[3] < -60
    for wrong, words in [("dead_chain=1", "Did you mean"), ("band_edge_db", "must be")]:
        with pytest.raises(InputError, match=words):
            parse_faults([wrong])
