"""802.11ax's error rates: two streams with LDPC and 2x training, on TGn B and D. A table, and a figure.

tools/python tools/sweeps/he.py [--out FOLDER] [--workers N] [--errors N]

The counts are kept in the folder, so a run that was stopped goes on where it was.
"""

import argparse
from pathlib import Path

from tables import print_heading, print_row

from streamrx.drawing.style import new_figure
from streamrx.host.compilation import compile_kernels
from streamrx.pools.opening import open_pool
from streamrx.reproduction.bench import Bench, Effort
from streamrx.reproduction.style import draw_curves
from streamrx.simulation.curves import crossing, gap
from streamrx.simulation.point import point_with

LEVELS = 0.1, 0.01
LINK = {"phy": "he", "streams": 2, "coding": "ldpc", "ltf": 2, "seed": 1}
STARTS = {(7, "b"): 25, (7, "d"): 24, (11, "b"): 38, (11, "d"): 36, (9, "d"): 30}
"""By MCS and channel, an SNR in dB at which more than a tenth of the packets are lost."""
WAYS = {
    "perfect": ({"estimator": "perfect"}, 0),
    "joint": ({"estimator": "joint"}, 0),
    "punctured": ({"estimator": "punctured"}, 1),
    "one pass": ({"estimator": "preamble", "iterations": 1}, 2),
    "one smoothed pass": ({"estimator": "preamble-smoothed", "iterations": 1}, 1),
    "joint, max-log": ({"estimator": "joint", "demapper": "max-log"}, 0),
    "joint, mmse": ({"estimator": "joint", "demapper": "mmse"}, 1),
}
"""The options, and how many dB later the curve begins. The last two are only for dense QAM."""


def ways_for(mcs):
    return {7: list(WAYS)[:-2], 9: ["joint", *list(WAYS)[-2:]], 11: list(WAYS)}[mcs]


def curves_of(bench, mcs, model):
    link = LINK | {"mcs": mcs, "channel": f"tgn-{model}-nlos"}
    starts = {
        way: point_with(link | WAYS[way][0] | {"snr": STARTS[mcs, model] + WAYS[way][1]})
        for way in ways_for(mcs)
    }
    return bench.curves(starts, LEVELS[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("streamrx-he"))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--errors", type=int, default=100)
    arguments = parser.parse_args()
    arguments.out.mkdir(exist_ok=True)
    compile_kernels()
    figure, panels = new_figure(4, width=17)
    print_heading("MCS", "TGn", "PER", "joint, dB", *(way for way in WAYS if way != "joint"))
    with open_pool(arguments.workers, None) as pool:
        bench = Bench(Effort(arguments.errors, LEVELS[-1], packets=0), pool, arguments.out)
        for number, (mcs, model) in enumerate(STARTS):
            curves = curves_of(bench, mcs, model)
            for level in LEVELS:
                gaps = [
                    gap(curves[way], curves["joint"], level).text() if way in curves else ""
                    for way in WAYS
                    if way != "joint"
                ]
                print_row(mcs, model.upper(), f"{level:.0%}", crossing(curves["joint"], level).text(), *gaps)
            if number < len(panels):
                draw_curves(panels[number], curves, f"HE MCS {mcs}, 2x2, TGn {model.upper()}")
    figure.savefig(arguments.out / "per-he.png")


if __name__ == "__main__":
    main()
