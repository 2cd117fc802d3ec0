"""A worker that stops answering, or dies, costs time and changes no count."""

import itertools
import signal
from functools import cache
from types import SimpleNamespace

import pytest

from streamrx.pools import base as pools
from streamrx.simulation.api import simulate
from streamrx.simulation.blocks import Block
from tests.runtime.runs import dask_cluster, is_gone, pool_workers

OPTIONS = {"snr": [10, 11], "bytes": 60, "iterations": 2, "packets": 192}


@cache
def undisturbed():
    return [rate.to_json() for rate in simulate(workers=1, **OPTIONS)]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(pools, "PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(pools, "_TIMES_THE_LONGEST", 1)


@pytest.mark.parametrize(("number", "said"), [(signal.SIGSTOP, "may be frozen"), (signal.SIGKILL, "died")])
def test_a_local_workers_packets_go_to_another(impatient, caplog, number, said):
    def strike(done, total):
        if next(answers) == 3:  # Of 24, so that either worker is sure to have more to do.
            struck.extend(pool_workers())
            struck[0].send_signal(number)

    struck, answers = [], itertools.count(1)
    rates = simulate(workers=2, lanes=16, progress=strike, **OPTIONS)
    assert [rate.to_json() for rate in rates] == undisturbed()
    assert any(f"Worker {struck[0].pid} " in line and said in line for line in caplog.messages)
    assert all(map(is_gone, struck))


@pytest.mark.slow
def test_dask_gives_the_same_counts_though_one_worker_freezes_and_another_is_killed(
    impatient, tmp_path, caplog
):
    def strike(done, total):
        if number := numbers.pop(next(answers), None):
            workers.pop().send_signal(number)

    numbers, answers = {3: signal.SIGSTOP, 9: signal.SIGKILL}, itertools.count(1)  # Of 24.
    with dask_cluster(tmp_path, 3) as (address, workers):
        rates = simulate(scheduler=address, lanes=4, progress=strike, **OPTIONS)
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
