"""Benches on radios of the user's own, which need no libiio."""

import json

import numpy as np
import pytest
import zmq

from hil_receiver import InputError, RadioError, Training
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.benches import open_bench
from tests.link.signals import agreement, arriving, layout_for, random_channel

LAYOUT = layout_for()
CHANNEL = random_channel(np.random.default_rng(0))
OWN_RADIO = """
import numpy as np
class Board:
    def __init__(self, request): self.closed = request.profile.path.with_name("closed")
    def transmit(self, waveform): self.sent = waveform
    def receive(self, n): x = self.sent; return {}
    def close(self): self.closed.touch()
"""


def own_bench(folder, returns):
    (folder / "board.py").write_text(OWN_RADIO.format(returns))
    (folder / "p.toml").write_text('[radio]\nbackend = "board.py:Board"\n[frame]\npreamble = false')
    return open_bench(load_profile(folder / "p.toml"), LAYOUT.training, 4)


def test_a_triggered_comparator_board_needs_three_methods(tmp_path):
    with own_bench(tmp_path, "np.sign(x.real) + 1j * np.sign(x.imag)") as bench:
        frame = bench.measure(0, CHANNEL)
        assert json.loads(json.dumps(bench.describe()))["radio"]["backend"] == "board.py:Board"
    assert agreement(frame, CHANNEL) == 1 and frame.link.multibit_steps == ()
    assert (tmp_path / "closed").exists()


@pytest.mark.parametrize(
    ("returns", "message"),
    [("x[:, 1:]", "short read"), ("x.real", "complex"), ("x * np.nan", "NaN"), ("None", "complex")],
)
def test_bad_samples_are_named_and_the_radio_is_closed(tmp_path, returns, message):
    with pytest.raises(RadioError, match=message), own_bench(tmp_path, returns) as bench:
        bench.measure(0, CHANNEL)
    assert (tmp_path / "closed").exists()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("pluto_cable", {}, "needs the radio's address"),
        ("pluto_cable", {"uris": ["127.0.0.1:9"]}, "Did you mean ip:127.0.0.1:9"),
        ("pluto_cable", {"uris": ["ip:127.0.0.1:9", "ip:127.0.0.1:10"]}, "Free-running"),
        ("pluto_pair", {"uris": ["ip:127.0.0.1:9"]}, "--listen"),
        ("pluto_2x2", {}, "wired for 2×2"),
        ("pluto_switched", {"listen": True}, "its own transmitter"),
        ("twin", {"uris": ["ip:127.0.0.1:9"]}, "no address"),
        ("twin", {"snr_db": float("nan")}, "finite"),
        ("gnuradio", {}, "tcp://"),
    ],
)
def test_wrong_options_are_refused_before_any_radio_is_opened(name, options, message):
    with pytest.raises(InputError, match=message):
        open_bench(load_profile(name), LAYOUT.training, 4, **options)


def test_an_absurd_frame_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="the limit is"):
        open_bench(load_profile("pluto_cable"), Training.dft(1024, 16_384), 1024)


@pytest.mark.parametrize("kind", [zmq.PUSH, zmq.XPUB])
def test_a_zeromq_stream_is_a_live_source_until_it_stops(kind):
    data = arriving(LAYOUT, CHANNEL, 3 * LAYOUT.period).astype(np.complex64).tobytes()
    with zmq.Context() as context, context.socket(kind) as sink:
        sink.linger, sink.sndtimeo, sink.rcvtimeo = 0, 30_000, 30_000
        uri = f"tcp://127.0.0.1:{sink.bind_to_random_port('tcp://127.0.0.1')}"
        profile = load_profile("gnuradio", {"radio.timeout_s": 1})
        with open_bench(profile, LAYOUT.training, 4, uris=[uri]) as bench:
            if kind == zmq.XPUB:
                sink.recv()  # the subscription
            for first in range(0, len(data), 4099):  # messages that split samples
                sink.send(data[first : first + 4099])
            frames = [bench.measure(index) for index in range(3)]
            with pytest.raises(RadioError, match="has stopped"):
                bench.measure(3)
    assert not bench.can_wait and not bench.needs_channel
    assert min(agreement(frame, CHANNEL) for frame in frames) > 0.9
