"""Kill or freeze a random worker at a random moment of each run, and compare with a clean run."""

import argparse
import random
import signal
import sys
import threading
import time
from contextlib import suppress

import psutil

import streamrx


def strike(rng: random.Random, struck: list[str]) -> None:
    victim, number = rng.choice(psutil.Process().children()), rng.choice([signal.SIGKILL, signal.SIGSTOP])
    with suppress(psutil.Error):
        actors = " ".join(victim.cmdline()[4:])
        victim.send_signal(number)
        struck.append(f"{number.name} to {actors}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--processes", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    samples = streamrx.generate(packets=60, bytes=500, snr=13, cfo=2e4).samples
    clean = streamrx.decode(samples, processes=1)
    # The symbol clock makes every run last at least 1.2 s after its start-up, and so outlast its fault.
    settings = {"processes": options.processes, "lanes": 2, "symbol_clock": "2ms", "patience": 1}
    start_up = 0.0
    same = 0
    for number in range(1, options.runs + 1):
        began, struck, frames = time.monotonic(), [], []
        timer = threading.Timer(rng.uniform(0, 0.8), strike, (rng, struck))
        # One run in five is struck while it starts, and the others once frames flow.
        if is_early := number % 5 == 0:
            timer.interval = rng.uniform(0.3, 0.3 + start_up)
            timer.start()
        for frame in streamrx.decode_iter(samples, **settings):
            if not frames and not is_early:
                start_up = time.monotonic() - began
                timer.start()
            frames.append(frame)
        timer.cancel()
        timer.join()
        same += bool(struck) and frames == clean
        verdict = "identical" if frames == clean else "DIFFERENT"
        print(
            f"run {number}: {struck[0] if struck else 'NO FAULT'} after {timer.interval:.2f} s: {verdict}",
            flush=True,
        )
    print(f"{same} of {options.runs} runs were struck and gave the clean run's {len(clean)} frames.")
    sys.exit(same < options.runs)


if __name__ == "__main__":
    main()
