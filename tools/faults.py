"""Inject faults into running decodes, and compare what comes out with a clean decode of the same samples.

Each run has its own traffic, placement and estimator. It is fed through a pipe, in pieces that end in the
middle of a frame. So every fault finds a frame cut through, and most find whole ones in flight as well.
A fault is a killed worker, a frozen one, or links torn down under ZeroMQ. The last needs Linux 5.6.
"""

import argparse
import ctypes
import json
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np
import psutil

import streamrx

WORKER = "streamrx.runtime.workers.worker"
ANTENNAS, FRAMES_A_FAULT, PATIENCE_SECONDS, DEADLINE_SECONDS = 4, 3, 1, 120
PIDFD_GETFD = 438
CAUSES = {"kill": "signal 9", "freeze": "fell silent", "drop": None}
"""By fault, what the run must say as it recovers. A link that drops while it is idle loses nothing."""

NARROW = [{"legacy_rate": 6}, {"mcs": 3}, {"mcs": 11}]
HT = [
    {"legacy_rate": 24},
    {"mcs": 11},
    {"mcs": 5, "ampdu": 3, "short_gi": True},
    {"mcs": 19},
    {"mcs": 27, "coding": "ldpc"},
    {"mcs": 4, "stbc": 1},
    {"mcs": 3, "stbc": 1, "coding": "ldpc"},
    {"mcs": 12, "phy": "greenfield"},
    {"mcs": 2, "extension_streams": 1},
]
VHT = [
    {"legacy_rate": 12},
    {"phy": "vht", "mcs": 8, "streams": 2, "coding": "ldpc"},
    {"phy": "vht", "mcs": 4, "streams": 3, "ampdu": 2},
    {"phy": "vht", "mcs": 3, "stbc": 1},
    {"phy": "vht", "mcs": 1, "streams": 2, "sounding": True},
]
FORMATS = {20: HT + VHT, 40: [*HT, *VHT, {"mcs": 32}], 80: VHT, 160: VHT, 10: NARROW, 5: NARROW}
"""By bandwidth."""


class FailedRunError(Exception):
    pass


def traffic(bandwidth: int, count: int, rng: random.Random) -> tuple[np.ndarray, list[int]]:
    """Samples with so many frames, of which some are too weak, and a place within each frame's data."""
    formats, pieces, cuts = FORMATS[bandwidth], [], []
    for options in rng.sample(formats * count, count):
        options = {"bytes": rng.randint(150, 900), "snr": rng.uniform(4, 24), "cfo": 9e3} | options
        capture = streamrx.generate(
            packets=1, bandwidth=bandwidth, rx=ANTENNAS, seed=rng.getrandbits(30), **options
        )
        ((start, end),) = ((frame.start, frame.end) for frame in capture.frames)
        cuts.append(
            sum(piece.shape[1] for piece in pieces) + round(end - rng.uniform(0.02, 0.3) * (end - start))
        )
        pieces.append(capture.samples)
    return np.hstack(pieces), cuts


class Run:
    """A `decode` that reads a pipe."""

    def __init__(self, flags: list[str], stack: ExitStack) -> None:
        command = [
            sys.executable,
            "-P",
            "-m",
            "streamrx",
            "decode",
            "-",
            "--json",
            "--format",
            "cf32_le",
            *flags,
        ]
        pipe = subprocess.PIPE
        self.process = stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe))
        stack.callback(self.process.terminate)
        self.lines: list[str] = []
        self.told: list[str] = []
        self._readers = [
            threading.Thread(target=self._gather, args=each, daemon=True)
            for each in ((self.process.stdout, self.lines), (self.process.stderr, self.told))
        ]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _gather(pipe: IO[bytes], lines: list[str]) -> None:
        for line in pipe:
            lines.append(line.decode())

    def feed(self, samples: np.ndarray) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.write(samples.T.tobytes())
            self.process.stdin.flush()

    def finish(self) -> int:
        assert self.process.stdin
        self.process.stdin.close()
        self.wait_until("its end", lambda: not any(reader.is_alive() for reader in self._readers))
        return self.process.wait()

    def wait_until(self, what: str, condition: Callable[[], Any]) -> Any:
        deadline = time.monotonic() + DEADLINE_SECONDS
        while not (result := condition()):
            if time.monotonic() > deadline or (self.process.poll() or 0):
                raise FailedRunError(f"waited in vain for {what}")
            time.sleep(0.01)
        return result

    def workers(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            return [each for each in psutil.Process(self.process.pid).children() if WORKER in each.cmdline()]
        return []

    def inject(self, fault: str, rng: random.Random) -> None:
        already_told = len(self.told)
        self.wait_until(f"a worker to {fault}", lambda: self._strike(fault, rng))
        if cause := CAUSES[fault]:
            self.wait_until(
                f"word of the {fault}", lambda: any(cause in each for each in self.told[already_told:])
            )

    def _strike(self, fault: str, rng: random.Random) -> bool:
        """False if there is no worker, or the chosen one has just been replaced."""
        with suppress(IndexError, psutil.NoSuchProcess, ProcessLookupError):
            victim = rng.choice(self.workers())
            if fault == "drop":
                return drop_links(psutil.Process(self.process.pid), victim, rng)
            victim.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
            return True
        return False


def drop_links(supervisor: psutil.Process, worker: psutil.Process, rng: random.Random) -> bool:
    """Tear down some of their links, if they have any. What was on its way is lost, as in a network."""
    worker.suspend()  # for a moment, so that messages gather
    time.sleep(0.1)
    links = list(links_of(supervisor, worker))
    for link in rng.sample(links, rng.randint(bool(links), len(links))):
        with suppress(OSError):
            link.shutdown(socket.SHUT_RDWR)
            while link.recv(1 << 20, socket.MSG_DONTWAIT):
                pass
    for link in links:
        link.close()
    worker.resume()
    return bool(links)


def links_of(*processes: psutil.Process) -> Iterator[socket.socket]:
    """Our own copies of the connections that these processes have accepted on the run's `ipc` addresses."""
    system_call = ctypes.CDLL(None).syscall
    for process in processes:
        handle = os.pidfd_open(process.pid)
        for each in process.net_connections("unix"):
            if "/streamrx-" in each.laddr and (copy := system_call(PIDFD_GETFD, handle, each.fd, 0)) >= 0:
                link = socket.socket(fileno=copy)
                if link.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    link.close()
                else:
                    yield link
        os.close(handle)


def struck_run(number: int, faults: list[str], seed: int) -> tuple[bool, Counter[str]]:
    """Whether it gave the clean run's lines, and what it counted."""
    rng = random.Random(f"{seed} {number}")
    bandwidth = [20, 40, 20, 80, 10, 20, 160, 5][number % 8]
    samples, cuts = traffic(bandwidth, FRAMES_A_FAULT * (len(faults) + 1), rng)
    options = {
        "rate": 1e6 * bandwidth,
        "bandwidth": bandwidth,
        "estimator": rng.choice(["punctured", "joint"]),
    }
    clean = streamrx.decode(samples, processes=1, **options)
    options |= rng.choice([{"processes": 2}, {"processes": 3}, {"replicas": 2}, {"replicas": 3}])
    options["lanes"] = rng.choice([1, "auto"])
    # The symbol clock keeps frames in flight for long enough to be caught.
    settings = options | {"channels": ANTENNAS, "symbol-clock": "2ms", "patience": PATIENCE_SECONDS}
    counts = Counter(f"{frame.status} frames" for frame in clean)
    with ExitStack() as stack:
        run, fed, trouble = Run([f"--{name}={value}" for name, value in settings.items()], stack), 0, ""
        try:
            for place, (fault, cut) in enumerate(
                zip(faults, cuts[FRAMES_A_FAULT - 1 :: FRAMES_A_FAULT], strict=False)
            ):
                # Every other run has its first fault while it starts.
                feeder = threading.Thread(target=run.feed, args=(samples[:, fed:cut],), daemon=True)
                feeder.start()
                if place or number % 2:
                    feeder.join(DEADLINE_SECONDS)
                time.sleep(rng.uniform(0, 0.06))
                run.inject(fault, rng)
                feeder.join(DEADLINE_SECONDS)
                counts[fault] += 1
                # A frame that has only just ended may wait for the search to pass its end.
                fed, due = cut, sum(frame.end < cut for frame in clean) - 1
                run.wait_until("frames", lambda due=due: len(run.lines) >= due)
            run.feed(samples[:, fed:])
            if run.finish() or list(map(json.loads, run.lines)) != [frame.to_json() for frame in clean]:
                trouble = "DIFFERENT"
        except FailedRunError as error:
            trouble = f"FAILED: {error}"
    counts["recoveries"] = sum(line.startswith("Recovering:") for line in run.told)
    counts["recoveries from lost messages"] = sum("no actor has moved" in line for line in run.told)
    print(f"run {number}, {options}: {len(clean)} frames, {trouble or 'identical'}", flush=True)
    if trouble:
        print(*run.told, sep="", file=sys.stderr)
    return not trouble, counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--faults", type=int, default=25, help="in each run")
    parser.add_argument("--first", type=int, default=0, help="the first run's number, to share the work out")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    kinds = list(CAUSES) if hasattr(os, "pidfd_open") else ["kill", "freeze"]
    passed, totals = 0, Counter[str]()
    for number in range(options.first, options.first + options.runs):
        faults = random.Random(f"faults {options.seed} {number}").choices(kinds, k=options.faults)
        is_identical, counts = struck_run(number, faults, options.seed)
        passed += is_identical
        totals += counts
    print(", ".join(f"{name}: {count}" for name, count in sorted(totals.items())))
    print(f"{passed} of {options.runs} runs gave the clean run's output.")
    sys.exit(passed < options.runs)


if __name__ == "__main__":
    main()
