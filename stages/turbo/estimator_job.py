"""What a piece of work is for the estimator: an update, and an estimate for each demapper that is due one."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Floats, Indices
from streamrx.stages.burst import Midambles
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.estimators.compiled import CompiledEstimator, Rows, add_row, compiled_estimator
from streamrx.stages.fixed.formats import CHANNEL, NOISE, VARIANCE
from streamrx.stages.numbering import PREAMBLE_TICK, SINK
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.chain import setting_for
from streamrx.stages.turbo.job import (
    CompiledJob,
    Outbox,
    Post,
    post,
    received,
    room,
    round_to,
    symbol_of,
    tick_in_use,
)
from streamrx.stages.turbo.links import (
    ESTIMATES,
    MIDAMBLES,
    STREAMS,
    MessageError,
    Midamble,
    Notice,
    Settled,
    check,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.table import ACTOR, NONE

_ESTIMATES = STREAMS.index(ESTIMATES)
_TRAINING, _FIRST_FEEDING = range(2)
"""Its first inputs."""


class EstimatorJob(CompiledJob):
    """The estimator keeps all lanes to the batch's end, and is given zeros for the frames that have ended.

    Under STBC a tick becomes two for it, so that it still sees each stage move on by one symbol.
    """

    estimator: CompiledEstimator
    rows: Rows
    first_offset: int
    """The first feeding stage's tick, less its symbol."""
    last_channel: simd.OutComplexes3
    last_variance: simd.OutFloats3
    """If CSI is wanted: each frame's last estimate."""

    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts) -> None:
        super().__init__(actor, plan, outbox, numbers)
        self.first_offset = plan.schedule.updates.start
        self._midambles: list[Midamble] = []
        if plan.wants.csi:
            shape = plan.whole.of("antennas channels cells")
            self.last_channel, self.last_variance = np.empty(shape, np.complex64), np.empty(shape, np.float32)

    def accept(self, message: wire.Bytes | Notice) -> None:
        if type(message) is not Midamble:
            return super().accept(message)
        format, length = self.plan.format, self.plan.opening.lengths[0]
        if len(self._midambles) >= len(format.midambles_in(format.symbol_count(length))):
            raise MessageError("the batch has no further midamble")
        check(message, self.plan.layout(MIDAMBLES))
        return self._midambles.append(message)

    def last_posts(self) -> list[Post]:
        csi = (self.last_channel, self.last_variance) if self.plan.wants.csi else ()
        return [((SINK,), Settled(self.plan.batch, *csi)), *super().last_posts()]

    @simd.callback
    def begin(self, channel: simd.Complexes3, variance: simd.Floats3, noise: simd.Floats2) -> None:
        plan, preamble = self.plan, Estimate(channel.copy(), variance.copy(), noise.copy())
        setting = setting_for(plan.design, plan.format, plan.opening.symbol_counts, plan.opening.smoothing)
        parts = zip(*(each[1:] for each in self._midambles), strict=True)
        midambles = Midambles._make(map(np.array, parts)) if self._midambles else None
        self.estimator = compiled_estimator(
            plan.design.new_estimator(preamble, setting, midambles), preamble, setting
        )
        self.rows = Rows(len(plan.schedule.feeding), preamble, plan.tones)

    @simd.method
    def perform(self) -> None:
        plan, table, halves = self.plan, self.table, self.plan.rows // self.plan.antennas
        if self.work:
            for half in range(halves):
                _gather(self, half, halves)
                self.estimator.take(self.rows)
        else:
            message, at, _ = received(self, _TRAINING, PREAMBLE_TICK)
            self.begin(*_estimate_in(plan, message, at, plan.antennas))
        at, message, editions = plan.offsets[_ESTIMATES, plan.lanes[0]], 0, (0, 0)
        for output in range(len(table.outputs)):
            symbol = table.sent[self.work, output]
            if symbol == NONE:
                continue
            first, before = halves * symbol, editions
            editions = self.estimator.edition(first), self.estimator.edition(first + halves - 1)
            # Saturations are counted on each link, so that their number does not hang on the other lanes.
            if not message or editions != before or self.rounding:
                message = self.start_message(_ESTIMATES, symbol, at[wire.LONGEST])
                channel, variance, noise = _estimate_in(plan, message, at, plan.rows)
                for half in range(halves):
                    own = slice(half * plan.antennas, (half + 1) * plan.antennas)
                    self.estimator.write(first + half, channel[own], variance[own], noise[own])
                round_to(self, CHANNEL, channel)
                round_to(self, VARIANCE, variance)
                round_to(self, NOISE, noise)
            post(self, output, message)
        if len(self.last_channel):
            self.keep_csi()

    @simd.method
    def keep_csi(self) -> None:
        """Of the frames on which nothing more will be reported. Under STBC, for the pair's second symbol."""
        plan, symbol, is_last = self.plan, symbol_of(self), self.work == len(self.table.works) - 1
        ended = slice(0 if is_last else plan.lanes[symbol + 1] * plan.tones, plan.lanes[symbol] * plan.tones)
        if ended.start < ended.stop:
            at = plan.offsets[_ESTIMATES, plan.lanes[0]]
            channel, variance, noise = _estimate_in(plan, room(self, at[wire.LONGEST]), at, plan.antennas)
            symbols = len(plan.lanes) - 1 if is_last else symbol + 1
            self.estimator.write(symbols * plan.rows // plan.antennas - 1, channel, variance, noise)
            for antenna in range(plan.antennas):
                for stream in range(plan.channels):
                    simd.copy_into(self.last_channel[antenna, stream, ended], channel[antenna, stream, ended])
                    simd.copy_into(
                        self.last_variance[antenna, stream, ended], variance[antenna, stream, ended]
                    )


@simd.inlined
def _estimate_in(plan: Plan, message: int, at: Indices, rows: int) -> tuple[Complexes, Floats, Floats]:
    cells = plan.lanes[0] * plan.tones
    return (
        simd.array_at(message + at[0], (rows, plan.channels, cells), np.complex64),
        simd.array_at(message + at[1], (rows, plan.channels, cells), np.float32),
        simd.array_at(message + at[2], (rows, cells), np.float32),
    )


@simd.inlined
def _gather(job: EstimatorJob, half: int, halves: int) -> None:
    """Make this tick's reports the rows. Those with fewer lanes than the oldest must be copied."""
    plan, rows, antennas, streams = job.plan, job.rows, job.plan.antennas, job.plan.channels
    rows.count, rows.lanes = 0, plan.lanes[symbol_of(job)]
    rows.cells = (plan.lanes[0] if job.estimator.needs_all_cells else rows.lanes) * plan.tones
    for input in range(_FIRST_FEEDING, len(job.table.inputs)):
        tick = tick_in_use(job, input)
        if tick > PREAMBLE_TICK:
            (report, at, lanes), symbol = received(job, input, tick), job.table.carried[input, tick + 1]
            first, first_at, _ = received(job, _FIRST_FEEDING, job.first_offset + symbol)
            cells, stage = lanes * plan.tones, job.table.inputs[input, ACTOR] - 1
            tones = simd.array_at(first + first_at[2], (halves, antennas, cells), np.complex64)[half]
            mean = simd.array_at(report + at[0], (halves, streams, cells), np.complex64)[half]
            variance = simd.array_at(report + at[1], (halves, streams, cells), np.float32)[half]
            if cells == rows.cells:
                add_row(rows, stage, halves * symbol + half, tones, mean, variance)
            else:
                rows.add_copy(stage, halves * symbol + half, tones, mean, variance)
