"""Packets through a point's receiver: the actors' own stages, driven in memory."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import simulated_design_of, traits_of
from streamrx.plugins.programs import Program, Programs, fickleness_of
from streamrx.simulation.packets import Packet, packet_on_tones
from streamrx.simulation.point import Point
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import Lane
from streamrx.stages.estimators.perfect import PerfectEstimator
from streamrx.stages.measure import NOTHING_MORE, Wants
from streamrx.stages.numbering import ESTIMATOR, demappers
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.costs import LDPC_UNITS
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import Outcome
from streamrx.stages.turbo.in_memory import run_batch
from streamrx.stages.turbo.job import Post, Work
from streamrx.stages.turbo.links import CYCLES, LLRS, STREAMS, TONES, ChannelState
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver
from streamrx.stages.turbo.wire import head_of

if TYPE_CHECKING:
    from streamrx.stages.chip.runs import Chip, ModelledRun

_THREAD = threading.local()


class Received(NamedTuple):
    psdus: tuple[bytes, ...]
    estimates: list[Complexes]
    """By symbol, the channel (antennas, streams, cells) that the last demapper assumed."""
    llr: Floats | None
    """If tapped, every stage's extrinsic LLRs: (stages, symbols, streams, bits a point, cells)."""
    outcome: Outcome | None = None
    """The pipeline's."""
    modelled: "Sequence[ModelledRun]" = ()
    """By lane, under a model of hardware. Each packet finds the chip idle."""


class PacketCosts(NamedTuple):
    """What is the same for every packet of a point."""

    llr_bytes: int
    link_bytes: int
    """Of the arrays on the links out of demappers, decoders and the estimator."""


def design_for(point: Point, packets: Sequence[Packet] = ()) -> Design:
    """Load a point's algorithms. `perfect` is bound to the channel of these packets."""
    design = simulated_design_of(point.receiver, pipelined=not point.whole_packet)
    if packets and issubclass(design.estimator, PerfectEstimator):
        return replace(design, estimator=design.estimator.knowing(true_channel(packets)))
    return design


def true_channel(packets: Sequence[Packet]) -> Complexes:
    """(symbols or 1, antennas, streams, cells)."""
    channels = [packet.channel for packet in packets if packet.channel is not None]
    return np.ascontiguousarray(np.concatenate(channels, axis=-1))


def batch_of(point: Point, packets: Sequence[Packet], wants: Wants = NOTHING_MORE) -> Batch:
    ppdu = point.scenario.ppdu
    lanes = [Lane(ppdu, packet.observation, packet.place) for packet in packets if packet.observation]
    return Batch(lanes, wants)


def receive(point: Point, packets: Sequence[Packet], tapped: bool = False, vectors: bool = False) -> Received:
    """Decode packets side by side. Each must have an observation, and all the same `place`."""
    design, batch = (
        design_for(point, packets),
        batch_of(point, packets, Wants(details=tapped, vectors=vectors)),
    )
    received = _whole_packet(design, batch) if point.whole_packet else _pipelined(point, design, batch)
    if not batch.format.stbc:
        return received
    estimates, llr = [half for pair in received.estimates for half in np.split(pair, 2)], received.llr
    return received._replace(
        estimates=estimates,
        llr=llr if llr is None else llr.reshape(len(llr), len(estimates), -1, *llr.shape[3:]),
    )


def goes_alone(point: Point) -> bool:
    """Whether its packets cannot share a batch, since each may need estimates of its own."""
    receiver, model = point.receiver, point.receiver.model
    varies = (
        model and any(cost.unit in LDPC_UNITS for cost in model.costs) and point.scenario.coding == "ldpc"
    )
    return bool(receiver.external or (varies and receiver.timing == "free"))


def needs_rescue(packet: Packet, psdu: bytes) -> bool:
    """Whether it fails its CRC."""
    from streamrx.stages.salvage import known_crc_framing

    return not known_crc_framing(packet.psdu)(psdu).is_whole


def rescued_psdu(point: Point, packet: Packet, psdu: bytes) -> bytes | None:
    """None unless a rescue finds one that passes its CRC. `perfect` keeps its channel."""
    from streamrx.stages.rescue.attempt import rescue
    from streamrx.stages.salvage import known_crc_framing

    assert packet.observation
    framing = known_crc_framing(packet.psdu)
    told = (
        design_for(point, [packet]).estimator if traits_of(point.receiver.estimator).knows_channel else None
    )
    found = rescue(Lane(point.scenario.ppdu, packet.observation, packet.place), psdu, framing, told)
    return found.psdu if found else None


def slowest_run_of(point: Point) -> "ModelledRun":
    """A packet's times if it takes as long as its model of hardware allows, short of a rescue."""
    return _chip_of(point.receiver).slowest(batch_of(point, [_first_packet(point)]).lanes[0])


def modelled_run_of(point: Point) -> "ModelledRun":
    """The same, but a program takes the cycles that it says it took over the first packet."""
    if not point.receiver.external:
        return slowest_run_of(point)
    (lane,), (run,) = (
        batch_of(point, packets := [_first_packet(point)]).lanes,
        receive(point, packets).modelled,
    )
    efforts = run.machine.most_efforts(lane.user.length)
    efforts[..., CYCLES:] = run.workload.efforts[..., CYCLES:]
    return _chip_of(point.receiver).trial(lane, efforts)


def costs_of_packet(point: Point) -> PacketCosts:
    llr_bits = link_bits = 0

    def measure(actor: str, work: Work, posts: list[Post], plan: Plan) -> None:
        nonlocal llr_bits, link_bits
        for actors, data in posts:
            if not isinstance(data, tuple):
                link = STREAMS[head_of(data).link]
                link_bits += len(actors) * plan.bits_on(link)
                llr_bits += (plan.bits_on(LLRS) - plan.bits_on(TONES)) * (link is LLRS)

    packets = [_first_packet(point)]
    run_batch(design_for(point, packets), batch_of(point, packets), measure)
    return PacketCosts(-(-llr_bits // 8), -(-link_bits // 8))


def _first_packet(point: Point) -> Packet:
    return packet_on_tones(point.scenario)


@lru_cache(maxsize=16)
def _chip_of(receiver: Receiver) -> "Chip":
    from streamrx.stages.chip.runs import Chip

    return Chip(simulated_design_of(receiver, pipelined=True))


def _pipelined(point: Point, design: Design, batch: Batch) -> Received:
    programs = _programs().of(point.receiver.commands, point.receiver.external_patience)
    if not design.model:
        return _one_round(design, batch, programs)
    from streamrx.stages.chip.runs import FickleError, is_wrong_guess

    chip, rounds = _chip_of(point.receiver), count(1)
    ticks = chip.first_guess(batch.lanes[0])
    while True:
        received = _one_round(design, replace(batch, estimate_ticks=ticks), programs)
        assert received.outcome
        runs = [chip.trial(lane, received.outcome.efforts_of(n)) for n, lane in enumerate(batch.lanes)]
        try:
            if not is_wrong_guess(ticks, runs[0], next(rounds)):
                return received._replace(modelled=runs)
        except FickleError:
            raise fickleness_of(programs) from None
        ticks = runs[0].estimate_ticks


def _programs() -> Programs:
    """This thread's. A worker's run for as long as it does."""
    programs: Programs = vars(_THREAD).setdefault("programs", Programs())
    return programs


@contextmanager
def ending_programs() -> Iterator[None]:
    try:
        yield
    finally:
        _programs().close()


def _one_round(design: Design, batch: Batch, programs: Mapping[str, Program]) -> Received:
    last_demapper = demappers(design.iterations)[-1]
    published: dict[int, Complexes] = {}
    used: list[Complexes] = []

    def follow(actor: str, work: Work, posts: list[Post], plan: Plan) -> None:
        if actor == last_demapper:
            used.append(published[work.estimate])
        elif actor == ESTIMATOR:
            for actors, data in posts:
                if last_demapper in actors and not isinstance(data, tuple):
                    published[work.tick] = ChannelState._make(plan.read(data)[1]).channel

    outcome = run_batch(design, batch, follow, {actor: each.make_stage for actor, each in programs.items()})
    return Received(outcome.psdus, used, outcome.tapped.llr if outcome.tapped else None, outcome)


def _whole_packet(design: Design, batch: Batch) -> Received:
    receiver = WholeFrameReceiver(design, batch)
    llrs: list[list[Floats]] = []
    for _ in range(design.iterations):
        receiver.iterate()
        if batch.wants.details:
            llrs += receiver.demapped, receiver.decoded
    used = [estimate.channel for estimate in receiver.estimates]
    return Received(receiver.psdus, used, np.array(llrs) if llrs else None)
