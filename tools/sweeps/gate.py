"""What the gates of `--triage` cost, and what they save. For docs/results/triage.md.

    tools/python tools/sweeps/gate.py [ladder] [rescue] [--seeds 80]

A draw is one frame, channel and noise. It goes through the front end at SNRs that fall in steps of 1 dB, from
where one pass is enough to where nothing is won. So each MPDU that a receiver loses there, over the MPDUs in
all draws, is its share of a dB.
"""

import math
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))

from tables import print_heading, print_row, tables_and_seeds

from streamrx.config.link import Traffic
from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.burst import Lane
from streamrx.stages.channel.impairments import complex_noise, sample_noise_variance
from streamrx.stages.first_pass.acquisition import BlockAcquisition
from streamrx.stages.first_pass.found import Rows
from streamrx.stages.first_pass.gate import Result, least_margin
from streamrx.stages.first_pass.short_chain import iterate_briefly
from streamrx.stages.first_pass.tones import pass_once
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.limits import BLOCK_PASS_ANTENNAS
from streamrx.stages.rescue.attempt import rescue
from streamrx.stages.salvage import mac_framing, merged
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.in_memory import run_batch
from streamrx.traffic.generator import pieces_of

FIRST_SEED = 1000
RISE_DB, HIGHEST_DB = 3, 45
HOPELESS_STEPS, HOPELESS_STEPS_RESCUED = 2, 3
"""So many in a row with no MPDU from the pipeline end a draw."""
SHIFTS, RESCUE_SHIFTS = (0.0, 0.05, 0.1), (0.0, 0.03, 0.06)
"""Added to the gate's threshold."""
RESCUED_SHARE = 0.4
"""Of the seeds. A rescue takes long."""
PIPELINE = design_of(Receiver(estimator="joint"))

GRID = {
    f"{streams} x {streams}, {name}, {coding.upper()}, {size} B": {
        "mcs": 8 * (streams - 1) + mcs,
        "coding": coding,
        "bytes": size,
    }
    for streams in (1, 2, 3, 4)
    for mcs, name in ((1, "QPSK 1/2"), (7, "64-QAM 5/6"))
    for coding in ("bcc", "ldpc")
    for size in (40, 1000)
}
OTHERS = {
    "6 Mbit/s, 14 B": {"legacy_rate": 6, "bytes": 14},
    "24 Mbit/s, 14 B": {"legacy_rate": 24, "bytes": 14},
    "54 Mbit/s, 300 B, no fading": {"legacy_rate": 54, "bytes": 300, "channel": "awgn"},
    "MCS 4, 2 antennas, TGn E": {"mcs": 4, "rx": 2, "channel": "tgn-e"},
    "MCS 4, STBC": {"mcs": 4, "stbc": 1},
    "MCS 3, 16 MPDUs of 80 B": {"mcs": 3, "ampdu": 16, "bytes": 80},
    "MCS 5, 8 MPDUs of 200 B": {"mcs": 5, "ampdu": 8, "bytes": 200},
    "MCS 7, 4 MPDUs of 1500 B": {"mcs": 7, "ampdu": 4, "bytes": 1500},
    "MCS 5, 48 MPDUs of 100 B": {"mcs": 5, "ampdu": 48, "bytes": 100},
    "MCS 0, 300 B, TGn E": {"mcs": 0, "bytes": 300, "channel": "tgn-e"},
    "MCS 12, 8 MPDUs of 200 B": {"mcs": 12, "ampdu": 8, "bytes": 200},
    "MCS 12, 3 antennas, TGn B": {"mcs": 12, "rx": 3, "channel": "tgn-b"},
    "VHT40 MCS 8, LDPC": {"phy": "vht", "bandwidth": 40, "mcs": 8, "coding": "ldpc"},
    "MCS 3, 100 Hz Doppler": {"mcs": 3, "doppler_hz": 100},
    "MCS 4, 4 MPDUs, 50 Hz Doppler": {"mcs": 4, "ampdu": 4, "doppler_hz": 50},
    "MCS 4, LDPC, 2 MPDUs, 100 Hz Doppler": {"mcs": 4, "coding": "ldpc", "ampdu": 2, "doppler_hz": 100},
    "MCS 11, 200 Hz Doppler": {"mcs": 11, "doppler_hz": 200},
}
LINKS = GRID | OTHERS


class Failure(NamedTuple):
    """A frame that one pass did not get whole, and what each receiver made of it."""

    lane: Lane
    sent: bytes
    first: Result
    pipelined: bytes
    refused: bytes | None
    """The block pass's PSDU, if its own gate has ruled out all else."""

    def mpdus(self, *decisions, with_first=True):
        """The share of those sent that any of these, or the first pass, has right."""
        places = [slice(m.offset, m.offset + m.length) for m in self.lane.ppdu.read_psdu(self.sent)[1]]
        psdus = [self.lane.ppdu.read_psdu(each)[0] for each in (*[self.first.psdu] * with_first, *decisions)]
        return np.mean([any(psdu[place] == self.sent[place] for psdu in psdus) for place in places])


@dataclass
class Draw:
    traffic: Traffic
    snr_db: float
    misses: int = 0
    sent: bytes = field(init=False)

    def __post_init__(self):
        (gap, _), (samples, (frame,)) = pieces_of(self.traffic)
        self.sent, self._signal = frame.psdu, np.hstack([gap, samples])
        self._noise = complex_noise(np.random.default_rng([self.traffic.seed, 2]), self._signal.shape)

    def lane(self):
        """None if the front end misses the frame."""
        ppdu = self.traffic.ppdu
        acquisition = Acquisition(len(self._signal), ppdu.sample_rate, bandwidth_mhz=self.traffic.bandwidth)
        bursts = acquisition.push(self._samples())
        found = (
            lane for each in (*bursts, *acquisition.finish()) if each.ppdu == ppdu for lane in each.lanes
        )
        return next(found, None)

    def refused(self, with_rescue):
        """As in `Failure`."""
        if len(self._signal) > BLOCK_PASS_ANTENNAS or self.traffic.bandwidth != 20:
            return None
        acquisition = BlockAcquisition(len(self._signal), 20e6, rescue=with_rescue)
        found = acquisition.push(self._samples()) + acquisition.finish()
        while acquisition.has_work:
            found += acquisition.work(is_likeliest_first=False)
        for rows in (each for each in found if isinstance(each, Rows)):
            for frame in rows.table[~rows.table["is_sound"] & (rows.table["length"] == len(self.sent))]:
                return rows.findings.data[frame["psdu"] :][: frame["length"]]
        return None

    def _samples(self):
        variance = sample_noise_variance(self.snr_db, self.traffic.format.plan)
        return self._signal + self._noise * np.float32(variance**0.5)

    def is_easy(self):
        return bool(lane := self.lane()) and lane.ppdu.read_psdu(pass_once(lane).psdu)[2]


def failures_of(link, seeds, with_rescue=False):
    draws, steps = [], HOPELESS_STEPS_RESCUED if with_rescue else HOPELESS_STEPS
    for seed in seeds:
        traffic = Traffic(packets=1, snr=math.inf, cfo=30e3, seed=seed, **link)
        code = traffic.format.code
        usual_db = 4 * traffic.format.bits_per_point * float(code.rate) + 3
        draws.append(draw := Draw(traffic, usual_db + np.random.default_rng([seed, 3]).random()))
        while draw.snr_db < HIGHEST_DB and not draw.is_easy():
            draw.snr_db += RISE_DB
    while draws := [draw for draw in draws if draw.misses < steps]:
        failed = []
        for draw in draws:
            draw.snr_db, draw.misses = draw.snr_db - 1, draw.misses + 1
            if lane := draw.lane():
                if lane.ppdu.read_psdu((first := pass_once(lane)).psdu)[2]:
                    draw.misses = 0
                else:
                    failed.append((draw, lane, first))
        for (draw, lane, first), psdu in zip(failed, pipelined([lane for _, lane, _ in failed]), strict=True):
            yield (failure := Failure(lane, draw.sent, first, psdu, draw.refused(with_rescue)))
            if failure.mpdus(psdu):
                draw.misses = 0


def pipelined(lanes):
    return run_batch(PIPELINE, Batch(lanes)).psdus if lanes else ()


def short_chain(failure):
    steps = iterate_briefly(failure.lane, earlier=failure.first.psdu)
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


def headroom(failures, with_rescue=False):
    """Each one's margin over the gate's threshold."""
    return np.array([each.first.margin - least_margin(each.lane, with_rescue) for each in failures])


def ladder_row(link, seeds):
    failures = list(failures_of(link, seeds))
    room, outcomes = headroom(failures), list(map(short_chain, failures))
    first, full = np.array([(each.mpdus(), each.mpdus(each.pipelined)) for each in failures]).T
    short, both = np.array(
        [(f.mpdus(o.psdu), f.mpdus(o.psdu, f.pipelined)) for f, o in zip(failures, outcomes, strict=True)]
    ).T
    is_retried, is_promising = room >= 0, np.array([each.is_promising for each in outcomes])
    ladder = np.where(is_retried, np.where(is_promising, both, short), first)
    is_refused = np.array([each.refused is not None for each in failures])
    early = np.array([each.mpdus(each.refused, with_first=False) if each.refused else 0 for each in failures])
    ladder, is_retried = np.where(is_refused, early, ladder), is_retried & ~is_refused
    losses = [
        (full - first).sum(),
        (full - early)[is_refused].sum(),
        *((full - first)[room < shift].sum() for shift in SHIFTS),
        (full - short).sum(),
        (full - ladder).sum(),
    ]
    shares = is_retried.mean(), (is_retried & is_promising).mean()  # A link's frames are equally long.
    return [f"{loss / len(seeds):.2f}" for loss in losses] + [f"{100 * share:.0f} %" for share in shares]


def rescue_row(link, seeds):
    """Only the frames that the strictest gate would refuse need to be tried."""
    failures, losses = list(failures_of(link, seeds, with_rescue=True)), np.zeros(len(RESCUE_SHIFTS))
    rooms = headroom(failures, with_rescue=True)
    rooms[[each.refused is not None for each in failures]] = -math.inf
    for each, room in zip(failures, rooms, strict=True):
        if room < max(RESCUE_SHIFTS):
            psdu = merged(each.lane.ppdu, each.first.psdu, each.pipelined)
            rescued = rescue(each.lane, psdu, mac_framing(each.lane.ppdu))
            losses += np.less(room, RESCUE_SHIFTS) * (
                each.mpdus(rescued.psdu if rescued else psdu) - each.mpdus()
            )
    return [f"{loss / len(seeds):.2f}" for loss in losses] + [f"{100 * np.mean(rooms >= 0):.0f} %"]


def main():
    tables, count = tables_and_seeds(__doc__, ["ladder", "rescue"], seeds=80)
    seeds, gates = range(FIRST_SEED, FIRST_SEED + count), [f"gate {shift:+}" for shift in SHIFTS]
    if "ladder" in tables:
        print_heading(
            "link",
            "no retry",
            "early gate",
            *gates,
            "short chain alone",
            "ladder",
            "retried",
            "to the pipeline",
        )
        for name, link in LINKS.items():
            print_row(name, *ladder_row(link, seeds))
    if "rescue" in tables:
        print_heading("link", *(f"gate {shift:+}" for shift in RESCUE_SHIFTS), "retried")
        for name, link in LINKS.items():
            print_row(name, *rescue_row(link, seeds[: math.ceil(RESCUED_SHARE * count)]))


if __name__ == "__main__":
    main()
