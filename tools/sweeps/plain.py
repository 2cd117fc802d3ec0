"""streamrx against the plain receiver of `tests/plain.py`, on the scenes of `tests/impaired.py`.

    tools/python tools/sweeps/plain.py drawn [--frames 1000]   frames lost, by impairment
    tools/python tools/sweeps/plain.py needed [--frames 300]   the SNR at which a tenth of the frames is lost
    tools/python tools/sweeps/plain.py mild [--frames 40]      other projects' frames in mild channels

`drawn` fails if streamrx loses more in any row, and `mild` if it loses any. `mild` needs the shared data.
"""

import argparse
import sys
import zlib
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from tables import print_heading, print_row

sys.path.insert(0, str(Path(__file__).parents[2]))

from streamrx.host.compilation import compile_kernels
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.vht import vht_format
from tests import impaired
from tests.formats.outside import GENERATED, any_outside
from tests.shared_data import listed

# A format, and the phase noise in degrees rms.
LINKS = {
    "64-QAM 5/6, BCC": (ht_format(7), 2.5),
    "64-QAM 5/6, LDPC": (ht_format(7, 20, True), 2.5),
    "64-QAM 5/6, LDPC, STBC": (ht_format(7, 20, True, 1), 2.5),
    "256-QAM 3/4, BCC": (vht_format(8, 20, 1, False, 0), 2.0),
    "256-QAM 3/4, LDPC": (vht_format(8, 20, 1, True, 0), 2.0),
    "BPSK 1/2": (ht_format(0), 0),
    "16-QAM 1/2, legacy": (legacy_format(24), 0),
    "64-QAM 5/6": (ht_format(7), 0),
    "64-QAM 5/6, two streams, LDPC": (ht_format(15, 20, True), 0),
}
CORNER_HZ = 20e3
RECEIVERS = {
    "plain": impaired.Scene.plain_keeps,
    "pilots alone": partial(impaired.Scene.pipeline_keeps, refines=False),
    "with soft symbols": impaired.Scene.pipeline_keeps,
}
HALVINGS = 9


def who_keeps(faults, seed):
    scene = impaired.drawn_scene(seed, faults)
    return scene.plain_keeps(), scene.pipeline_keeps(), scene.triage_keeps()


def drawn(pool, seeds):
    print_heading("impairment", "plain", "streamrx", "`--triage`", "streamrx, and not plain")
    is_no_worse = True
    for name, faults in {
        "none": (),
        **{each: (each,) for each in impaired.IMPAIRMENTS},
        "mixed": None,
    }.items():
        plain, ours, triaged = ~np.array(pool.map(partial(who_keeps, faults), seeds)).T
        print_row(name.replace("_", " "), plain.sum(), ours.sum(), triaged.sum(), (ours & ~plain).sum())
        is_no_worse &= max(ours.sum(), triaged.sum()) <= plain.sum()
    return is_no_worse


def least_snr_db(link, receiver, seed):
    """At which this frame of 1,000 bytes decodes, with the same noise scaled up or down."""
    format, degrees = LINKS[link]
    low = impaired.needed_snr_db(format) - 6
    high = low + 16
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        scene = impaired.with_phase_noise(seed, format, middle, degrees, CORNER_HZ)
        low, high = (low, middle) if RECEIVERS[receiver](scene) else (middle, high)
    return high


def needed(pool, seeds):
    print_heading("link", "phase noise", *RECEIVERS)
    for link, (_, degrees) in LINKS.items():
        snrs = (pool.map(partial(least_snr_db, link, receiver), seeds) for receiver in RECEIVERS)
        print_row(link, f"{degrees:g}°", *(f"{np.quantile(each, 0.9):.2f}" for each in snrs))
    return True


def mild_losses(seeds, name):
    outside = any_outside(name)
    draws = (np.random.default_rng([zlib.crc32(name.encode()), seed]) for seed in seeds)
    return sum(not impaired.survives_a_mild_channel(*outside, rng) for rng in draws)


def mild(pool, seeds):
    names = [*GENERATED, *listed("waveforms")]
    lost = dict(zip(names, pool.map(partial(mild_losses, seeds), names, 1), strict=True))
    print(f"{sum(lost.values())} of {len(names) * len(seeds)} lost", *filter(lost.get, lost), sep="\n")
    return bool(names) and not any(lost.values())


def main():
    sweeps = {"drawn": (drawn, 1000), "needed": (needed, 300), "mild": (mild, 40)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sweep", choices=sweeps)
    parser.add_argument("--frames", type=int)
    parser.add_argument("--first-seed", type=int, default=10_000)
    given = parser.parse_args()
    sweep, frames = sweeps[given.sweep]
    compile_kernels()
    with Pool() as pool:
        sys.exit(not sweep(pool, range(given.first_seed, given.first_seed + (given.frames or frames))))


if __name__ == "__main__":
    main()
