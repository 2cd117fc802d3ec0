"""Decode paced traffic for a long time, checking every frame and watching each process's memory."""

import argparse
import sys
import time

import psutil

from streamrx.config.input import Baseband
from streamrx.config.link import Traffic
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.profiling.load import Load, Looped
from streamrx.runtime.session import Session
from streamrx.sources.replay import Paced
from streamrx.traffic.generator import pieces_of

DISTINCT = 50
READINGS = 20
ALLOWED_GROWTH = 1.05


def memory_mb() -> list[int]:
    own = psutil.Process()
    return [process.memory_info().rss >> 20 for process in (own, *own.children())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--load", type=float, default=100, help="frames a second")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    count = round(60 * options.minutes * options.load)
    if count < READINGS:
        parser.error(f"that makes {count} frames, and it takes at least {READINGS}")
    traffic = Traffic(packets=DISTINCT, snr=35, cfo=2e4)
    sent = [frame.psdu for _, frames in pieces_of(traffic) for frame in frames]
    looped = Looped(traffic, count)
    source = Paced(looped, Load(options.load).speed(looped))
    source.can_wait = True
    session = Session(source, Receiver(), Runtime(processes=options.processes), Baseband(), tell=print)
    began, readings, right = time.monotonic(), [], 0
    for frame in session.frames():
        right += frame.psdu == sent[frame.index % DISTINCT]
        if frame.index % (count // READINGS) == count // READINGS // 2:
            readings.append(memory_mb())
            print(
                f"{time.monotonic() - began:5.0f} s, {frame.index} frames, MB a process: {readings[-1]}",
                flush=True,
            )
    early, late = (max(map(sum, half)) for half in (readings[: READINGS // 2], readings[READINGS // 2 :]))
    print(f"{right} of {count} frames right and in order. Peak memory in each half: {early} and {late} MB.")
    sys.exit(right < count or late > ALLOWED_GROWTH * early)


if __name__ == "__main__":
    main()
