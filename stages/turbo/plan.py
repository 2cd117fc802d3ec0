"""What a batch's opening means to each actor: the format, the schedule and the shape of every array."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.estimators.base import Estimate
from streamrx.stages.limits import MAX_ANTENNAS, MAX_LANES
from streamrx.stages.numbering import SINK
from streamrx.stages.phy.ppdu import FrameFormat
from streamrx.stages.phy.registry import format_named
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.hardware import Machine, ModelledClock
from streamrx.stages.turbo.messages import (
    ChannelState,
    MessageError,
    Opening,
    Post,
    Timesheet,
    Training,
    expect,
)
from streamrx.stages.turbo.schedule import Schedule


class Shapes(NamedTuple):
    """Of one symbol's arrays."""

    lanes: int
    cells: int
    antennas: tuple[int, int]
    streams: tuple[int, int]
    channel: tuple[int, int, int]
    llr: tuple[int, int, int]
    edge: tuple[int, int]


class Plan:
    def __init__(self, design: Design, opening: Opening) -> None:
        self.design = design
        self.opening = opening
        self.format = format = _checked_format(opening)
        self.shapes = _shapes_by_symbol(format, opening.antennas, opening.lengths)
        """By symbol, for the lanes whose frames reach it."""
        self.whole = self.shapes[0]
        """For all lanes."""
        self.symbols = len(self.shapes)
        """Of the longest frame. Under STBC, pairs."""
        self.is_ragged = self.shapes[-1].lanes < self.whole.lanes
        look_ahead = format.code.look_ahead_in(self.symbols)
        self.schedule = Schedule(design.iterations, self.symbols, look_ahead, design.feeding, design.lag)
        self.lockstep = not design.free and opening.estimate_ticks is None
        if opening.estimate_ticks is not None:
            expect(opening.estimate_ticks, np.int32, (design.iterations, self.symbols))
        if self.is_ragged and (opening.tapped or not design.shares_lengths(format)):
            raise MessageError("frames of different lengths cannot share this batch")

    @cached_property
    def machine(self) -> Machine | None:
        design, opening = self.design, self.opening
        if design.costs is None:
            return None
        return Machine(
            design.costs,
            self.format,
            opening.short_gi,
            opening.antennas,
            design.quantiser.bits,
            self.schedule,
            design.free,
        )

    def clock_for(self, actor: str) -> ModelledClock | None:
        return ModelledClock(self.machine, actor) if self.machine else None

    def timesheet_posts(self, clock: ModelledClock | None) -> list[Post]:
        """What an actor adds to its last piece of work."""
        return [((SINK,), Timesheet(self.opening.batch, clock.actor, clock.timesheet()))] if clock else []

    def shapes_of(self, symbol: int) -> Shapes:
        """For a symbol that a message names."""
        if not 0 <= symbol < self.symbols:
            raise MessageError(f"symbol {symbol} is not one of the batch's {self.symbols}")
        return self.shapes[symbol]

    def checked_estimate(self, message: Estimate | Training | ChannelState, cells: int) -> Estimate:
        """The training's is for one OFDM symbol, also under STBC."""
        rows, streams, _ = self.whole.channel
        rows = self.opening.antennas if type(message) is Training else rows
        return Estimate(
            expect(message.channel, np.complex64, (rows, streams, cells)),
            expect(message.variance, np.float32, (rows, streams, cells)),
            expect(message.noise, np.float32, (rows, cells)),
        )


@lru_cache(maxsize=16)  # Every actor of a process asks.
def _shapes_by_symbol(format: FrameFormat, antennas: int, lengths: tuple[int, ...]) -> tuple[Shapes, ...]:
    code, at_once, streams = format.code, format.symbols_at_once, format.space_time_streams
    counts = list(map(code.symbol_count, lengths))
    if counts != sorted(counts, reverse=True):
        raise MessageError("a batch's longest frames must come first")
    # A decoder's look-ahead sets the ticks, and the ticks decide which estimate a demapper gets.
    if code.look_ahead_in(counts[0]) != code.look_ahead_in(counts[-1]):
        raise MessageError(f"frames of {lengths[-1]} to {lengths[0]} bytes cannot share a batch")
    by_symbol: list[Shapes] = []
    for lanes in range(len(counts), 0, -1):
        cells, rows = lanes * format.tones, at_once * antennas
        shapes = Shapes(
            lanes,
            cells,
            antennas=(rows, cells),
            streams=(at_once * streams, cells),
            channel=(rows, streams, cells),
            llr=(at_once * format.streams, format.bits_per_point, cells),
            edge=(lanes, code.edge_size),
        )
        by_symbol += [shapes] * (counts[lanes - 1] - len(by_symbol))
    return tuple(by_symbol)


def _checked_format(opening: Opening) -> FrameFormat:
    try:
        format = format_named(opening.format_name, opening.format_key)
    except ValueError as error:
        raise MessageError(str(error)) from None
    lengths = opening.lengths
    if not 1 <= opening.antennas <= MAX_ANTENNAS:
        raise MessageError(f"a batch cannot have {opening.antennas} antennas")
    if not 1 <= len(lengths) == len(opening.frames) <= MAX_LANES:
        raise MessageError(f"a batch cannot have {len(opening.frames)} frames of {len(lengths)} lengths")
    if min(lengths) < 1 or max(lengths) > format.max_length:
        raise MessageError(f"a batch cannot have frames of {min(lengths)} to {max(lengths)} bytes")
    return format
