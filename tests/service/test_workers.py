import threading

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
