import threading

import numpy as np

from hil_receiver import Training
from hil_receiver.service.workers import MAX_BYTES, MAX_JOBS_A_CLIENT, WorkerPool
from tests.helpers import wait_until


def test_clients_take_turns_and_the_queue_is_bounded():
    pool, gate, order = WorkerPool(1), threading.Event(), []
    pool.offer("first", gate.wait, 0)
    wait_until(lambda: pool.running)
    taken = [pool.offer("greedy", lambda: order.append("greedy"), 0) for _ in range(100)]
    assert sum(taken) == MAX_JOBS_A_CLIENT
    assert pool.offer("modest", lambda: order.append("modest"), 1)
    assert not pool.offer("huge", gate.wait, MAX_BYTES)
    gate.set()
    wait_until(lambda: pool.idle)
    assert order.index("modest") == 1
    assert len(order) == MAX_JOBS_A_CLIENT + 1


def test_a_worker_never_waits_for_anothers_pilots(monkeypatch):
    """Built-in pilots and a user's own work out their parts in opposite orders."""
    inside, leave, arange = threading.Event(), threading.Event(), np.arange
    slow, other = Training.dft(2, 4), Training.from_pilots([[1, 1j, -1], [1, 1, 1]])

    def held(*args):
        if threading.current_thread() is first:
            inside.set()
            leave.wait()
        return arange(*args)

    monkeypatch.setattr(np, "arange", held)
    first, second = (threading.Thread(target=getattr, args=(t, "offsets")) for t in (slow, other))
    first.start()
    try:
        assert inside.wait(30)
        second.start()
        second.join(10)
        assert not second.is_alive()
    finally:
        leave.set()
