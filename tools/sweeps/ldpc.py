"""The LDPC decoder against a float64 sum-product decoder. For docs/results/validation.md.

tools/python tools/sweeps/ldpc.py [--sizes 1944] [--codewords 4000]
"""

import argparse
import math
import sys
from fractions import Fraction
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from streamrx.stages.codes.ldpc.layered import LayeredDecoder
from streamrx.stages.codes.ldpc.matrices import base_matrix
from tests.stages.sum_product import noisy_codewords, sum_product

# By rate, an Eb/N0 in dB near which the longest code loses `TARGET` of its words.
NEAR = {Fraction(1, 2): 1.4, Fraction(2, 3): 2.2, Fraction(3, 4): 2.6, Fraction(5, 6): 3.4}
TARGET = 0.01
STEP_DB = 0.2
FLOODING_ITERATIONS = 100


def needed_db(decide, size, rate, codewords, start_db):
    """The Eb/N0 for `TARGET`, interpolated on a logarithmic scale between the two steps round it."""

    def excess(ebn0_db):
        words, llr = noisy_codewords(size, rate, ebn0_db, codewords)
        lost = (decide(llr) != words).any(axis=1).sum()
        return math.log(max(lost, 0.5) / codewords / TARGET)

    at, here = start_db, excess(start_db)
    step = STEP_DB if here > 0 else -STEP_DB
    while ((there := excess(at + step)) > 0) == (here > 0):
        at, here = at + step, there
    return at + step * here / (here - there)


def reference(base, z, llr):
    return sum_product(base, z, llr, FLOODING_ITERATIONS) > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", choices=[648, 1296, 1944], default=[1944, 1296, 648])
    parser.add_argument("--codewords", type=int, default=4000, help="at each Eb/N0; at least 100")
    options = parser.parse_args()
    if options.codewords * TARGET < 1:
        parser.error("too few codewords to find the error rate")
    print("| bits | rate | sum-product, dB | streamrx, dB | gap, dB |\n|---|---|---|---|---|")
    for size in options.sizes:
        for rate, near in NEAR.items():
            base, z, run = base_matrix(size, rate), size // 24, (size, rate, options.codewords)
            ours = needed_db(LayeredDecoder(base, z).decide, *run, near)
            exact = needed_db(partial(reference, base, z), *run, ours // STEP_DB * STEP_DB)
            print(f"| {size} | {rate} | {exact:.2f} | {ours:.2f} | {ours - exact:.2f} |", flush=True)


if __name__ == "__main__":
    main()
