"""Packets through a point's receiver: the actors' own stages, driven in memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrx.plugins.algorithms import simulated_design_of, traits_of
from streamrx.simulation.packets import Packet, draw_packet
from streamrx.simulation.point import Point
from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import Lane
from streamrx.stages.estimators.perfect import PerfectEstimator
from streamrx.stages.measure import Wants
from streamrx.stages.numbering import ESTIMATOR, demappers
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import Outcome
from streamrx.stages.turbo.hardware import ModelledRun, keeps_up
from streamrx.stages.turbo.in_memory import Watch, run_batch
from streamrx.stages.turbo.job import Post, Work
from streamrx.stages.turbo.links import ChannelState, Llrs
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver


class Received(NamedTuple):
    psdus: tuple[bytes, ...]
    estimates: list[Complexes]
    """By symbol, the channel (antennas, streams, cells) that the last demapper assumed."""
    llr: Floats | None
    """If tapped, every stage's extrinsic LLRs: (stages, symbols, streams, bits a point, cells)."""


class PacketCosts(NamedTuple):
    """What is the same for every packet of a point."""

    llr_bytes: int
    link_bytes: int
    """Of the arrays on the links out of demappers, decoders and the estimator."""
    latency_us: float | None
    keeps_up: bool | None
    """These two are those of the modelled hardware, if there is any."""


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


def batch_of(point: Point, packets: Sequence[Packet], tapped: bool = False) -> Batch:
    ppdu = point.scenario.ppdu
    lanes = [Lane(ppdu, packet.observation) for packet in packets if packet.observation]
    return Batch(lanes, Wants(details=tapped))


def receive(point: Point, packets: Sequence[Packet], tapped: bool = False) -> Received:
    """Decode packets side by side. Each must have an observation."""
    design, batch = design_for(point, packets), batch_of(point, packets, tapped)
    received = (_whole_packet if point.whole_packet else _pipelined)(design, batch)
    if not batch.format.stbc:
        return received
    psdus, pairs, llr = received
    estimates = [half for pair in pairs for half in np.split(pair, 2)]
    return Received(
        psdus, estimates, llr if llr is None else llr.reshape(len(llr), len(estimates), -1, *llr.shape[3:])
    )


def rescued_psdu(point: Point, packet: Packet, psdu: bytes) -> bytes | None:
    """None unless `psdu` fails its CRC and a rescue finds one that passes. `perfect` keeps its channel."""
    from streamrx.stages.rescue.attempt import rescue
    from streamrx.stages.salvage import known_crc_framing

    framing = known_crc_framing(packet.psdu)
    if not packet.observation or framing(psdu).is_whole:
        return None
    told = (
        design_for(point, [packet]).estimator if traits_of(point.receiver.estimator).knows_channel else None
    )
    found = rescue(Lane(point.scenario.ppdu, packet.observation), psdu, framing, told)
    return found.psdu if found else None


def modelled_run_of(point: Point) -> ModelledRun:
    """The times of any of its packets. It must have a model of hardware."""
    run = _first_packet(point).modelled
    assert run
    return run


def costs_of_packet(point: Point) -> PacketCosts:
    llr_bytes = link_bytes = 0

    def count(actor: str, work: Work, posts: list[Post], plan: Plan) -> None:
        nonlocal llr_bytes, link_bytes
        for actors, data in posts:
            if not isinstance(data, tuple):
                _, message = plan.read(data)
                link_bytes += len(actors) * sum(part.nbytes for part in message if part is not None)
                if type(message) is Llrs and message.llr is not None:
                    llr_bytes += message.llr.nbytes

    run = _first_packet(point, count).modelled
    return PacketCosts(
        llr_bytes, link_bytes, run.latency_us if run else None, keeps_up(run.machine) if run else None
    )


def _first_packet(point: Point, watch: Watch | None = None) -> Outcome:
    packet = draw_packet(replace(point.scenario, iq=False, cfo=0, clock_ppm=0), 0)
    return run_batch(design_for(point, [packet]), batch_of(point, [packet]), watch)


def _pipelined(design: Design, batch: Batch) -> Received:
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

    outcome = run_batch(design, batch, follow)
    return Received(outcome.psdus, used, outcome.tapped.llr if outcome.tapped else None)


def _whole_packet(design: Design, batch: Batch) -> Received:
    receiver = WholeFrameReceiver(design, batch)
    llrs: list[list[Floats]] = []
    for _ in range(design.iterations):
        receiver.iterate()
        if batch.wants.details:
            llrs += receiver.demapped, receiver.decoded
    used = [estimate.channel for estimate in receiver.estimates]
    return Received(receiver.psdus, used, np.array(llrs) if llrs else None)
