"""Kill or freeze a random worker at a random moment of each run, and compare with a clean run.

A run's last frames are held back until its fault has struck, and it passes only if it tells of the recovery.
"""

import argparse
import json
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from typing import IO

import numpy as np
import psutil

import streamrx

COMMAND = [sys.executable, "-P", "-m", "streamrx", "decode", "-", "--format", "cf32_le", "--channels", "2"]
# The symbol clock keeps frames in flight for 1.2 s, so that most faults catch some.
FLAGS = ["--json", "--lanes", "2", "--symbol-clock", "2ms", "--patience", "1", "--restarts", "50"]
CAUSES = {signal.SIGKILL: "signal 9", signal.SIGSTOP: "fell silent"}
WORKER = "streamrx.runtime.supervision.worker"
HELD_FRAMES = 3


def workers_of(run: subprocess.Popen[bytes]) -> list[tuple[psutil.Process, list[str]]]:
    """Wait until the run has workers, and give each with its actors."""
    while run.poll() is None:
        with suppress(psutil.Error):
            commands = [(child, child.cmdline()) for child in psutil.Process(run.pid).children()]
            if found := [(child, line[4:]) for child, line in commands if WORKER in line]:
                return found
        time.sleep(0.01)
    sys.exit(f"A run ended with status {run.returncode} before its fault.")


def strike(run: subprocess.Popen[bytes], rng: random.Random, number: signal.Signals) -> list[str]:
    """Signal a worker, and give its actors."""
    while True:
        victim, actors = rng.choice(workers_of(run))
        with suppress(psutil.NoSuchProcess):
            victim.send_signal(number)
            return actors


def feed(pipe: IO[bytes], head: bytes, released: threading.Event, tail: bytes) -> None:
    with suppress(BrokenPipeError), pipe:
        pipe.write(head)
        pipe.flush()
        released.wait()
        pipe.write(tail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--processes", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.processes < 2:
        parser.error("--processes must be at least 2, or there is no worker to strike")
    rng = random.Random(options.seed)
    samples = streamrx.generate(packets=60, bytes=500, snr=13, cfo=2e4, rx=2).samples
    clean = streamrx.decode(samples, processes=1)
    head, tail = (part.T.tobytes() for part in np.hsplit(samples, [clean[-HELD_FRAMES].start]))
    expected = [json.loads(json.dumps(frame.to_json())) for frame in clean]
    command, pipe = [*COMMAND, *FLAGS, "--processes", str(options.processes)], subprocess.PIPE
    start_up = 0.0
    passed = 0
    for count in range(1, options.runs + 1):
        number, released = rng.choice(list(CAUSES)), threading.Event()
        with (
            tempfile.TemporaryFile("w+") as errors,
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors) as run,
        ):
            assert run.stdout
            threading.Thread(target=feed, args=(run.stdin, head, released, tail), daemon=True).start()
            try:
                workers_of(run)
                # One run in five is struck while it starts, and the others once frames flow.
                if count % 5 == 0:
                    output, delay, since = b"", rng.uniform(0, start_up), "the first worker"
                else:
                    began = time.monotonic()
                    output, delay, since = run.stdout.readline(), rng.uniform(0, 0.8), "the first frame"
                    start_up = time.monotonic() - began
                time.sleep(delay)
                actors = strike(run, rng, number)
            finally:
                released.set()
            output += run.stdout.read()
            status = run.wait()
            errors.seek(0)
            told = errors.read()
        is_same = status == 0 and list(map(json.loads, output.splitlines())) == expected
        has_recovered = any(
            line.startswith("Recovering:") and actors[-1] in line and CAUSES[number] in line
            for line in told.splitlines()
        )
        passed += is_same and has_recovered
        print(
            f"run {count}: {number.name} to {' '.join(actors)}, {delay:.2f} s after {since}: "
            f"{'recovered' if has_recovered else 'NO RECOVERY'}, {'identical' if is_same else 'DIFFERENT'}",
            flush=True,
        )
        if not (is_same and has_recovered):
            print(told, end="", file=sys.stderr)
    print(f"{passed} of {options.runs} runs recovered and gave the clean run's {len(clean)} frames.")
    sys.exit(passed < options.runs)


if __name__ == "__main__":
    main()
