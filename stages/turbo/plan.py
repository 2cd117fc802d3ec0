"""What a batch's opening means to each actor: the format, the tables and the layout of every message."""

from functools import lru_cache

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Counts
from streamrx.stages.fixed.formats import QFormat
from streamrx.stages.fixed.rounding import Rounding
from streamrx.stages.limits import MAX_ANTENNAS, MAX_LANES
from streamrx.stages.llr import Quantiser
from streamrx.stages.measure import Wants
from streamrx.stages.numbering import PREAMBLE_TICK
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.registry import format_named
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.chain import SymbolSteps, no_priors, steps_for
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.links import (
    EDGES,
    ESTIMATES,
    OPENINGS,
    REAL,
    STREAMS,
    Layout,
    LinkSpec,
    MessageError,
    NumberFormat,
    Opening,
    Sizes,
    Streamed,
    check,
)
from streamrx.stages.turbo.schedule import schedule_of
from streamrx.stages.turbo.table import Rules, Table, table_for

_SETTLED_BIT = QFormat(2, 0)


class Plan(simd.Struct):
    """Raises `MessageError` for an opening that makes no sense."""

    batch: int
    lanes: simd.Counts1
    """By symbol, and for one more: how many frames reach it. Under STBC, a symbol is a pair."""
    offsets: simd.Indices3
    """As `wire.offsets_of`."""
    tones: int
    antennas: int
    rows: int
    channels: int
    points: int
    streams: int
    bits: int
    edge: int
    """These are as in `Sizes`."""
    width: int
    sources: simd.Indices3
    signs: simd.Floats3
    """These three are the code's."""
    no_priors: simd.Floats3
    steps: SymbolSteps
    quantiser: Quantiser
    edge_states: int
    """As in `Code`, if edges are in fixed point."""
    a_posteriori: bool

    def __init__(self, design: Design, opening: Opening) -> None:
        self.design, self.opening, self.wants = design, opening, Wants.named(opening.wants)
        self.format = format = _checked_format(opening)
        code, counts, lanes = format.code, opening.symbol_counts, len(opening.frames)
        self.batch, self.lanes, self.symbols = opening.batch, _lanes_by_symbol(format, counts), counts[0]
        self.tones, self.antennas, self.channels = format.tones, opening.antennas, format.space_time_streams
        self.rows, self.points, self.streams = (
            format.symbols_at_once * each for each in (self.antennas, self.channels, format.streams)
        )
        self.bits, self.width, self.signs = format.bits_per_point, code.width, code.signs
        self.edge = code.edge_size_for(design.decoder(format))
        self.sources, self.no_priors, self.steps = code.sources, no_priors(format, lanes), steps_for(format)
        self.quantiser, self.a_posteriori = design.quantiser, design.estimator.a_posteriori
        self.formats = dict(design.formats) | ({"edge": _SETTLED_BIT} if self.edge != code.edge_size else {})
        self.edge_states = code.edge_states * ("edge" in self.formats)
        sizes = self.antennas, self.rows, self.channels, self.points, self.streams, self.bits, self.edge
        self.whole = Sizes(lanes, lanes * format.tones, *sizes, design.iterations, self.symbols)
        """For all lanes."""
        self._llr = NumberFormat(np.uint8, bits) if (bits := design.quantiser.bits) else REAL
        self.offsets = wire.offsets_of(Sizes(1, format.tones, *sizes, 0, 0), self._llr, lanes)
        look_ahead = code.look_ahead_in(self.symbols)
        feeding = design.feeding_in(format)
        self.schedule = schedule_of(design.iterations, self.symbols, look_ahead, feeding, design.lag)
        self.is_ragged, is_replayed = counts[-1] < counts[0], opening.estimate_ticks is not None
        self.rules = Rules(
            self.schedule,
            edge_lead=code.edge_lead if self.edge else None,
            is_tapped=self.wants.is_tapped,
            is_free=design.free and not is_replayed,
            is_replayed=is_replayed,
        )
        self._check()

    def table(self, actor: str) -> Table:
        return table_for(self.rules, actor, self.opening.estimate_ticks)

    def layout(self, link: LinkSpec) -> Layout:
        """Of a message for all lanes."""
        return link.layout(self.whole, self._llr)

    def read(self, data: wire.Bytes) -> tuple[wire.Head, Streamed]:
        """A streamed message of this batch, for Python."""
        head = wire.head_of(data)
        link = STREAMS[head.link]
        symbol = 0 if link is ESTIMATES else head.symbol + self.format.code.edge_lead * (link is EDGES)
        if not 0 <= symbol < self.symbols:
            raise MessageError(f"symbol {symbol} is not one of the batch's {self.symbols}")
        lanes = int(self.lanes[symbol])
        return head, wire.unpacked(
            data, head.link, self._with(lanes), self._llr, self.offsets[head.link, lanes]
        )

    def bits_on(self, link: LinkSpec) -> int:
        """That one frame puts into each of its messages."""
        return link.bits(self._with(1), self._llr, self.formats)

    def new_rounding(self) -> Rounding | None:
        return Rounding(self.formats, self.whole.lanes) if self.design.formats else None

    def _with(self, lanes: int) -> Sizes:
        return self.whole._replace(lanes=lanes, cells=lanes * self.format.tones)

    def _check(self) -> None:
        design, opening, ticks = self.design, self.opening, self.opening.estimate_ticks
        if ticks is not None:
            check(opening, self.layout(OPENINGS))
        if ticks is not None and not np.isin(ticks, [PREAMBLE_TICK, *self.schedule.updates]).all():
            raise MessageError("a demapper is to use an estimate that the batch does not have")
        if self.wants.vectors and self.whole.lanes > 1:
            raise MessageError("test vectors are of one frame at a time")
        if self.is_ragged and (self.wants.is_tapped or not design.shares_lengths(self.format)):
            raise MessageError("frames of different lengths cannot share this batch")


@lru_cache(maxsize=16)
def _lanes_by_symbol(format: FrameFormat, counts: tuple[int, ...]) -> Counts:
    if list(counts) != sorted(counts, reverse=True):
        raise MessageError("a batch's longest frames must come first")
    # A decoder's look-ahead sets the ticks, and the ticks decide which estimate a demapper gets.
    if format.code.look_ahead_in(counts[0]) != format.code.look_ahead_in(counts[-1]):
        raise MessageError(f"frames of {counts[-1]} to {counts[0]} symbols cannot share a batch")
    return np.asarray(len(counts) - np.bincount(counts).cumsum(), np.int64)


def _checked_format(opening: Opening) -> FrameFormat:
    try:
        format = format_named(opening.format_name, opening.format_key)
    except ValueError as error:
        raise MessageError(str(error)) from None
    lengths = opening.lengths
    if not 1 <= opening.antennas <= MAX_ANTENNAS:
        raise MessageError(f"a batch cannot have {opening.antennas} antennas")
    if not 1 <= len(lengths) == len(opening.frames) == len(opening.smoothing) <= MAX_LANES:
        raise MessageError(f"a batch cannot have {len(opening.frames)} frames of {len(lengths)} lengths")
    if min(lengths) < 1 or max(lengths) > format.max_length:
        raise MessageError(f"a batch cannot have frames of {min(lengths)} to {max(lengths)} bytes")
    counts, announced = opening.symbol_counts, map(format.code.symbol_count, lengths)
    if len(counts) != len(lengths) or not all(0 < a <= b for a, b in zip(counts, announced, strict=True)):
        raise MessageError("a batch's symbols do not fit its frames' lengths")
    return format
