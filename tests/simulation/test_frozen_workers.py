"""A worker that stops answering, or dies, costs time and changes no count."""

import signal
from types import SimpleNamespace

import psutil
import pytest

from streamrx.pools import base as pools
from streamrx.simulation.api import simulate
from streamrx.simulation.blocks import Block
from tests.runtime.runs import is_gone
from tests.simulation.test_command import OPTIONS, dask_cluster, undisturbed


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(pools, "PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(pools, "_TIMES_THE_LONGEST", 1)


@pytest.mark.parametrize(("number", "said"), [(signal.SIGSTOP, "may be frozen"), (signal.SIGKILL, "died")])
def test_a_local_workers_packets_go_to_another(impatient, caplog, number, said):
    def strike(done, total):
        if done > 0.3 and not struck:
            workers = [
                each for each in psutil.Process().children() if "pools.processes" in str(each.cmdline())
            ]
            struck.extend(workers)
            workers[0].send_signal(number)

    struck = []
    assert [rate.to_json() for rate in simulate(workers=2, progress=strike, **OPTIONS)] == undisturbed()
    assert any(f"Worker {struck[0].pid} " in line and said in line for line in caplog.messages)
    assert all(map(is_gone, struck))


@pytest.mark.slow
def test_dask_gives_the_same_counts_though_one_worker_freezes_and_another_is_killed(
    impatient, tmp_path, caplog
):
    def strike(done, total):
        if numbers and done > 0.3 * (3 - len(numbers)):
            workers.pop().send_signal(numbers.pop())

    numbers = [signal.SIGKILL, signal.SIGSTOP]
    with dask_cluster(tmp_path, 3) as (address, workers):
        rates = simulate(scheduler=address, progress=strike, **OPTIONS)
    assert not numbers
    assert [rate.to_json() for rate in rates] == undisturbed()
    assert any("may be frozen: another takes them" in line for line in caplog.messages)


class SlowPool(pools.WatchfulPool):
    """On a clock of its own. Block n takes `seconds[n]` on any worker."""

    def __init__(self, seconds):
        super().__init__()
        self.now, self.seconds, self.due, self.second_tries = 0.0, seconds, {}, []

    def room(self):
        return 1

    def _start(self, block):
        self.due[block] = self.now + self.seconds[block.packets.start]

    def _start_elsewhere(self, block):
        self.second_tries.append(block.packets.start)
        return "A worker"

    def _next_result(self, seconds):
        self.now += seconds
        done = next((block for block, due in self.due.items() if due <= self.now), None)
        return done and self.due.pop(done) and pools.Answer(done, None, is_first_try=True)


@pytest.mark.parametrize(
    ("seconds", "doubted"), [([1, 11, 11, 12], [1]), ([50, 50, 50], [0]), ([1, 9, 30], [])]
)
def test_work_that_is_only_slow_teaches_the_pool_to_wait(monkeypatch, seconds, doubted):
    pool = SlowPool(seconds)
    monkeypatch.setattr(pools, "time", SimpleNamespace(monotonic=lambda: pool.now))
    for number in range(len(seconds)):
        pool.submit(Block(None, range(number, number + 1), 1))
        pool.collect()
    assert pool.second_tries == doubted
