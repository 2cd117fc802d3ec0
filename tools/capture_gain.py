"""What each channel estimator, and a rescue after `joint`, gains on real recordings, once noise is added.

    tools/python tools/capture_gain.py [--draws 8] [--captures FOLDER]

Each known frame is cut from its recording and passes through the front end, with the same noise rising
to every SNR of a 1 dB grid. All estimators then decode the same observation. The area under a frame's
loss curve is the SNR that it needs; a frame that the front end misses is lost for every estimator.
"""

import argparse
import hashlib
import json
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Lane
from streamrx.stages.channel.impairments import complex_noise, sample_noise_variance
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.rescue.attempt import rescue
from streamrx.stages.salvage import mac_framing
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.in_memory import run_batch

ESTIMATORS = ("preamble", "punctured", "preamble-smoothed", "joint")
COLUMNS = (*ESTIMATORS, "joint, rescued")
GAINS = {"joint's gain on punctured": ("punctured", "joint"), "rescue's gain": ("joint", "joint, rescued")}
SHARED = Path(os.environ.get("STREAMRX_SHARED", Path(__file__).resolve().parents[2] / "shared"))
IDLE_SAMPLES = 200
MARGIN_SAMPLES = 8
SNR_STEPS = 16
LANES = 64


class Known(NamedTuple):
    ppdu: Ppdu
    digest: str
    samples: Complexes
    """(1, samples): the frame at unit power, between silences."""


def known_frames(folder: Path) -> Iterator[Known]:
    for capture in json.loads((folder / "manifest.json").read_text()):
        recording = np.fromfile(folder / capture["file"], "<i2").astype(np.float32).view(np.complex64)
        for frame in capture["frames"]:
            mode = ht_format(frame["mcs"]) if frame["format"] == "ht" else legacy_format(frame["rate_mbps"])
            ppdu = ppdu_of(mode, frame["length"], frame["gi"] == "short")
            cut = recording[max(frame["start"], 0) : frame["start"] + ppdu.samples + MARGIN_SAMPLES]
            cut = cut / np.sqrt(np.mean(np.abs(cut) ** 2))
            yield Known(ppdu, frame["psdu_sha256"], np.pad(cut, IDLE_SAMPLES)[None])


def acquire(frame: Known, noise: Complexes, snr_db: float) -> Lane | None:
    (user,), acquisition = frame.ppdu.users, Acquisition(1)
    samples = frame.samples + noise * np.float32(math.sqrt(sample_noise_variance(snr_db, user.format.plan)))
    for burst in (*acquisition.push(samples), *acquisition.finish()):
        for lane in burst.lanes:
            if (lane.user.format, lane.user.length) == (user.format, user.length):
                return lane
    return None


def losses(trials: Sequence[tuple[Known, Complexes]], snr_db: float) -> NDArray[np.bool_]:
    """Whether each receiver loses each frame: (columns, trials). The frames share a mode and length."""
    lost = np.ones((len(COLUMNS), len(trials)), bool)
    found = [(index, seen) for index, trial in enumerate(trials) if (seen := acquire(*trial, snr_db))]
    for first in range(0, len(found), LANES):
        indices, lanes = zip(*found[first : first + LANES], strict=True)
        batch = Batch(lanes)
        for row, name in enumerate(ESTIMATORS):
            psdus = run_batch(design_of(Receiver(estimator=name)), batch).psdus
            for index, psdu in zip(indices, psdus, strict=True):
                lost[row, index] = hashlib.sha256(psdu).hexdigest() != trials[index][0].digest
        for index, lane, psdu in zip(indices, lanes, psdus, strict=True):
            if lost[-2, index] and (rescued := rescue(lane, psdu, mac_framing(lane.ppdu))):
                psdu = rescued.psdu
            lost[-1, index] = hashlib.sha256(psdu).hexdigest() != trials[index][0].digest
    return lost


def needed_snr(frames: Sequence[Known], draws: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """In dB: (columns, frames x draws). The grid starts below Shannon's limit for the frames' rate."""
    mode = frames[0].ppdu.users[0].format
    lowest = math.floor(10 * math.log10(2 ** (mode.data_bits / mode.tones) - 1))
    trials = [(frame, complex_noise(rng, frame.samples.shape)) for frame in frames for _ in range(draws)]
    lost = [losses(trials, snr_db) for snr_db in range(lowest, lowest + SNR_STEPS)]
    return np.asarray(lowest - 0.5 + np.sum(lost, axis=0))


def table_row(label: str, needed: NDArray[np.float64], draws: int) -> str:
    cells = [f"{mean:.2f}" for mean in needed.mean(axis=1)]
    for worse, better in GAINS.values():
        gains = needed[COLUMNS.index(worse)] - needed[COLUMNS.index(better)]
        cells.append(f"{gains.mean():.2f} ± {1.96 * gains.std() / math.sqrt(len(gains)):.2f}")
    return f"| {label} | {needed.shape[1] // draws} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--captures", type=Path, default=SHARED / "captures", help="holds manifest.json")
    parser.add_argument("--draws", type=int, default=8, help="noise draws for each frame")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (options.captures / "manifest.json").is_file():
        parser.error(f"no manifest.json in {options.captures}: give --captures, or set STREAMRX_SHARED")
    if options.draws < 1 or options.seed < 0:
        parser.error("--draws must be 1 or more, and --seed 0 or more")

    alike: dict[tuple[FrameFormat, int], list[Known]] = defaultdict(list)
    for frame in known_frames(options.captures):
        alike[frame.ppdu.users[0].format, frame.ppdu.users[0].length].append(frame)
    rng = np.random.default_rng(options.seed)
    by_mode: dict[FrameFormat, list[NDArray[np.float64]]] = defaultdict(list)
    for (mode, _), frames in track(alike.items(), "Decoding", console=Console(stderr=True), transient=True):
        by_mode[mode].append(needed_snr(frames, options.draws, rng))

    print(f"| mode | frames | {' | '.join((*COLUMNS, *GAINS))} |")
    print("|---" * (2 + len(COLUMNS) + len(GAINS)) + "|")
    for mode in sorted(by_mode, key=lambda mode: (mode.ht, mode.index)):
        label = f"MCS {mode.index}" if mode.ht else f"{mode.index} Mbit/s"
        print(table_row(label, np.hstack(by_mode[mode]), options.draws))
    print(table_row("all", np.hstack([part for parts in by_mode.values() for part in parts]), options.draws))


if __name__ == "__main__":
    main()
