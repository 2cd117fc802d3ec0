"""IT++'s packet error rates beside ours, both given the channel. For docs/results/validation.md.

tools/python tools/sweeps/itpp.py [--scale 1]

IT++'s side, in tools/benchmarks/peers.cpp, shares nothing with ours: it draws its own packets, channels and
noise, and has its own interleaver. So the two agree only if our link and our SNR are right too.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from scipy.stats import binomtest
from tables import print_heading, print_row

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

from peers import build_driver

import streamrx

DEMAPPERS = {"max-log": "max-log", "log-map": "map"}
"""By decoder, our demapper with the same arithmetic."""
OUR_PACKETS = 5000


class Case(NamedTuple):
    decoder: str
    snr_db: float
    iterations: list[int]
    itpp_packets: int


CASES = [
    Case("max-log", 14, [1], 3500),
    Case("max-log", 12, [2, 3], 1200),
    Case("log-map", 12, [2, 7], 300),
]


def itpp_errors(driver, case, packets):
    """The wrong packets after each of the case's iterations."""
    command = [driver, "errors", *map(str, (case.decoder, case.snr_db, max(case.iterations), packets))]
    counts = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}).split()
    return [int(counts[iteration - 1]) for iteration in case.iterations]


def our_errors(case, packets):
    receiver = {"demapper": DEMAPPERS[case.decoder], "decoder": case.decoder, "iterations": case.iterations}
    rates = streamrx.simulate(snr=case.snr_db, estimator="perfect", packets=packets, workers=1, **receiver)
    return [rate.errors for rate in rates]


def in_percent(errors, packets):
    low, high = binomtest(errors, packets).proportion_ci()
    return f"{100 * errors / packets:.1f} ({100 * low:.1f} to {100 * high:.1f}) of {packets:,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1, help="multiplies every number of packets")
    scale = parser.parse_args().scale
    if not 0 < scale < math.inf:
        parser.error("--scale must be a positive number")
    with tempfile.TemporaryDirectory() as folder:
        driver = build_driver(Path(folder))
        print_heading("demapper and decoder", "SNR, dB", "iterations", "IT++", "streamrx")
        for case in CASES:
            theirs, ours = math.ceil(scale * case.itpp_packets), math.ceil(scale * OUR_PACKETS)
            rows = zip(
                case.iterations, itpp_errors(driver, case, theirs), our_errors(case, ours), strict=True
            )
            for iterations, their_count, our_count in rows:
                cells = in_percent(their_count, theirs), in_percent(our_count, ours)
                print_row(case.decoder, case.snr_db, iterations, *cells)


if __name__ == "__main__":
    main()
