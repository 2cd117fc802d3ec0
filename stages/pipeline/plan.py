"""What a batch's opening means to each actor: the format, the schedule and the shape of every array."""

from functools import cached_property

import numpy as np

from streamrx.stages.estimators.base import Estimate
from streamrx.stages.formats.base import FrameFormat
from streamrx.stages.formats.registry import format_named
from streamrx.stages.hardware.clock import ModelledClock
from streamrx.stages.hardware.machine import Machine
from streamrx.stages.limits import MAX_ANTENNAS, MAX_LANES
from streamrx.stages.pipeline.design import Design
from streamrx.stages.pipeline.messages import (
    ChannelState,
    MessageError,
    Opening,
    Post,
    Timesheet,
    Training,
    expect,
)
from streamrx.stages.schedule import SINK, Schedule


class Plan:
    def __init__(self, design: Design, opening: Opening) -> None:
        self.design = design
        self.opening = opening
        self.format = format = _checked_format(opening)
        self.lanes = len(opening.lengths)
        self.symbols = format.code.symbol_count(opening.lengths[0])
        """Under STBC, pairs."""
        look_ahead = format.code.look_ahead_in(self.symbols)
        self.schedule = Schedule(design.iterations, self.symbols, look_ahead, design.feeding, design.lag)
        self.lockstep = not design.free and opening.estimate_ticks is None
        cells, at_once = self.lanes * format.tones, format.symbols_at_once
        self.antenna_shape = (at_once * opening.antennas, cells)
        self.stream_shape = (at_once * format.space_time_streams, cells)
        self.channel_shape = (at_once * opening.antennas, format.space_time_streams, cells)
        self.llr_shape = (at_once * format.streams, format.bits_per_point, cells)
        self.edge_shape = (self.lanes, format.code.edge_size)
        if opening.estimate_ticks is not None:
            expect(opening.estimate_ticks, np.int32, (design.iterations, self.symbols))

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

    def check_symbol(self, symbol: int) -> None:
        if not 0 <= symbol < self.symbols:
            raise MessageError(f"symbol {symbol} is not one of the batch's {self.symbols}")

    def checked_estimate(self, message: Estimate | Training | ChannelState) -> Estimate:
        """The training's is for one OFDM symbol, also under STBC."""
        rows, streams, cells = self.channel_shape
        rows = self.opening.antennas if type(message) is Training else rows
        return Estimate(
            expect(message.channel, np.complex64, (rows, streams, cells)),
            expect(message.variance, np.float32, (rows, streams, cells)),
            expect(message.noise, np.float32, (rows, cells)),
        )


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
    shortest, longest = min(lengths), max(lengths)
    is_in_range = shortest >= 1 and longest <= format.max_length
    if not is_in_range or format.symbol_count(shortest) != format.symbol_count(longest):
        raise MessageError(f"frames of {shortest} to {longest} bytes cannot share a batch")
    return format
