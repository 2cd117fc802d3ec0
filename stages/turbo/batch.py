"""Frames as they go into the pipeline."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrx.stages.burst import Heard, Observation, side_by_side
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.phy.ppdu import FrameFormat, Header
from streamrx.stages.turbo.messages import Array

_SYMBOLS_AT_ONCE = 16


@dataclass(frozen=True)
class Batch:
    """Frames of one format, one to a lane. Where their symbol counts differ, the longest comes first."""

    frames: tuple[int, ...]
    headers: tuple[Header, ...]
    observations: Sequence[Observation]
    tapped: bool = False
    estimate_ticks: Array | None = None
    wants_csi: bool = False

    @property
    def format(self) -> FrameFormat:
        return self.headers[0].format

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(header.length for header in self.headers)

    @property
    def smoothing(self) -> tuple[bool, ...]:
        return tuple(bool(header.smoothing) for header in self.headers)

    @property
    def preamble(self) -> Estimate:
        parts = zip(
            *((each.channel, each.channel_variance, each.noise) for each in self.observations), strict=True
        )
        return Estimate(*(np.ascontiguousarray(np.concatenate(lanes, axis=-1)) for lanes in parts))

    @cached_property
    def heard(self) -> Observation:
        """Frames of one length side by side, as the stages take them: under STBC, in pairs."""
        return side_by_side(self._lanes)

    def symbols(self) -> Iterator[Heard]:
        """Each symbol of the frames that reach it. A lone frame's observation may still be filling."""
        lanes, first = self._lanes, 0
        if len(lanes) == 1:
            yield from map(lanes[0].symbol, range(len(lanes[0].received)))
            return
        while lanes := [lane for lane in lanes if len(lane.received) > first]:
            stop = min(first + _SYMBOLS_AT_ONCE, len(lanes[-1].received))
            block = side_by_side([lane.part(slice(first, stop)) for lane in lanes])
            yield from map(block.symbol, range(stop - first))
            first = stop

    @property
    def _lanes(self) -> list[Observation]:
        return [each.in_pairs() if self.format.stbc else each for each in self.observations]
