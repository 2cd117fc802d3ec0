"""Error rates of LDPC, STBC and 256-QAM at 80 MHz: a table and a figure for each.

tools/python tools/sweeps/formats.py [NAME ...] [--out FOLDER] [--workers N]

The counts are kept in the folder, so a run that was stopped goes on where it was.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

from streamrx.drawing.style import new_figure
from streamrx.host.compilation import compile_kernels
from streamrx.pools.opening import open_pool
from streamrx.reproduction.bench import Bench, Effort
from streamrx.reproduction.style import draw_curves
from streamrx.simulation.curves import crossing, gap
from streamrx.simulation.point import point_with

LEVEL = 0.01


class Study(NamedTuple):
    title: str
    link: dict
    ways: dict
    """By label, the options that differ. The others are compared with the first."""
    starts: dict
    """By estimator, the SNR in dB at which each way's curve begins."""
    errors: int
    """At each point."""


CODES = {"BCC": {}, "LDPC": {"coding": "ldpc"}}
STUDIES = {
    "ldpc": Study(
        "MCS 11, 1000 bytes, 2x2",
        {"mcs": 11},
        CODES,
        {"perfect": (12, 11), "joint": (12, 11), "punctured": (13, 13), "preamble": (15, 14)},
        errors=100,
    ),
    "stbc": Study(
        "MCS 4, 1000 bytes, one receive antenna",
        {"mcs": 4},
        {"BCC": {}, "BCC and STBC": {"stbc": 1}, "LDPC and STBC": {"stbc": 1, "coding": "ldpc"}},
        {"joint": (18, 15, 13), "punctured": (19, 16, 15)},
        errors=50,
    ),
    "vht80": Study(
        "VHT MCS 9 at 80 MHz, 3000 bytes, 2x2",
        {"phy": "vht", "mcs": 9, "streams": 2, "bandwidth": 80, "bytes": 3000},
        CODES,
        {"joint": (28, 27), "punctured": (30, 29)},
        errors=30,
    ),
}


def curves_of(study, pool, folder):
    """By estimator and way."""
    starts = {
        f"{estimator}, {way}": point_with(
            study.link | options | {"estimator": estimator, "snr": snr, "seed": 1, "decoder": "max-log"}
        )
        for estimator, snrs in study.starts.items()
        for (way, options), snr in zip(study.ways.items(), snrs, strict=True)
    }
    return Bench(Effort(study.errors, LEVEL, packets=0), pool, folder).curves(starts, LEVEL)


def print_table(study, curves):
    first, *others = study.ways
    heads = ["estimator", *study.ways, *(f"gain of {way}" for way in others)]
    print(f"\n{study.title}\n\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for estimator in study.starts:
        row = [crossing(curves[f"{estimator}, {way}"], LEVEL) for way in study.ways]
        row += [gap(curves[f"{estimator}, {first}"], curves[f"{estimator}, {way}"], LEVEL) for way in others]
        print(f"| `{estimator}` | {' | '.join(each.text() for each in row)} |")
    for way in study.ways if "perfect" in study.starts else ():
        for worse, better in (("joint", "perfect"), ("preamble", "punctured")):
            behind = gap(curves[f"{worse}, {way}"], curves[f"{better}, {way}"], LEVEL)
            print(f"{way}: {worse} is {behind.text()} dB behind {better}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)}; all by default"
    )
    parser.add_argument("--out", type=Path, default=Path("streamrx-formats"))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")
    arguments.out.mkdir(exist_ok=True)
    compile_kernels()
    with open_pool(arguments.workers, None) as pool:
        for name in arguments.names or STUDIES:
            curves = curves_of(study := STUDIES[name], pool, arguments.out)
            print_table(study, curves)
            figure, (panel,) = new_figure()
            draw_curves(panel, curves, study.title)
            figure.savefig(arguments.out / f"per-{name}.png")


if __name__ == "__main__":
    main()
