"""The loop of a run, against a real service."""

import os
import signal

import pytest

from hil_receiver import Frame, RadioError, Settings
from hil_receiver.frames import LinkStatus
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.pipeline.loop import Pipeline


def run(client, frames, source, can_wait=True, settings=None, deliver=None):
    outcomes = []
    seen = next(f.observation for f in frames if f.observation)
    info = RunInfo("test", seen.shape[0], seen.training, settings or Settings(), {})
    pipeline = Pipeline(client, info, deliver or outcomes.append, can_wait)
    try:
        pipeline.run(source, lambda frame: None)
    except (RadioError, KeyboardInterrupt) as error:
        return outcomes, error
    return outcomes, None


def test_every_frame_is_delivered_once_and_in_order(hil_twin, hil_client):
    frames = hil_twin(150)
    frames[3] = Frame(3, None, LinkStatus(locked=False))
    outcomes, _ = run(hil_client, frames, iter(frames))
    assert [o.frame.index for o in outcomes] == list(range(150))
    assert [o.frame.index for o in outcomes if o.status != "estimated"] == [3]
    assert outcomes[3].status == "no lock"


def test_a_source_that_cannot_wait_drops_its_oldest_frames(hil_twin, hil_client, monkeypatch):
    monkeypatch.setattr("hil_receiver.pipeline.loop._LIVE_WAITING", 8)
    monkeypatch.setattr("hil_receiver.pipeline.loop._MOST_IN_FLIGHT", 8)
    frames = hil_twin(200)
    slow = Settings(max_iterations=3000, tolerance=0)
    outcomes, _ = run(hil_client, frames, iter(frames), can_wait=False, settings=slow)
    assert [o.frame.index for o in outcomes] == list(range(200))
    assert {o.status for o in outcomes} == {"estimated", "dropped"}
    assert all(o.status == "estimated" for o in outcomes[-8:])


@pytest.mark.parametrize("failure", [RadioError, KeyboardInterrupt])
def test_captured_frames_outlive_the_source(hil_twin, hil_client, failure):
    frames = hil_twin(5)
    run(hil_client, frames, iter(frames))  # the first estimate may have to compile

    def source():
        yield from frames
        raise failure

    outcomes, error = run(hil_client, frames, source())
    assert isinstance(error, failure)
    assert len(outcomes) == 5


def test_ctrl_c_never_splits_a_delivery(hil_twin, hil_client):
    frames, steps = hil_twin(100) * 4, []

    def deliver(outcome):
        steps.append("begin")
        if outcome.frame.index == 2:
            os.kill(os.getpid(), signal.SIGINT)
        steps.append("end")

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        _, error = run(hil_client, frames, iter(frames), deliver=deliver)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert isinstance(error, KeyboardInterrupt)
    assert steps == ["begin", "end"] * (len(steps) // 2)
    assert 3 <= len(steps) // 2 < 400
