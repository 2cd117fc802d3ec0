"""Inputs, processes and comparisons that the runtime's tests share."""

import dataclasses
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from threading import Event

import numpy as np
import psutil
import pytest

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.pools.processes import ProcessPool
from streamrx.runtime.session import Session
from streamrx.sources.base import Chunk, Source

COMMAND = [sys.executable, "-P", "-m", "streamrx"]
RAW_FLAGS = "--format", "cf32_le", "--channels", 2


@cache
def mixed_captures():
    """Frames of several modes, some shorter than the pipeline is deep, some too noisy to decode."""
    kinds = [
        {"mcs": 11, "bytes": 400, "snr": 12.5, "packets": 14},
        {"legacy_rate": 54, "bytes": 14, "snr": 25, "packets": 3},
        {"mcs": 3, "bytes": 60, "ampdu": 3, "short_gi": True, "snr": 12.5, "packets": 3},
        {"mcs": 16, "bytes": 50, "snr": 25, "packets": 1},
        {"mcs": 11, "bytes": 395, "snr": 12.5, "packets": 9},
    ]
    return [streamrx.generate(rx=2, cfo=9e3, seed=n, **kind) for n, kind in enumerate(kinds)]


@cache
def mixed_samples():
    return np.hstack([capture.samples for capture in mixed_captures()])


@cache
def mixed_frames(**options):
    return streamrx.decode(mixed_samples(), processes=1, **options)


def mixed_file(folder):
    np.save(folder / "mixed.npy", mixed_samples())
    return folder / "mixed.npy"


def mixed_parts():
    """The samples up to the last three frames, and the rest."""
    return np.hsplit(mixed_samples(), [mixed_frames()[-3].start])


def raw_bytes(samples):
    """To be read with `RAW_FLAGS`."""
    return samples.T.tobytes()


def endless_input(folder):
    """The arguments that have `decode` read the mixed samples and then wait for more."""
    (folder / "mixed.raw").write_bytes(raw_bytes(mixed_samples()))
    return folder / "mixed.raw", *RAW_FLAGS, "--follow"


class _HeldSource(Source):
    antennas = 2

    def __init__(self, head, tail, released):
        self._head, self._tail, self._released = head, tail, released

    def chunks(self, stop):
        yield Chunk(np.ascontiguousarray(self._head))
        while not self._released.wait(0.02):
            if stop.is_set():
                return
        yield Chunk(np.ascontiguousarray(self._tail))


class HeldRun:
    """A decode of the mixed samples that gets its last three frames only after `release`.

    However slow the test is, a fault that it causes before then strikes a run that has work left.
    """

    def __init__(self, receiver=None, **runtime):
        self.told = []
        """The lines that the command would print on standard error."""
        self._released = Event()
        source = _HeldSource(*mixed_parts(), self._released)
        self.frames = Session(
            source, receiver or Receiver(), Runtime(**runtime), Baseband(), tell=self.told.append
        ).frames()

    def release(self):
        self._released.set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.frames.close()


def assert_triage_loses_nothing(triaged, plain, sent=None):
    """Triage finds the same frames and every MPDU, and may mend more. A good frame has the bytes in `sent`.

    The block pass has its own estimates of a frame's start, SNR and carrier offset.
    """
    for n, (frame, twin) in enumerate(zip(triaged, plain, strict=True)):
        assert sound_mpdus([frame]) >= sound_mpdus([twin])
        if frame.status == "ok" and sent:
            assert frame.psdu == sent[n]
        if twin.status in ("fcs_error", "partial"):
            twin = dataclasses.replace(twin, status=frame.status, psdu=frame.psdu, mpdus=frame.mpdus)
        leeway = {"start": 2, "end": 2, "snr_db": 2, "cfo_hz": 2000}
        estimates = {name: pytest.approx(getattr(twin, name), abs=most) for name, most in leeway.items()}
        assert frame == dataclasses.replace(twin, **estimates)


def sound_mpdus(frames):
    return {frame.psdu[m.offset :][: m.length] for frame in frames for m in frame.mpdus if m.fcs_ok}


def recoveries(lines, *words):
    """The lines that announce a recovery and hold all these words."""
    return [line for line in lines if line.startswith("Recovering:") and all(each in line for each in words)]


def mixed_lines():
    return [json.dumps(frame.to_json()) for frame in mixed_frames()]


def normalised(text):
    return [json.dumps(json.loads(line)) for line in text.splitlines()]


def slices(path):
    return [event for event in json.loads(path.read_text())["traceEvents"] if event["ph"] == "X"]


def workers_of(pid=None):
    """The worker processes below a process, by default this one."""
    found = []
    for child in psutil.Process(pid).children(recursive=True):
        with suppress(psutil.Error):
            if "streamrx.runtime.workers.worker" in child.cmdline():
                found.append(child)
    return found


def pool_workers():
    """The processes of this one's pools."""
    return [each for each in psutil.Process().children() if ProcessPool.__module__ in each.cmdline()]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def importing_from(*folders):
    """An environment whose Python finds modules in these folders too."""
    inherited = filter(None, [os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join([*map(str, folders), *inherited])}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def started(*arguments, prefix=(), **options):
    """`streamrx ARGUMENTS` in the background, killed at the end if it is still there."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*prefix, *COMMAND, *map(str, arguments)], **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def run(*arguments, **options):
    """In a new interpreter. `tests.decoding.run_here` is far quicker."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )


@contextmanager
def dask_cluster(folder, count, env=None):
    """Yields the scheduler's address, and the processes of so many workers."""
    distributed = pytest.importorskip("distributed")
    described = folder / "scheduler.json"
    local = "--scheduler-file", described, "--host", "127.0.0.1", "--no-dashboard"
    local += "--dashboard-address", "127.0.0.1:0"

    def dask(*arguments):
        command = [sys.executable, "-P", "-m", "dask", *arguments, *local]
        process = stack.enter_context(subprocess.Popen(command, env=env))
        stack.callback(process.kill)
        return process

    def address():
        with suppress(OSError, ValueError):
            return json.loads(described.read_text())["address"]

    with ExitStack() as stack:
        dask("scheduler", "--port", "0")
        workers = [
            dask("worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder) for _ in range(count)
        ]
        with distributed.Client(wait_until(address, 200), timeout=100, set_as_default=False) as client:
            client.wait_for_workers(count)
        yield address(), workers
