"""What a batch's opening means to each actor: the format, the schedule and the layout of every message."""

from functools import cached_property, lru_cache

import numpy as np

from streamrx.stages.limits import MAX_ANTENNAS, MAX_LANES
from streamrx.stages.measure import Wants
from streamrx.stages.numbering import SINK
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.registry import format_named
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.hardware import Machine, ModelledClock
from streamrx.stages.turbo.links import (
    OPENINGS,
    REAL,
    Layout,
    LinkSpec,
    MessageError,
    NumberFormat,
    Opening,
    Post,
    Sizes,
    Timesheet,
    check,
)
from streamrx.stages.turbo.schedule import Schedule

_LATEST_END = 1 << 32
"""In samples. Modelled times, in picoseconds, then stay far within 64 bits."""


class Plan:
    """Raises `MessageError` for an opening that makes no sense."""

    def __init__(self, design: Design, opening: Opening) -> None:
        self.design, self.opening, self.wants = design, opening, Wants.named(opening.wants)
        self.format = format = _checked_format(opening)
        self.sizes = _sizes_by_symbol(format, opening.antennas, opening.symbol_counts, design.iterations)
        """By symbol, for the lanes whose frames reach it."""
        self.whole = self.sizes[0]
        """For all lanes."""
        self.symbols = len(self.sizes)
        """Of the longest frame. Under STBC, pairs."""
        self.is_ragged = self.sizes[-1].lanes < self.whole.lanes
        look_ahead = format.code.look_ahead_in(self.symbols)
        self.schedule = Schedule(design.iterations, self.symbols, look_ahead, design.feeding, design.lag)
        self.lockstep = not design.free and opening.estimate_ticks is None
        self._llr = NumberFormat(np.uint8, bits) if (bits := design.quantiser.bits) else REAL
        self._layouts = _known_layouts(format, opening.antennas, self._llr)
        check(opening, OPENINGS.layout(self.whole, self._llr))
        if design.costs is not None:
            _check_times(opening, format)
        if self.is_ragged and (self.wants.details or not design.shares_lengths(format)):
            raise MessageError("frames of different lengths cannot share this batch")

    def sizes_of(self, symbol: int) -> Sizes:
        """For a symbol that a message names."""
        if not 0 <= symbol < self.symbols:
            raise MessageError(f"symbol {symbol} is not one of the batch's {self.symbols}")
        return self.sizes[symbol]

    def layout(self, link: LinkSpec, lanes: int = 0) -> Layout:
        """Of a message for the first so many `lanes`, or for all. It is not for the opening."""
        key = link, lanes or self.whole.lanes
        if (layout := self._layouts.get(key)) is None:
            layout = self._layouts[key] = link.layout(self._with(key[1]), self._llr)
        return layout

    @cached_property
    def machine(self) -> Machine | None:
        design, opening = self.design, self.opening
        if design.costs is None or opening.symbol_ends is None:
            return None
        air = opening.guard, opening.symbol_ends
        return Machine(design.costs, self.format, *air, self._with(1), self._llr, self.schedule, design.free)

    def clock_for(self, actor: str) -> ModelledClock | None:
        return ModelledClock(self.machine, actor) if self.machine else None

    def timesheet_posts(self, clock: ModelledClock | None) -> list[Post]:
        """What an actor adds to its last piece of work."""
        return [((SINK,), Timesheet(self.opening.batch, clock.actor, clock.timesheet()))] if clock else []

    def _with(self, lanes: int) -> Sizes:
        return self.whole._replace(lanes=lanes, cells=lanes * self.format.tones)


@lru_cache(maxsize=64)
def _known_layouts(
    format: FrameFormat, antennas: int, llr: NumberFormat
) -> dict[tuple[LinkSpec, int], Layout]:
    """By link and lanes. All the batches and actors of a process fill it, and share it."""
    return {}


@lru_cache(maxsize=16)  # Every actor of a process asks.
def _sizes_by_symbol(
    format: FrameFormat, antennas: int, counts: tuple[int, ...], iterations: int
) -> tuple[Sizes, ...]:
    code, at_once = format.code, format.symbols_at_once
    if list(counts) != sorted(counts, reverse=True):
        raise MessageError("a batch's longest frames must come first")
    # A decoder's look-ahead sets the ticks, and the ticks decide which estimate a demapper gets.
    if code.look_ahead_in(counts[0]) != code.look_ahead_in(counts[-1]):
        raise MessageError(f"frames of {counts[-1]} to {counts[0]} symbols cannot share a batch")
    by_symbol: list[Sizes] = []
    for lanes in range(len(counts), 0, -1):
        if ending := counts[lanes - 1] - len(by_symbol):
            sizes = Sizes(
                lanes=lanes,
                cells=lanes * format.tones,
                antennas=antennas,
                rows=at_once * antennas,
                channels=format.space_time_streams,
                points=at_once * format.space_time_streams,
                streams=at_once * format.streams,
                bits=format.bits_per_point,
                edge=code.edge_size,
                iterations=iterations,
                symbols=counts[0],
            )
            by_symbol += [sizes] * ending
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
    counts, announced = opening.symbol_counts, map(format.code.symbol_count, lengths)
    if len(counts) != len(lengths) or not all(0 < a <= b for a, b in zip(counts, announced, strict=True)):
        raise MessageError("a batch's symbols do not fit its frames' lengths")
    return format


def _check_times(opening: Opening, format: FrameFormat) -> None:
    if (ends := opening.symbol_ends) is None or not 0 <= opening.guard <= format.plan.fft_size:
        raise MessageError("a model of hardware must be told the guard interval, and where the symbols end")
    if not (0 < ends.min() <= ends.max() < _LATEST_END and (np.diff(ends) > 0).all()):
        raise MessageError("symbols must end one after another, and within seconds")
