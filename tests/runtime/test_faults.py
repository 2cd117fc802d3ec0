import itertools
import os
import random
import signal
import subprocess
import time
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest

import streamrx
from streamrx.config.receiver import Receiver
from streamrx.runtime import ledger
from streamrx.runtime.actors.port import Port
from streamrx.stages.turbo.links import STREAMS, Llrs
from streamrx.stages.turbo.wire import head_of, is_streamed
from streamrx.transport.links import Outlet
from streamrx.wiring.protocol import Probe, data_codec
from tests.runtime.runs import (
    RAW_FLAGS,
    HeldRun,
    endless_input,
    is_gone,
    mixed_frames,
    mixed_lines,
    mixed_parts,
    mixed_samples,
    normalised,
    raw_bytes,
    recoveries,
    started,
    wait_until,
    workers_of,
)

SLOWLY = {"lanes": 1, "symbol_clock": "2ms"}
# With so little patience, a busy machine adds recoveries of its own, which must not end the run.
IMPATIENT = {"patience": 1, "restarts": 50}


def strike(rng, number, struck):
    """Signal a worker that is not in `struck`, and note it there with the name of its last actor."""
    if workers := [worker for worker in workers_of() if worker not in struck]:
        with suppress(psutil.NoSuchProcess):
            victim = rng.choice(workers)
            actor = victim.cmdline()[-1]
            victim.send_signal(number)
            struck[victim] = actor
            return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize(("number", "cause"), [(signal.SIGKILL, "signal 9"), (signal.SIGSTOP, "fell silent")])
def test_a_killed_or_frozen_worker_costs_no_frame(number, cause):
    rng, frames, struck = random.Random(0), [], {}
    moments = rng.sample(range(12), 4)
    with HeldRun(Receiver(iterations=2), processes=3, **SLOWLY, **IMPATIENT) as run:
        for frame in run.frames:
            frames.append(frame)
            if frame.index in moments:
                wait_until(lambda: strike(rng, number, struck))
            if len(struck) == len(moments):
                run.release()
    assert frames == mixed_frames(iterations=2)
    assert all(recoveries(run.told, actor, cause) for actor in struck.values()), run.told
    assert all(map(is_gone, struck))
    assert not workers_of()


def test_the_command_tells_of_a_recovery_on_standard_error():
    head, tail = map(raw_bytes, mixed_parts())
    flags = *RAW_FLAGS, "--json", "--processes", 2
    with started("decode", "-", *flags, stdin=subprocess.PIPE, text=False, bufsize=0) as process:
        process.stdin.write(head)
        first = process.stdout.readline()
        (worker,) = workers_of(process.pid)
        worker.kill()
        rest, errors = process.communicate(tail, timeout=240)
    assert (process.returncode, normalised(first + rest)) == (0, mixed_lines())
    assert recoveries(errors.decode().splitlines(), "signal 9"), errors


@pytest.mark.parametrize("harm", ["lost", "cut short"])
def test_harmed_messages_are_noticed_and_the_frames_sent_again(monkeypatch, harm):
    send, codec, counter = Outlet.send, data_codec(), itertools.count()
    # Each is the first of its kind after so many messages. No link is ready without its probe, and no
    # frame is decoded without its LLRs, whereas a run may end without some of the other kinds.
    victims = [(5, Probe), (400, Llrs), (2000, Llrs)]

    def kind_of(data):
        return STREAMS[head_of(data).link].message if is_streamed(data) else type(codec.decode(data)[0])

    def harmful_send(outlet, data):
        if victims and next(counter) >= victims[0][0] and kind_of(data) is victims[0][1]:
            del victims[0]
            if harm == "cut short":
                send(outlet, bytes(data)[:-1])
        else:
            return send(outlet, data)
        return True

    expected = mixed_frames()
    monkeypatch.setattr(Outlet, "send", harmful_send)
    monkeypatch.setattr(Port, "direct_outlet", lambda port, role: None)
    with HeldRun(processes=2, lanes=2, **IMPATIENT | {"patience": 0.5}) as run:
        run.release()
        assert list(run.frames) == expected
    assert not victims
    assert recoveries(run.told)


def test_a_slow_reader_only_slows_the_run(monkeypatch):
    monkeypatch.setattr(ledger, "MAX_FRAMES", 4)
    with closing(
        streamrx.decode_iter(mixed_samples(), processes=2, lanes=1, patience=2, restarts=0)
    ) as frames:
        first = next(frames)
        time.sleep(3)
        assert [first, *frames] == mixed_frames()


def test_a_source_that_cannot_wait_sheds_whole_frames_and_reports_each(monkeypatch):
    monkeypatch.setattr(ledger, "MAX_FRAMES", 4)
    frames = streamrx.decode(mixed_samples(), processes=1, replay=100)
    dropped = [frame for frame in frames if frame.status == "dropped"]
    assert 0 < len(dropped) < len(frames)
    assert all("behind" in frame.reason and not frame.psdu for frame in dropped)
    for frame, whole in zip(frames, mixed_frames(), strict=True):
        assert frame == whole or (frame.status, frame.start) == ("dropped", whole.start)


@pytest.fixture
def long_run(tmp_path_factory):
    """A decode that is under way and never ends by itself, and its workers."""
    folder, scratch = tmp_path_factory.mktemp("in"), tmp_path_factory.mktemp("t")
    flags = "--json", "--processes", 3, "--lanes", 1, "--symbol-clock", "20ms"
    flags += "--restarts", 0, "--patience", 60
    env = os.environ | {"TMPDIR": str(scratch)}
    with started("decode", *endless_input(folder), *flags, env=env) as process:
        assert normalised(process.stdout.readline()) == mixed_lines()[:1]
        workers = workers_of(process.pid)
        sockets = [path for worker in workers for c in worker.net_connections("unix") if (path := c.laddr)]
        assert len(workers) == 2
        assert sockets
        yield process, workers
        wait_until(lambda: all(map(is_gone, workers)))
        assert not any(map(os.path.exists, sockets))
        assert not list(scratch.iterdir())


def test_without_restarts_a_dead_worker_ends_the_run_with_its_name(long_run):
    process, workers = long_run
    actor = workers[-1].cmdline()[-1]
    workers[-1].kill()
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert f"{actor} was ended by signal 9" in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_leaves_no_process_or_socket_file(long_run, number):
    process, workers = long_run
    workers[0].suspend()
    process.send_signal(number)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 130
    assert "Traceback" not in errors


def test_workers_leave_when_their_supervisor_is_killed(long_run):
    process, workers = long_run
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert wait_until(lambda: all(map(is_gone, workers)))


PLUGINS = """
import os
from streamrx.extend import Demapper

class Raising(Demapper):
    def demap(self, received, channel, noise, prior):
        raise ZeroDivisionError("no luck")

class Misshapen(Demapper):
    def demap(self, received, channel, noise, prior):
        return prior[:, :, :5]

class Crashing(Demapper):
    def demap(self, received, channel, noise, prior):
        if os.getpid() != {pid}:
            os._exit(7)
        return prior
"""


@pytest.mark.parametrize(
    ("name", "processes", "complaint"),
    [
        (
            "Raising",
            1,
            r"demapper-1 failed: .* faulty:Raising .*Error: no luck \(.*faulty\.py, line 7\)",
        ),
        ("Raising", "each", "demapper-1 failed: the demapper faulty:Raising .*: ZeroDivisionError"),
        ("Misshapen", 1, r"demapper-1 failed: .* shape \(2, 4, 5\)"),
        ("Crashing", "each", "demapper-1 exited with status 7, and 2 restarts in a row have not helped"),
    ],
)
def test_what_a_restart_cannot_cure_ends_the_run_with_the_actors_name(
    tmp_path, monkeypatch, caplog, name, processes, complaint
):
    (tmp_path / "faulty.py").write_text(PLUGINS.format(pid=os.getpid()))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(streamrx.RunError, match=complaint):
        streamrx.decode(
            mixed_samples(),
            demapper=f"faulty:{name}",
            processes=processes,
            iterations=1,
            restarts=2,
            patience=60,
        )
    assert len(recoveries(caplog.messages, "status 7")) == (2 if name == "Crashing" else 0)
    assert not workers_of()


def test_silence_starts_and_ends_cleanly():
    assert streamrx.decode(np.zeros(100, np.complex64), processes=2) == []
