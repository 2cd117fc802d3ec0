"""How many subframes come out past an interferer: without nulling, with it, and for the ideal combiner.

    tools/python tools/sweeps/nulling.py [--frames 10] [--only levels|links|starts]

The scenes are those of `tests/interference.py`. Each cell is a percentage of all subframes sent.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.interference import KINDS, Link, Trial, bursts_of, without_nulling

BASE = Link(symbols=50)
STRIKE = 1900, 2000
"""It begins in the third subframe of ten, and ends in the eighth."""
LINKS = {
    "MCS 0, SNR 8 dB": {"mcs": 0, "snr_db": 8},
    "MCS 4, SNR 20 dB": {"snr_db": 20},
    "MCS 7, SNR 32 dB": {"mcs": 7, "snr_db": 32},
    "The same, short guard": {"mcs": 7, "snr_db": 32, "short_gi": True},
    "MCS 11, 3 antennas": {"mcs": 11, "antennas": 3},
    "MCS 20, 4 antennas, SNR 30 dB": {"mcs": 20, "antennas": 4, "snr_db": 30},
    "MCS 12, 4 antennas, 2 interferers": {"mcs": 12, "antennas": 4, "interferers": 2},
    "MCS 3, both through TGn E": {"mcs": 3, "profile": "tgn-e", "interferer_profile": "tgn-e"},
    "3 interferers at -15 dB": {"interferers": 3, "level_db": -15},
    "From the frame's direction, at -14 dB": {"interferer_profile": None, "level_db": -14},
}


def cells(links: list[Link], frames: int) -> str:
    shares = []
    for link in links:
        trials = [Trial(link, seed) for seed in range(frames)]
        with without_nulling():
            before = [trial.saved(bursts_of(trial.samples)) for trial in trials]
        after = [trial.saved(bursts_of(trial.samples)) for trial in trials]
        shares += list(np.mean([before, after, [trial.ideal() for trial in trials]], axis=1))
    return " | ".join(f"{100 * share / len(trials[0].mpdus):.0f}" for share in shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=10)
    parser.add_argument("--only", choices=("levels", "links", "starts"))
    given = parser.parse_args()
    columns = (
        "strike: without | strike: with | strike: ideal | always: without | always: with | always: ideal"
    )

    def row(name: str, link: Link) -> None:
        print(f"| {name} | {cells([replace(link, span=STRIKE), link], given.frames)} |", flush=True)

    if given.only in (None, "levels"):
        print(f"| interferer | its channel | level, dB | {columns} |")
        for kind in KINDS:
            for name, profile, levels in (
                ("flat", "exponential:0", (10, 20)),
                ("50 ns", "exponential", (-20, -10, 0, 10, 20, 30)),
            ):
                for level in levels:
                    link = replace(BASE, kind=kind, interferer_profile=profile, level_db=level)
                    row(f"{kind} | {name} | {level}", link)
    if given.only in (None, "links"):
        print(f"| link | {columns} |")
        for name, changes in LINKS.items():
            row(name, replace(BASE, **changes))
    if given.only in (None, "starts"):
        print("| start, us | length, us | without | with | ideal |")
        for start, length in ((-50, 400), (-25, 400), (-10, 400), (20, 400), (40, 400), (-50, 150), (100, 4)):
            link = replace(BASE, kind="ofdm" if length > 4 else "noise", span=(20 * start, 20 * length))
            print(f"| {start} | {length} | {cells([link], given.frames)} |", flush=True)


if __name__ == "__main__":
    main()
