"""Two programs at one radio, and what reaches the air at each step of taking it and letting go."""

import os
import shutil
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

from hil_receiver import InputError, RadioError, Training
from hil_receiver.metrics import nmse_db
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios import guard
from hil_receiver.radios.benches import open_bench
from hil_receiver.radios.radio import RadioRequest, open_radio
from simulator.iiod import server
from simulator.iiod.chip import TX
from simulator.iiod.tree import context_xml
from tests.helpers import require, wait_until
from tests.integration.radio.states import ADC, DAC, PHY, attribute, everything, leave

pytestmark = pytest.mark.radio
TRAINING = Training.zadoff_chu(4, 16)
HIDDEN = np.exp(1j * np.arange(16).reshape(4, 4) ** 2)
STOPPED_TONES = (DAC, "OUTPUT altvoltage0 raw", "0")  # their scales are up from the start


def cable(uri, **options):
    return open_bench(load_profile("pluto_cable"), TRAINING, 4, uris=[uri], **options)


def elsewhere(uri):
    """The same radio by another name, so that nothing in this process tells that it is in use."""
    return uri.replace("127.0.0.1", "localhost")


def opened(uri, rx, tx):
    return open_radio(RadioRequest(load_profile("pluto_cable"), uri, rx, tx))


@pytest.fixture
def on_air(monkeypatch):
    """List what the transmitter sends after each command: "tones", "buffer", or None."""
    sent, reply = [], server._Session._reply

    def watched(session, words):
        answer, board = reply(session, words), session.server.board
        up = any(chip.is_on(TX) and max(chip.tx_gain_db) > -89 for chip in board.chips)
        scales = [attribute(board, DAC, f"OUTPUT altvoltage{k} scale").read() for k in range(4)]
        playing = board.source == "buffer" or (board.source == "tones" and any(map(float, scales)))
        sent.append((words[0], words[1:2], up, board.source if up and playing else None))
        return answer

    monkeypatch.setattr(server._Session, "_reply", watched)
    return sent


def test_the_emulator_keeps_a_busy_open_waiting_as_iiod_does(emulate):
    address = "127.0.0.1", int(emulate("pluto_cable").uris[0].rpartition(":")[2])
    links = [socket.create_connection(address, 30) for _ in range(3)]

    def ask(link, command):
        link.sendall(f"{command}\r\n".encode())
        return int(link.recv(9))

    plain, cyclic = f"OPEN {ADC} 64 00000003", f"OPEN {ADC} 64 00000003 CYCLIC"
    assert [ask(*each) for each in zip(links, (plain, plain, cyclic), strict=True)] == [0, 0, -16]
    assert ask(links[2], f"SET {ADC} BUFFERS_COUNT 1") == -16
    links[0].close()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(server, "_RETRY_S", 30)
        threading.Timer(0.1, links[1].close).start()
        assert ask(links[2], cyclic) == 0
    links[2].close()


@pytest.mark.parametrize("debug_attributes", [True, False])
@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (1, 0), (0, 1)])
def test_a_second_program_is_refused_even_between_two_buffers(emulate, rx, tx, debug_attributes):
    radios = emulate("pluto_cable")
    board, (uri,) = radios.air.receiver, radios.uris
    if not debug_attributes:
        board.chips[0].device.debug.clear()
        board.xml = context_xml(board.devices, {"hw_model": "old"})
    first = opened(uri, rx, tx)  # which has no buffer yet
    try:
        with pytest.raises(RadioError, match="busy"):
            opened(elsewhere(uri), rx, tx)
        if rx != tx:
            opened(elsewhere(uri), tx, rx).close()
            with pytest.raises(RadioError, match="busy"):
                opened(elsewhere(uri), 1, 1)
    finally:
        first.close()
    marks = [v for key, v in everything(board).items() if key[-1].endswith(("-us", "calibphase"))]
    assert marks and not any(map(float, marks))


def test_a_run_loses_no_frame_to_those_that_are_refused(emulate):
    (uri,), errors, done = emulate("pluto_cable").uris, [], threading.Event()

    def capture(first):
        while not done.is_set():
            channel = HIDDEN * np.exp(1j * len(errors) * np.arange(4))
            errors.append(nmse_db(channel, first.measure(len(errors), channel).reference))
        errors.append(-99)

    with cable(uri) as first:
        first.measure(0, HIDDEN)  # which may compile
        (thread := threading.Thread(target=capture, args=(first,))).start()
        try:
            for rx, tx in [(1, 1), (1, 0), (0, 1)] * 2:
                with pytest.raises(RadioError, match="busy"):
                    opened(elsewhere(uri), rx, tx)
        finally:
            done.set()
            thread.join()
    assert len(errors) > 2 and errors[-1] == -99 and max(errors) < -25


def test_of_programs_that_start_together_one_gets_the_radio(emulate):
    (uri,), got, together = emulate("pluto_cable").uris, [], threading.Barrier(3)

    def start():
        together.wait()
        try:
            got.append(opened(uri, 0, 1))
        except RadioError as error:
            got.append(str(error))

    threads = [threading.Thread(target=start) for _ in range(3)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    winners = [each for each in got if not isinstance(each, str)]
    for winner in winners:
        winner.close()
    assert len(winners) == 1 and sum("busy" in str(each) for each in got) == 2


def test_the_lease_of_a_killed_program_lapses(emulate, monkeypatch):
    radios = emulate("pluto_cable")
    leases = [(PHY, f"DEBUG adi,aux-dac2-{side}-delay-us", "3") for side in ("rx", "tx")]
    leave(radios.air.receiver, *leases)
    monkeypatch.setattr(guard, "_LAPSE_S", 0.2)
    opened(radios.uris[0], 1, 0).close()
    assert [attribute(radios.air.receiver, *lease[:2]).read() for lease in leases] == ["0", "0"]


def test_a_foreign_stream_keeps_its_tones_and_its_waveform(emulate, libraries):
    radios = emulate("pluto_cable")
    script = libraries[1].Pluto(radios.uris[0])
    script.tx_cyclic_buffer = True
    script.tx(np.full(64, 2.0**12 + 0j))
    try:
        before = everything(radios.air.receiver)
        with pytest.raises(RadioError, match="busy: another program is transmitting"):
            opened(radios.uris[0], 1, 1)
        assert everything(radios.air.receiver) == before and radios.air.receiver.source == "buffer"
    finally:
        script.tx_destroy_buffer()


@pytest.mark.parametrize("listen", [True, False])
@pytest.mark.parametrize(
    "state",
    [
        STOPPED_TONES,
        (PHY, "ensm_mode", "sleep"),
        (PHY, "ensm_mode", "alert"),
        (PHY, "DEBUG loopback", "2"),
    ],
    ids=str,
)
def test_a_tone_that_was_left_behind_never_reaches_the_air(emulate, on_air, state, listen):
    radios = emulate("pluto_cable")
    leave(radios.air.receiver, state)
    with cable(radios.uris[0], listen=listen) as link:
        assert listen or nmse_db(HIDDEN, link.measure(0, HIDDEN).reference) < -25
        assert radios.air.receiver.chips[0].state.read() == "fdd"
    assert {sent for *_, sent in on_air} == ({None} if listen else {None, "buffer"})
    if listen and state is STOPPED_TONES:
        assert float(attribute(radios.air.receiver, DAC, "OUTPUT altvoltage0 scale").read()) == 0.25


def test_the_gain_is_down_before_the_last_buffer_closes_and_up_only_with_a_waveform(
    emulate, on_air
):
    radios = emulate("pluto_cable")
    leave(radios.air.receiver, STOPPED_TONES)
    with cable(radios.uris[0]) as link:
        link.measure(0, HIDDEN)
    steps = [(word, up) for word, device, up, _ in on_air if device == ["iio:device1"]]
    assert [up for word, up in steps if word == "CLOSE"][-1] is False
    assert next(up for word, up in steps if word == "WRITEBUF") is False


def test_a_radio_that_fell_asleep_in_a_run_is_left_silent(emulate, caplog):
    radios = emulate("pluto_cable")
    with cable(radios.uris[0]) as link:
        link.measure(0, HIDDEN)
        leave(radios.air.receiver, (PHY, "ensm_mode", "sleep"))
    assert radios.air.receiver.silent and "Unplug" not in caplog.text


def test_the_receiver_is_handed_back_only_by_the_last_of_a_programs_benches(emulate):
    radios = emulate("pluto_cable")
    board, (uri,) = radios.air.receiver, radios.uris
    with cable(uri) as first:
        cable(uri, listen=True).close()
        assert board.kernel_buffers == 1 and board.chips[0].modes[0].read() == "manual"
        with pytest.raises(RadioError, match="receiving"):
            opened(elsewhere(uri), 1, 0)
        assert nmse_db(HIDDEN, first.measure(0, HIDDEN).reference) < -25
    assert board.kernel_buffers == 4 and board.chips[0].modes[0].read() == "slow_attack"


def test_a_program_that_cannot_renew_its_lease_stops_and_leaves_the_radio_silent(emulate):
    radios = emulate("pluto_cable")
    radio = opened(radios.uris[0], 1, 1)
    try:
        radio.transmit(np.full((1, 64), 0.5 + 0j))
        radios.servers[0].hang_up()
        with pytest.raises(RadioError, match="dropped"):
            wait_until(lambda: radio.receive(64) is None, 10)  # each capture connects anew
    finally:
        radio.close()
    assert radios.air.receiver.silent


def test_tones_stay_off_from_a_transmitters_first_look_at_the_buffer(emulate, on_air):
    radios = emulate("pluto_cable")  # whose tones play, as after power-up
    radio = opened(radios.uris[0], 0, 1)
    try:
        leave(radios.air.receiver, (DAC, "OUTPUT altvoltage0 scale", "0.25"))  # as a listener may
        for _ in range(2):
            radio.transmit(np.full((1, 64), 0.5 + 0j))
        with pytest.raises(InputError, match="would wrap"):
            radio.transmit(np.full((1, 64), 0.5 + 1.01j))
    finally:
        radio.close()
    look = [step[:2] for step in on_air].index(("OPEN", ["iio:device1"]))
    assert on_air[0][-1] == "tones" and {sent for *_, sent in on_air[look:]} == {None, "buffer"}


@pytest.mark.parametrize("beside", [True, False])
def test_with_libiio_1_installed_version_0_is_used_or_asked_for(tmp_path, beside):
    require(shutil.which("cc"), "a C compiler")
    (tmp_path / "one.c").write_text("int iio_get_builtin_backends_count(void) { return 0; }")
    names = ["libiio.so.1"] + ["libiio.so.0"] * (not beside)  # the second hides the real one
    for name in names:
        subprocess.run(["cc", "-shared", "-o", name, "one.c"], cwd=tmp_path, check=True)
    script = (
        "import ctypes.util\n"
        "ctypes.util.find_library = lambda name: 'libiio.so.1' if name == 'iio' else None\n"
        "from hil_receiver.radios.libiio import load_libraries\n"
        "print(load_libraries()[0].version[0])\n"
    )
    env = os.environ | {"LD_LIBRARY_PATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    if beside:
        assert done.stdout == "0\n", done.stderr
    else:
        assert "libiio.so.1 is not libiio 0.24 to 0.26" in done.stderr and "beside" in done.stderr
