"""802.11b: its error rates beside a plain receiver's, and the frames that are invented.

tools/python tools/sweeps/dsss.py needed [--frames 2000]    the SNR at which a tenth of the frames is lost
tools/python tools/sweeps/dsss.py invented [--seconds 600]  in noise, Bluetooth, OFDM and 802.11b itself
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from tables import print_heading, print_row

sys.path.insert(0, str(Path(__file__).parents[2]))

from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.first_pass.acquisition import BlockAcquisition
from streamrx.stages.first_pass.found import Rows
from tests import interference
from tests.air import acquire, noisy, scene
from tests.dsss_air import BY_MBPS, echoed, filtered, made, plain_psdu

LENGTH, LOST, STEP_DB, CHUNK = 200, 0.1, 0.5, 1 << 17
FIRST_SNR_DB = {1: -7, 2: -4, 5.5: -1.5, 11: 2}


def plain(heard, snr_db, seed, chips, mbps, psdu):
    return plain_psdu(noisy(scene(heard, 99), snr_db, seed)[0], chips, mbps, LENGTH) == psdu


def ours(heard, snr_db, seed, chips, mbps, psdu):
    bursts, _ = acquire(noisy(scene(200 + seed % 1024, heard, 99), snr_db, seed))
    return any(burst.psdu == psdu for burst in bursts)


def ours_off_tune(heard, snr_db, seed, *known):
    ppm = 50 - 100 * (seed % 2)
    return ours(with_carrier_offset(with_clock_offset(heard, ppm), 2484 * ppm), snr_db, seed, *known)


def needed_db(receiver, mbps, frames, is_short=False):
    """Between the two steps around it, with the logarithm of the loss taken as straight."""
    sent = [
        (filtered(chips), chips, psdu) for chips, psdu in (made(mbps, LENGTH, is_short, n) for n in range(16))
    ]
    snr_db, before = FIRST_SNR_DB[mbps], 1.0
    while True:
        kept = 0
        for seed in range(frames):
            samples, chips, psdu = sent[seed % len(sent)]
            heard = echoed(samples, np.random.default_rng([1, seed]))
            kept += receiver(heard, snr_db, seed, chips, mbps, psdu)
        if (lost := max(frames - kept, 0.5) / frames) < LOST:
            return f"{snr_db - STEP_DB * np.log(LOST / lost) / np.log(before / lost):.1f}"
        snr_db, before = snr_db + STEP_DB, lost


def needed(frames):
    print_heading("Mbit/s", "plain", "streamrx", "at 50 ppm", "short preamble")
    for mbps in BY_MBPS:
        short = needed_db(ours, mbps, frames, is_short=True) if mbps > 1 else ""
        print_row(mbps, *(needed_db(each, mbps, frames) for each in (plain, ours, ours_off_tune)), short)


def barker(count, rng):
    mbps = rng.choice(list(BY_MBPS))
    chips, _ = made(
        mbps, max(int(count * mbps / 160), 14), bool(mbps > 1 and rng.random() < 0.5), rng.integers(1 << 30)
    )
    return with_carrier_offset(filtered(chips), rng.uniform(-100e3, 100e3))


def chunks_of(kind, seconds, rng):
    """Fresh noise, and bursts from a stock of 2,000, each up to 30 dB over it or 5 dB under."""
    stock = [echoed(kind(int(rng.integers(500, 30_000)), rng), rng) for _ in range(2000 * bool(kind))]
    for _ in range(round(seconds * 20e6 / CHUNK)):
        samples, at = complex_noise(rng, (1, CHUNK)), 0
        while stock and at + (burst := stock[rng.integers(len(stock))]).shape[1] < CHUNK:
            gain = 10 ** rng.uniform(-0.25, 1.5) * np.exp(2j * np.pi * rng.random())
            samples[:, at : at + burst.shape[1]] += np.complex64(gain) * burst
            at += burst.shape[1] + int(rng.integers(200, 3000))
        yield samples


def invented(seconds):
    print_heading("air", "802.11b frames", "802.11b bursts with no header", "OFDM frames")
    kinds = {"noise": None, "Bluetooth": interference.bluetooth, "OFDM": interference.ofdm, "802.11b": barker}
    for name, kind in kinds.items():
        acquisition, counts = BlockAcquisition(1, 20e6), Counter()
        for samples in chunks_of(kind, seconds, np.random.default_rng(0)):
            found = acquisition.push(samples)
            while acquisition.has_work:
                found += acquisition.work(is_likeliest_first=False)
            for each in found:
                is_rows = isinstance(each, Rows)
                counts[is_rows or each.burst.ppdu.phy.is_ofdm] += len(each.table) if is_rows else 1
        print_row(name, f"{counts[False]:,}", f"{acquisition.statistics.dsss_bursts:,}", f"{counts[True]:,}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["needed", "invented"])
    parser.add_argument("--frames", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=600)
    arguments = parser.parse_args()
    needed(arguments.frames) if arguments.table == "needed" else invented(arguments.seconds)
