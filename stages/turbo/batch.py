"""Users as they go into the pipeline, side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrx.stages.arrays import Indices
from streamrx.stages.burst import Lane, Midambles, Observation, Symbol, side_by_side
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.measure import NOTHING_MORE, Wants
from streamrx.stages.phy.format import FrameFormat

_SYMBOLS_AT_ONCE = 16


@dataclass(frozen=True)
class Batch:
    """Users of one format. Where their symbol counts differ, the longest comes first."""

    lanes: Sequence[Lane]
    wants: Wants = NOTHING_MORE
    """Of every lane."""
    frames: tuple[int, ...] = ()
    """Each lane's index in the output, if this is part of a run."""
    estimate_ticks: Indices | None = None
    """As in `Opening`."""

    @property
    def format(self) -> FrameFormat:
        return self.lanes[0].user.format

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(lane.user.length for lane in self.lanes)

    @property
    def symbol_counts(self) -> tuple[int, ...]:
        return tuple(lane.symbols for lane in self.lanes)

    @property
    def smoothing(self) -> tuple[bool, ...]:
        return tuple(bool(lane.user.smoothing) for lane in self.lanes)

    @property
    def preamble(self) -> Estimate:
        observations = (lane.observation for lane in self.lanes)
        parts = zip(
            *((each.channel, each.channel_variance, each.noise) for each in observations), strict=True
        )
        return Estimate(*(np.ascontiguousarray(np.concatenate(lanes, axis=-1)) for lanes in parts))

    @property
    def midambles(self) -> Midambles | None:
        """Lanes that have any are of one length."""
        if not self.lanes[0].observation.midambles:
            return None
        parts = zip(*(lane.observation.midambles or () for lane in self.lanes), strict=True)
        return Midambles._make(np.concatenate(lanes, axis=-1) for lanes in parts)

    @cached_property
    def observation(self) -> Observation:
        """Lanes of one length side by side, as the stages take them: under STBC, in pairs."""
        lanes = self._observations
        return lanes[0] if len(lanes) == 1 else side_by_side(lanes)

    def symbols(self) -> Iterator[Symbol]:
        """Each symbol of the lanes that reach it. A lone lane's observation may still be filling."""
        lanes, first = self._observations, 0
        if len(lanes) == 1:
            yield from map(lanes[0].symbol, range(len(lanes[0].received)))
            return
        while lanes := [lane for lane in lanes if len(lane.received) > first]:
            stop = min(first + _SYMBOLS_AT_ONCE, len(lanes[-1].received))
            block = side_by_side([lane.part(slice(first, stop)) for lane in lanes])
            yield from map(block.symbol, range(stop - first))
            first = stop

    @property
    def _observations(self) -> list[Observation]:
        is_paired = self.format.stbc
        return [lane.observation.in_pairs() if is_paired else lane.observation for lane in self.lanes]
