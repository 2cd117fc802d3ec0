"""The unit of work that goes to a worker: a run of one point's packets, scored one by one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamrx.errors import InputError, RunError, describe
from streamrx.plugins.loading import PluginError
from streamrx.simulation.packets import Packet, draw_packet
from streamrx.simulation.point import Point
from streamrx.simulation.receiving import (
    PacketCosts,
    costs_of_packet,
    goes_alone,
    needs_rescue,
    receive,
    rescued_psdu,
    true_channel,
)
from streamrx.stages.arrays import Complexes
from streamrx.stages.fixed.formats import Saturations

if TYPE_CHECKING:
    from streamrx.stages.chip.runs import ModelledRun

_LANES = 32
# Bounds a batch's memory to some tens of megabytes, however long its packets.
_MAX_SYMBOL_LANES = 8192


class Block(NamedTuple):
    point: Point
    packets: range
    lanes: int

    @property
    def label(self) -> str:
        return f"packets {self.packets[0]} to {self.packets[-1]}"

    def attempt(self) -> "Scores":
        with blamed_on_receiver(self.point, self.label):
            return _run_block(self)


class Timing(NamedTuple):
    """A packet's, on modelled hardware."""

    latency_us: float | None
    keeps_up: bool
    deadlock: str | None


class Score(NamedTuple):
    """How one packet fared. One that the front end missed has half its bits wrong."""

    bit_errors: int
    channel_error: float = 0.0
    """The mean of |estimate - H|^2 at the last demapper, over the mean power of a link."""
    missed: bool = False
    rescued: bool = False
    """Whether a rescue passed it as good. It has bit errors if that was false."""
    timing: Timing | None = None
    saturations: Saturations | None = None


class Scores(NamedTuple):
    packets: list[Score]
    costs: PacketCosts | None
    """Measured only in a point's first block, since they are the same for every packet."""


def automatic_lanes(point: Point) -> int:
    if not (ppdu := point.scenario.ppdu).users:
        return 1
    return max(1, min(_LANES, _MAX_SYMBOL_LANES // (ppdu.symbols * ppdu.users[0].format.breadth)))


@contextmanager
def blamed_on_receiver(point: Point, packets: str) -> Iterator[None]:
    """Put any fault of an algorithm, which may be a user's, in words that can cross to another process."""
    scenario, receiver = point.scenario, point.receiver
    where = f"MCS {scenario.mcs} at {scenario.snr:g} dB, in {packets}"
    try:
        yield
    except InputError:
        raise
    except PluginError as error:
        raise RunError(f"{error}, on {where}") from error.__cause__
    except Exception as error:
        algorithms = f"{receiver.estimator}, {receiver.demapper}, {receiver.decoder}"
        raise RunError(f"the receiver ({algorithms}) failed on {where}: {describe(error)}") from error


def _run_block(block: Block) -> Scores:
    point, scores = block.point, []
    lanes = 1 if goes_alone(point) else block.lanes
    for start in range(0, len(block.packets), lanes):
        packets = [draw_packet(point.scenario, i) for i in block.packets[start : start + lanes]]
        scores += score_packets(point, packets)
    is_first = block.packets.start == 0 and not point.whole_packet and point.scenario.is_ofdm
    return Scores(scores, costs_of_packet(point) if is_first else None)


def score_packets(point: Point, packets: Sequence[Packet]) -> list[Score]:
    """Those that count different users cannot share a batch."""
    scores: dict[int, Score] = {}
    for user in {packet.place for packet in packets}:
        numbers = [n for n, packet in enumerate(packets) if packet.place == user]
        scores.update(zip(numbers, _score_alike(point, [packets[n] for n in numbers]), strict=True))
    return [scores[n] for n in range(len(packets))]


def _score_alike(point: Point, packets: Sequence[Packet]) -> list[Score]:
    scenario = point.scenario
    missed = Score(4 * len(packets[0].psdu), missed=True)
    scores = [Score(_differing_bits(each.decoded, each.psdu)) if each.decoded else missed for each in packets]
    places = [place for place, packet in enumerate(packets) if packet.observation]
    if found := [packets[place] for place in places]:
        received = receive(point, found)
        channel_errors = [0.0] * len(found)
        if not scenario.iq:
            link_power = 10 ** (scenario.snr / 10) / scenario.format.space_time_streams
            squared = _squared_errors(received.estimates, true_channel(found), len(found))
            channel_errors = [each / link_power for each in squared]
            if not np.isfinite(squared).all():
                raise ValueError("its channel estimate is not finite")
        for lane, (place, psdu) in enumerate(zip(places, received.psdus, strict=True)):
            packet = packets[place]
            is_retried = point.receiver.rescue and needs_rescue(packet, psdu)
            better = rescued_psdu(point, packet, psdu) if is_retried else None
            scores[place] = Score(
                _differing_bits((better or psdu)[: len(packet.psdu)], packet.psdu),
                channel_errors[lane],
                rescued=better is not None,
                timing=_timing_of(received.modelled[lane], is_retried) if received.modelled else None,
                saturations=received.outcome.saturations_of(lane) if received.outcome else None,
            )
    return scores


def _timing_of(run: "ModelledRun", is_retried: bool) -> Timing:
    run = run.with_rescue() if is_retried else run
    return Timing(run.latency_us, run.keeps_up, run.workload.deadlock)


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
