"""A worker that stops answering, or dies, costs time and changes no count."""

import signal

import psutil
import pytest

from streamrx.simulation.api import simulate
from streamrx.simulation.pools import watchful
from tests.simulation.test_command import OPTIONS, dask_cluster, has_ended, undisturbed


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(watchful, "PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(watchful, "_TIMES_THE_LONGEST", 1)


@pytest.mark.parametrize(("number", "said"), [(signal.SIGSTOP, "may be frozen"), (signal.SIGKILL, "died")])
def test_a_local_workers_packets_go_to_another(caplog, number, said):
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
    assert all(map(has_ended, struck))


def test_dask_gives_the_same_counts_though_one_worker_freezes_and_another_is_killed(tmp_path, caplog):
    def strike(done, total):
        if numbers and done > 0.3 * (3 - len(numbers)):
            workers.pop().send_signal(numbers.pop())

    numbers = [signal.SIGKILL, signal.SIGSTOP]
    with dask_cluster(tmp_path, 3) as (address, workers):
        rates = simulate(scheduler=address, progress=strike, **OPTIONS)
    assert not numbers
    assert [rate.to_json() for rate in rates] == undisturbed()
    assert any("may be frozen: another takes them" in line for line in caplog.messages)


def test_work_that_is_only_slow_teaches_the_pool_to_wait(monkeypatch, caplog):
    monkeypatch.setattr(watchful, "FIRST_PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(watchful, "_TIMES_THE_LONGEST", 4)
    options = {"estimator": "tests.simulation.plugins:Slow", "bytes": 20, "iterations": 1, "lanes": 1}
    told_by = []
    simulate(packets=6, workers=2, progress=lambda *_: told_by.append(len(caplog.messages)), **options)
    assert told_by == [told_by[0]] * 6
    assert told_by[0] > 0
