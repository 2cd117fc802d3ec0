"""The unit of work that goes to a worker: a run of one point's packets, scored one by one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrx.simulation.packets import Packet, draw_packet, header_of
from streamrx.simulation.receiving import Traffic, receive, traffic_of, true_channel
from streamrx.simulation.point import Point
from streamrx.stages.simd.kernel import Complexes

_LANES = 32
# Bounds a batch's memory to some tens of megabytes, however long its packets.
_MAX_SYMBOL_LANES = 8192


class Block(NamedTuple):
    point: Point
    packets: range
    lanes: int


class Score(NamedTuple):
    """How one packet fared. One that the front end missed has half its bits wrong."""

    bit_errors: int
    channel_error: float = 0.0
    """The mean of |estimate - H|^2 at the last demapper, over the mean power of a link."""
    missed: bool = False


class Scores(NamedTuple):
    packets: list[Score]
    traffic: Traffic | None
    """Measured only in a point's first block, since it is the same for every packet."""


def automatic_lanes(point: Point) -> int:
    return max(1, min(_LANES, _MAX_SYMBOL_LANES // header_of(point.scenario).symbols))


def run_block(block: Block) -> Scores:
    point, scores = block.point, []
    for start in range(0, len(block.packets), block.lanes):
        packets = [draw_packet(point.scenario, i) for i in block.packets[start : start + block.lanes]]
        scores += score_packets(point, packets)
    traffic = None
    if block.packets.start == 0 and not point.whole_packet:
        on_tones = replace(point.scenario, iq=False, cfo_hz=0, clock_ppm=0)
        traffic = traffic_of(point, draw_packet(on_tones, 0))
    return Scores(scores, traffic)


def score_packets(point: Point, packets: Sequence[Packet]) -> list[Score]:
    scenario = point.scenario
    scores = [Score(4 * scenario.length, missed=True)] * len(packets)
    places = [place for place, packet in enumerate(packets) if packet.observation]
    if found := [packets[place] for place in places]:
        reception = receive(point, found)
        channel_errors = [0.0] * len(found)
        if not scenario.iq:
            link_power = 10 ** (scenario.snr_db / 10) / scenario.streams
            squared = _squared_errors(reception.estimates, true_channel(found), len(found))
            channel_errors = [each / link_power for each in squared]
            if not np.isfinite(squared).all():
                raise ValueError("its channel estimate is not finite")
        for place, psdu, channel_error in zip(places, reception.psdus, channel_errors, strict=True):
            scores[place] = Score(_differing_bits(psdu, packets[place].psdu), channel_error)
    return scores


def _differing_bits(a: bytes, b: bytes) -> int:
    return 0 if a == b else (int.from_bytes(a) ^ int.from_bytes(b)).bit_count()


def _squared_errors(estimates: list[Complexes], channel: Complexes, lanes: int) -> list[float]:
    """The mean for each lane, summed in an order that does not depend on the other lanes."""
    total = np.zeros((*channel.shape[1:-1], 2 * channel.shape[-1]), np.float32)
    for symbol, estimate in enumerate(estimates):
        if symbol == 0 or len(channel) > 1 or estimate is not estimates[symbol - 1]:
            squared = np.square((estimate - channel[symbol % len(channel)]).view(np.float32))
        total += squared
    by_lane = np.stack(np.split(total, lanes, axis=-1)).reshape(lanes, -1).astype(np.float64)
    means: list[float] = (2 * by_lane.mean(axis=1) / len(estimates)).tolist()
    return means
