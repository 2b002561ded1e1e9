"""Radios as other programs leave them, and radios that another program is using."""

import numpy as np
import pytest

from hil_receiver import InputError, RadioError, Training, run
from hil_receiver.link.setup import LinkSetup
from hil_receiver.metrics import nmse_db
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.benches import open_bench
from hil_receiver.radios.diagnosis import check_setup
from simulator.channels.source import open_channels
from simulator.iiod.chip import RX, TX
from simulator.iiod.server import Fault
from tests.helpers import start, wait_until
from tests.integration.radio.states import ADC, DAC, PHY, attribute, everything, leave

pytestmark = pytest.mark.radio
TRAINING = Training.zadoff_chu(2, 16)
HIDDEN = np.array([[0.4, 1.1j], [-1.3, 0.6 + 0.6j]])
# Each state, as (device, attribute, value), and what the user is told about it.
LEFTOVERS = {
    "ensm_mode = alert": (PHY, "ensm_mode", "alert"),
    "loopback = 1": (PHY, "DEBUG loopback", "1"),
    "loopback = 2": (PHY, "DEBUG loopback", "2"),
    "PRBS self-test": (PHY, "DEBUG bist_prbs", "1"),
    "tone self-test": (PHY, "DEBUG bist_tone", "2 0 0 0"),
    "RX LO powered down": (PHY, "OUTPUT altvoltage0 powerdown", "1"),
    "TX LO powered down": (PHY, "OUTPUT altvoltage1 powerdown", "1"),
    "external RX LO": (PHY, "OUTPUT altvoltage0 external", "1"),
    "external TX LO": (PHY, "OUTPUT altvoltage1 external", "1"),
    "RX port TX_MONITOR1": (PHY, "INPUT voltage0 rf_port_select", "TX_MONITOR1"),
    "TX port B": (PHY, "OUTPUT voltage0 rf_port_select", "B"),
    "calib_mode = manual_tx_quad": (PHY, "calib_mode", "manual_tx_quad"),
    "xo_correction +150 ppm": (PHY, "xo_correction", "40006000"),
    "÷8 RX filter": (ADC, "INPUT voltage0 sampling_frequency", "3840000"),
    "×8 TX filter": (DAC, "OUTPUT voltage0 sampling_frequency", "3840000"),
    "FPGA's RX path": (ADC, "INPUT voltage3 calibscale", "-1"),
    "FPGA's TX path": (DAC, "OUTPUT voltage2 calibphase", "0.7"),
}


def bench(radios, name="pluto_2x2", overrides=None, uris=None, **options):
    profile = load_profile(name, overrides)
    return open_bench(profile, TRAINING, 2, uris=uris or radios.uris, **options)


@pytest.mark.parametrize(
    "said", [*([words] for words in LEFTOVERS), list(LEFTOVERS)[::-1]], ids=str
)
def test_a_leftover_is_undone_and_named_and_the_radio_handed_back(emulate, caplog, said):
    fresh, used = (emulate("pluto_2x2", HIDDEN, ideal_chains=True) for _ in range(2))
    bench(fresh).close()
    assert "another program" not in caplog.text
    board = used.air.receiver
    leave(board, *(LEFTOVERS[words] for words in said))
    with bench(used) as link:
        assert nmse_db(HIDDEN, link.measure(0).reference) < -25
    assert all(words in caplog.text for words in set(said) - {"loopback = 2"} or said)
    assert board.silent and everything(board) == everything(fresh.air.receiver)


@pytest.mark.parametrize("name", ["pluto_2x2", "fmcomms5_4x4"])
def test_a_sleeping_radio_is_woken(emulate, caplog, name):
    radios, size = emulate(name, ideal_chains=True), load_profile(name).num_rx
    for chip in radios.air.receiver.chips:
        chip.state.write("sleep")
    with pytest.raises(OSError, match="EINVAL"):
        leave(radios.air.receiver, (PHY, "OUTPUT voltage0 hardwaregain", "-80"))
    with open_bench(name, Training.zadoff_chu(size, 16), size, uris=radios.uris) as link:
        assert nmse_db(radios.air.channel, link.measure(0).reference) < -25
    assert "ensm_mode = sleep" in caplog.text and "Unplug" not in caplog.text


def test_doctor_passes_through_the_rf_path_and_says_what_it_undid(emulate):
    radios = emulate("pluto_2x2", HIDDEN)

    def findings():
        radios.air.receiver.chips[0].rate_hz = 30_720_000
        leave(radios.air.receiver, *reversed(LEFTOVERS.values()))
        return list(check_setup(LinkSetup(load_profile("pluto_2x2"), TRAINING, 2, radios.uris)))

    found = findings()
    assert not any(finding.fix for finding in found)
    assert "loopback = 1" in next(f.detail for f in found if f.name == "reset")
    radios.air.loss_db = 200
    assert any(finding.name == "lock" and finding.fix for finding in findings())


def test_a_run_from_every_leftover_at_once_measures_the_hidden_channel(emulate, service):
    radios = emulate("pluto_2x2", HIDDEN, ideal_chains=True)
    leave(radios.air.receiver, *reversed(LEFTOVERS.values()))
    result = run("pluto_2x2", uri=radios.uris, frames=5, snr_db=0, pilots=256, service=service)
    assert nmse_db(np.array([HIDDEN] * 5), result.channels) < -12 and radios.air.receiver.silent


@pytest.mark.parametrize("fault", [None, Fault("drop")])
def test_the_receiver_goes_back_as_it_boots(emulate, fault):
    radios = emulate("pluto_switched")
    board = radios.air.receiver
    before = everything(board)
    leave(board, (PHY, "INPUT voltage0 quadrature_tracking_en", "0"))
    board.kernel_buffers = 1
    training = Training.zadoff_chu(4, 8)
    with open_bench(load_profile("pluto_switched"), training, 4, uris=radios.uris) as link:
        link.measure(0)
        assert board.chips[0].dc_tracking.read() == "0"
        if fault:
            radios.servers[0].fault = fault
            with pytest.raises(RadioError, match="dropped"):
                link.measure(1)
    names = ("tracking_en", "gain_control_mode", "manual-mode-enable", "calib_mode")
    after = {key: value for key, value in everything(board).items() if key[-1].endswith(names)}
    assert after.items() <= before.items() and board.kernel_buffers == 4 and board.silent


def test_each_radio_of_a_pair_keeps_its_unused_side(emulate):
    radios = emulate("pluto_pair")
    sender, listener = radios.air.transmitter, radios.air.receiver
    for board in (sender, listener):
        leave(board, LEFTOVERS["RX LO powered down"], LEFTOVERS["TX LO powered down"])
    leave(listener, (DAC, "OUTPUT altvoltage0 raw", "0"))
    with bench(radios, "pluto_pair") as link:
        assert link.measure(0, HIDDEN).link.locked
    assert sender.chips[0].powered_down[RX] and listener.chips[0].powered_down[TX]
    assert listener.source == "zero" and listener.chips[0].tx_gain_db == [-10]
    assert listener.chips[0].tx_calibrations == 0 < sender.chips[0].tx_calibrations
    assert attribute(listener, PHY, "calib_mode").read() == "auto"


def test_a_listener_that_wakes_a_chip_starts_no_transmitter(emulate):
    radios = emulate("pluto_cable")
    leave(radios.air.receiver, LEFTOVERS["ensm_mode = alert"])
    with bench(radios, "pluto_cable", listen=True):
        assert radios.air.receiver.silent


def test_what_the_user_set_on_purpose_stays(emulate):
    radios = emulate("pluto_cable")
    chip = radios.air.receiver.chips[0]
    leave(radios.air.receiver, LEFTOVERS["TX port B"], (PHY, "xo_correction", "40000400"))
    bench(radios, "pluto_cable", {"radio.options": {"keep": ["rf_port_select"]}}).close()
    assert not chip.is_on(TX) and chip.xo_hz == 40_000_400
    with pytest.raises(InputError, match="Did you mean 'rf_port_select'"):
        bench(radios, "pluto_cable", {"radio.options": {"keep": "rf_port"}})


def test_the_last_programs_filter_neither_limits_the_rate_nor_stays(emulate):
    radios = emulate("pluto_cable")
    chip = radios.air.receiver.chips[0]
    for rate_hz in (4e6, 40e6, 600e3, 61.44e6, 4e6):
        with bench(radios, "pluto_cable", {"radio.sample_rate_hz": rate_hz}) as link:
            assert link.measure(0, HIDDEN).link.locked and chip.rate_hz == rate_hz
    ours, bursts = chip.fir_config, chip.tx_calibrations
    leave(radios.air.receiver, (PHY, "filter_fir_config", "RX 3 GAIN -12 DEC 4\n1,1"))
    bench(radios, "pluto_cable").close()
    assert chip.fir_config == ours and chip.tx_calibrations == bursts
    with pytest.raises(RadioError, match="range is 2,083,333 to 30,720,000"):
        bench(emulate("pluto_2x2"), overrides={"radio.sample_rate_hz": 40e6})


@pytest.mark.parametrize(("tx_db", "rx_db"), [(-10.2, 20.7), (-10.1, 20.4), (-0.13, -0.6)])
def test_gains_go_to_the_nearest_step(emulate, tx_db, rx_db):
    radios = emulate("pluto_cable")
    chip = radios.air.receiver.chips[0]
    asked = {"radio.tx_gain_db": tx_db, "radio.rx_gain_db": rx_db, "radio.auto_gain": False}
    with bench(radios, "pluto_cable", asked) as link:
        settings = link.describe()["radio"]
        assert [settings["tx_gain_db"]] == chip.tx_gain_db == [pytest.approx(tx_db, abs=0.125)]
        assert [settings["rx_gain_db"]] == chip.rx_gain_db == [pytest.approx(rx_db, abs=0.5)]


def test_an_fmcomms5_gets_one_interface_timing_and_both_chips_are_reset(emulate):
    hidden = open_channels("rayleigh", 4, 4)[0]
    radios = emulate("fmcomms5_4x4", hidden, ideal_chains=True)
    first, second = radios.air.receiver.chips
    assert first.registers != second.registers
    leave(radios.air.receiver, (f"{PHY}-B", "DEBUG loopback", "1"))
    training = Training.zadoff_chu(4, 16)
    with open_bench(load_profile("fmcomms5_4x4"), training, 4, uris=radios.uris) as link:
        assert nmse_db(hidden, link.measure(0).reference) < -25
    assert first.registers == second.registers


@pytest.mark.parametrize("name", ["pluto_cable", "fmcomms5_4x4"])
def test_a_listener_leaves_a_running_transmitter_alone(emulate, libraries, name):
    radios = emulate(name)
    board, training = radios.air.transmitter, Training.zadoff_chu(4, 16)
    script = (libraries[1].Pluto if name == "pluto_cable" else libraries[1].FMComms5)(*radios.uris)
    script.sample_rate, script.tx_enabled_channels, script.tx_cyclic_buffer = 4_000_000, [0], True
    script.tx(np.full(64, 2.0**12 + 0j))

    def transmitter():
        chips = [(c.tx_pauses, c.lo_phases[TX], *c.tx_gain_db) for c in board.chips]
        return chips, board.source, board.rate_hz(TX)

    def listen(overrides=None):
        profile = load_profile(name, overrides)
        open_bench(profile, training, 4, uris=radios.uris, listen=True).close()

    try:
        leave(board, LEFTOVERS["RX LO powered down"])
        before = transmitter()
        listen()
        assert board.chips[0].is_on(RX)
        with pytest.raises(RadioError, match=r"at 4,000,000 samples a second.*would disturb"):
            listen({"radio.sample_rate_hz": 2e6})
        script.loopback = 1
        with pytest.raises(RadioError, match="loopback = 1, and undoing that would disturb"):
            listen()
        assert transmitter() == before
    finally:
        script.tx_destroy_buffer()


@pytest.mark.parametrize("name", ["pluto_cable", "pluto_pair"])
def test_no_second_program_can_end_a_run(emulate, service, tmp_path, name):
    radios, log = emulate(name), tmp_path / "run" / "frames.jsonl"
    flags = [word for uri in radios.uris for word in ("--uri", uri)]
    flags += ["--service", service]
    with start("hil-rx", "run", name, *flags, "--frames", 10**6, "--out", log.parent) as first:
        try:
            wait_until(lambda: log.exists() and log.stat().st_size)
            for _ in range(5):
                with pytest.raises(RadioError, match="busy") as refusal:
                    bench(radios, name)
                assert name == "pluto_pair" or "--listen" not in str(refusal.value)
                with pytest.raises(RadioError, match="busy: another program is receiving"):
                    bench(radios, name, uris=radios.uris[-1:], listen=True)
            size = log.stat().st_size
            wait_until(lambda: log.stat().st_size > size or first.poll() is not None)
            assert first.poll() is None
        finally:
            first.terminate()
    assert '"locked": false' not in log.read_text()
