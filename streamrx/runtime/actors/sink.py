"""The sink: it gathers each batch's results and measurements, hands them over, and returns the credit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.burst import Lane, Observation
from streamrx.stages.demappers.mmse import equalise
from streamrx.stages.fixed.formats import Saturations
from streamrx.stages.measure import Csi, Details
from streamrx.stages.numbering import FRONT_END
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.ends import Outcome, Tapped
from streamrx.stages.turbo.job import IDLE, Job, Post, Wait, Work
from streamrx.stages.turbo.links import Credit, Notice
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.wire import Bytes


class Decoded(NamedTuple):
    """What the pipeline made of one frame."""

    frame_index: int
    psdu: bytes
    details: Details | None
    csi: Csi | None
    saturations: Saturations | None
    vectors: Outcome | None
    efforts: Indices | None
    """For a model of hardware, as `Outcome.efforts_of`."""
    estimate_ticks: Indices | None
    """As in its `Opening`."""


OnDecoded = Callable[[Decoded], None]
"""A batch that was sent again may come out twice."""


class SinkJob(Job):
    def __init__(self, on_decoded: OnDecoded, plan: Plan) -> None:
        self._on_decoded, self.plan, self._outcome = on_decoded, plan, Outcome(plan)

    @property
    def is_done(self) -> bool:
        return self._outcome.complete

    def file(self, data: Bytes) -> bool:
        return False

    def step(self, start: int) -> int:
        return 0 if self.is_done else IDLE

    def accept(self, message: Bytes | Notice) -> None:
        self._outcome.accept(message)

    def latest_work(self) -> Work:
        return Work(self.plan.batch, self.plan.schedule.end, self.plan.whole.lanes)

    def last_posts(self) -> list[Post]:
        plan, tapped = self.plan, self._outcome.tapped
        for lane, (index, psdu) in enumerate(zip(plan.opening.frames, self._outcome.psdus, strict=True)):
            details = _tapped_details(plan, tapped, lane) if tapped and plan.wants.details else None
            csi = csi_of(plan.format, *last, lane) if (last := self._outcome.last_estimate) else None
            efforts = self._outcome.efforts_of(lane) if plan.design.model else None
            saturations = self._outcome.saturations_of(lane)
            vectors = self._outcome if plan.wants.vectors else None
            self._on_decoded(
                Decoded(index, psdu, details, csi, saturations, vectors, efforts, plan.opening.estimate_ticks)
            )
        return [((FRONT_END,), Credit(plan.batch))]

    def wait(self) -> Wait:
        return self._outcome.wait()


def _tapped_details(plan: Plan, tapped: Tapped, lane: int) -> Details:
    format = plan.format
    tones = slice(lane * format.tones, (lane + 1) * format.tones)
    received, llr, channel, noise = Tapped._make(np.ascontiguousarray(array[..., tones]) for array in tapped)
    demapped, decoded = llr[plan.schedule.demappers], llr[plan.schedule.decoders]
    priors = np.concatenate([np.zeros_like(decoded[:1]), decoded[:-1]])
    constellation = [
        [_points(format, *inputs) for inputs in zip(received, *iteration, strict=True)]
        for iteration in zip(channel, noise, priors, strict=True)
    ]
    symbols = plan.symbols * format.symbols_at_once

    def unpaired(array: NDArray[Any]) -> NDArray[Any]:
        return array.reshape(len(array), symbols, -1, *array.shape[3:])

    by_iteration = map(unpaired, (channel, demapped, decoded, np.array(constellation)))
    return Details(format.data_tones.copy(), unpaired(received[None])[0], *by_iteration)


def as_announced(details: Details, symbols: int) -> Details:
    """With so many symbols. Those that were not heard are zeros, under the last estimate of the channel."""
    if not (missing := symbols - len(details.received)):
        return details

    def padded(array: NDArray[Any], axis: int, mode: Any = "constant") -> NDArray[Any]:
        return np.pad(array, [(0, missing * (each == axis)) for each in range(array.ndim)], mode)

    return Details(
        details.tones,
        padded(details.received, 0),
        padded(details.channel, 1, "edge"),
        *(padded(each, 1) for each in (details.demapper_llr, details.decoder_llr, details.constellation)),
    )


def csi_of(format: FrameFormat, channel: Complexes, variance: Floats, lane: int = 0) -> Csi:
    """From an estimate (antennas, space-time streams, cells)."""
    tones = slice(lane * format.tones, (lane + 1) * format.tones)
    return Csi(format.data_tones.copy(), channel[..., tones].copy(), variance[..., tones].copy())


def details_bytes(lane: Lane, iterations: int) -> int:
    """The size of a frame's `Details`, beforehand."""
    format, seen = lane.user.format, lane.observation
    two_llrs_and_a_point = 8 * format.tones * format.streams * (format.bits_per_point + 1)
    return seen.received.nbytes + iterations * len(seen.received) * (
        seen.channel.nbytes + two_llrs_and_a_point
    )


def sounding_details(format: FrameFormat, seen: Observation) -> Details:
    """The channel stands as for one symbol of one iteration. The other arrays have no symbols."""
    llr = np.empty((1, 0, format.streams, format.bits_per_point, format.tones), np.float32)
    points = np.empty((1, 0, format.streams, format.tones), np.complex64)
    return Details(format.data_tones.copy(), seen.received, seen.channel[None, None], llr, llr, points)


def _points(
    format: FrameFormat, received: Complexes, channel: Complexes, noise: Floats, prior: Floats
) -> Complexes:
    if not (stbc := format.space_time_code):
        return equalise(received, channel, noise, prior)[0]
    received, channel, prior = stbc.stacked(received, channel, prior)
    return stbc.unstacked_points(equalise(received, channel, noise, prior)[0])
