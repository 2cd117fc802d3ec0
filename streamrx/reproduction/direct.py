"""Packets decoded in this process, for experiments that look inside the estimator."""

from collections.abc import Iterator
from dataclasses import replace

from streamrx.simulation.packets import Packet, draw_packet
from streamrx.simulation.point import Point
from streamrx.simulation.receiving import batch_of, design_for
from streamrx.stages.estimators.base import Estimator
from streamrx.stages.turbo.in_memory import run_batch


def batches(point: Point, packets: int, lanes: int = 32) -> Iterator[tuple[range, list[Packet]]]:
    for first in range(0, packets, lanes):
        indices = range(first, min(first + lanes, packets))
        yield indices, [draw_packet(point.scenario, index) for index in indices]


def failures_with(estimator: type[Estimator], point: Point, packets: list[Packet]) -> list[int]:
    """The lanes that the pipeline gets wrong with this estimator in place of the point's."""
    psdus = run_batch(replace(design_for(point), estimator=estimator), batch_of(point, packets)).psdus
    return [lane for lane, packet in enumerate(packets) if psdus[lane] != packet.psdu]
