"""What a piece of work is for a demapper and for a decoder."""

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes, Counts, Floats, Indices
from streamrx.stages.burst import COMMON_ERROR
from streamrx.stages.codes.base import (
    CompiledBlockDecoder,
    compiled_block_decoder,
    write_deinterleaved,
    write_interleaved,
)
from streamrx.stages.demappers.base import CompiledDemapper, compiled_demapper
from streamrx.stages.fixed.formats import COMMON, EDGE, LLR
from streamrx.stages.numbering import PREAMBLE_TICK, SINK
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.chain import SymbolSteps
from streamrx.stages.turbo.job import (
    CompiledJob,
    Outbox,
    Post,
    floats,
    post,
    received,
    room,
    round_to,
    symbol_of,
    tick_in_use,
)
from streamrx.stages.turbo.links import (
    CYCLES,
    DECODER_TAPS,
    EDGES,
    ESTIMATES,
    FIRST_REPORTS,
    FIRST_TAPS,
    LLRS,
    REPORTS,
    STREAMS,
    TONES,
    Decided,
    no_efforts,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.table import FIRST, LINK, NONE

_TONES, _LLRS, _EDGES, _ESTIMATES = map(STREAMS.index, (TONES, LLRS, EDGES, ESTIMATES))
_FIRST_REPORTS, _REPORTS, _FIRST_TAPS, _DECODER_TAPS = map(
    STREAMS.index, (FIRST_REPORTS, REPORTS, FIRST_TAPS, DECODER_TAPS)
)
_STAGE_BEFORE, _OTHER = range(2)
"""A stage's inputs."""


class _StageJob(CompiledJob):
    """What the two kinds share: symbols in order, from the stage before to the stage after."""

    llrs: int
    """The address of this work's message for the next stage, which the last decoder does not send."""
    steps: SymbolSteps

    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts) -> None:
        super().__init__(actor, plan, outbox, numbers)
        self.steps = plan.steps
        if self.rounding:
            from streamrx.stages.turbo.fixed_steps import FixedSteps

            self.steps = FixedSteps(plan.format, self.rounding)

    @simd.method
    def pass_on(
        self,
        tones: simd.Complexes2,
        common: simd.Complexes3,
        scale: simd.Floats2,
        prior: simd.Floats3,
        extrinsic: simd.OutFloats3,
        channel: simd.Complexes3,
        assumed: simd.Floats2,
    ) -> None:
        """To the next stage, the estimator and a tap. `extrinsic` is from `_start_llrs`."""
        plan, table, symbol = self.plan, self.table, symbol_of(self)
        lanes, points = plan.lanes[symbol], (plan.points, tones.shape[1])
        at = plan.offsets[_LLRS, lanes]
        simd.copy_into(simd.array_at(self.llrs + at[0], tones.shape, np.complex64), tones)
        simd.copy_into(simd.array_at(self.llrs + at[2], common.shape, np.complex64), common)
        simd.copy_into(simd.array_at(self.llrs + at[3], scale.shape, np.float32), scale)
        if plan.quantiser.bits:
            packed, flat = (
                simd.array_at(self.llrs + at[1], (at[2] - at[1],), np.uint8),
                simd.with_shape(extrinsic, (extrinsic.size,)),
            )
            simd.copy_into(packed, packed[:0])
            plan.quantiser.pack(flat, packed)
            plan.quantiser.unpack(packed, flat)
        for output in range(len(table.outputs)):
            link = table.outputs[output, LINK]
            if table.sent[self.work, output] == NONE or link == _EDGES:
                continue
            at = plan.offsets[link, lanes]
            message = self.llrs if link == _LLRS else self.start_message(link, symbol, at[wire.LONGEST])
            if link in (_FIRST_REPORTS, _REPORTS):
                copy = simd.array_at(
                    message + at[2], (len(tones) * (link == _FIRST_REPORTS), points[1]), np.complex64
                )
                simd.copy_into(copy, tones)
                mean, variance = (
                    simd.array_at(message + at[0], points, np.complex64),
                    simd.array_at(message + at[1], points, np.float32),
                )
                self.steps.report(
                    _sum(self, prior, extrinsic) if plan.a_posteriori else extrinsic,
                    scale,
                    copy,
                    mean,
                    variance,
                )
            elif link != _LLRS:
                simd.copy_into(simd.array_at(message + at[0], prior.shape, np.float32), extrinsic)
                if link != _DECODER_TAPS:
                    simd.copy_into(simd.array_at(message + at[1], channel.shape, np.complex64), channel)
                    simd.copy_into(simd.array_at(message + at[2], assumed.shape, np.float32), assumed)
                if link == _FIRST_TAPS:
                    simd.copy_into(simd.array_at(message + at[3], tones.shape, np.complex64), tones)
            post(self, output, message)


class DemapperJob(_StageJob):
    demapper: CompiledDemapper
    refines: bool
    """Whether a later demapper could use a better common error."""

    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts) -> None:
        super().__init__(actor, plan, outbox, numbers)
        mode = plan.format.for_demappers
        self.refines = actor != plan.schedule.names[-2]
        self.demapper = compiled_demapper(plan.design.demapper(mode), mode)

    @simd.method
    def perform(self) -> None:
        plan, (tones, common, scale, prior) = self.plan, _heard(self, 0)
        message, at, _ = received(self, _OTHER, tick_in_use(self, _OTHER))
        lanes = plan.lanes[symbol_of(self)]
        if lanes < plan.lanes[0]:
            message, at = _narrowed(self, message, at, lanes), plan.offsets[_ESTIMATES, lanes]
        links = plan.rows, plan.channels, tones.shape[1]
        channel, variance = (
            simd.array_at(message + at[0], links, np.complex64),
            simd.array_at(message + at[1], links, np.float32),
        )
        noise = simd.array_at(message + at[2], tones.shape, np.float32)
        extrinsic, assumed = _start_llrs(self, common, scale, prior), floats(self, tones.shape)
        if len(common):
            given, channel = channel, simd.array_at(room(self, 8 * channel.size), links, np.complex64)
            self.steps.turn(common, given, channel)
        self.steps.demap(self.demapper, tones, scale, channel, variance, noise, prior, extrinsic, assumed)
        round_to(self, LLR, extrinsic)
        if len(common) and self.refines:
            given, common = common, simd.array_at(room(self, 8 * common.size), common.shape, np.complex64)
            simd.copy_into(common, given)
            plan.steps.refine(common, tones, channel, assumed, _sum(self, prior, extrinsic))
            round_to(self, COMMON, common[COMMON_ERROR])
        self.pass_on(tones, common, scale, prior, extrinsic, channel, assumed)


class DecoderJob(_StageJob):
    """The last decoder keeps its priors until the batch's end, and so loses nothing at an edge."""

    decoder: CompiledBlockDecoder
    window: simd.OutFloats2
    """If it looks ahead, (lanes, symbols * width) in code order, from this symbol on."""
    kept: simd.OutFloats1
    starts: simd.Counts1
    """Where each lane's begin."""

    def __init__(self, actor: str, plan: Plan, outbox: Outbox, numbers: Counts) -> None:
        super().__init__(actor, plan, outbox, numbers)
        code, look_ahead = plan.format.code, plan.schedule.look_ahead
        self._chosen = code.decoder(plan.design.decoder(plan.format), plan.opening.lengths)
        self.decoder = compiled_block_decoder(self._chosen)
        if look_ahead:
            self.window = np.zeros((plan.whole.lanes, (look_ahead + 1) * code.width), np.float32)
        if actor == plan.schedule.names[-1]:
            self.starts = np.array((0, *plan.opening.symbol_counts), np.int64).cumsum() * code.width
            self.kept = np.empty(self.starts[-1], np.float32)

    def last_posts(self) -> list[Post]:
        if self.actor != self.plan.schedule.names[-1]:
            return super().last_posts()
        decided = Decided(self.plan.batch, self.decide())  # This may add to its efforts.
        return [*super().last_posts(), ((SINK,), decided)]

    def decide(self) -> tuple[bytes, ...]:
        frames = np.split(self.kept, self.starts[1:-1])
        return tuple(self._chosen.decide(priors, lane) for lane, priors in enumerate(frames))

    def efforts(self) -> Indices | None:
        if (counted := self._chosen.efforts) is None:
            return None
        efforts = no_efforts((self.plan.symbols, self.plan.whole.lanes))
        efforts[..., :CYCLES] = counted[: self.plan.symbols]
        return efforts

    @simd.method
    def perform(self) -> None:
        plan, (tones, common, scale, prior) = self.plan, _heard(self, 0)
        lanes, output = plan.lanes[symbol_of(self)], _output_on(self, _EDGES)
        at = plan.offsets[_EDGES, lanes]
        message = self.start_message(_EDGES, self.table.sent[self.work, max(output, 0)], at[wire.LONGEST])
        extrinsic = _start_llrs(self, common, scale, prior)
        new_edge = simd.array_at(message + at[0], (lanes, plan.edge), np.float32)
        self.decode(prior, extrinsic, new_edge)
        round_to(self, LLR, extrinsic)
        self.pass_on(tones, common, scale, prior, extrinsic, simd.array_at(0, (0, 0, 0), np.complex64), scale)
        if output != NONE:
            round_to(self, EDGE, simd.with_shape(new_edge, (new_edge.size,)))
            post(self, output, message)

    @simd.method
    def decode(self, prior: simd.Floats3, extrinsic: simd.OutFloats3, new_edge: simd.OutFloats2) -> None:
        plan, symbol, lanes, width = self.plan, symbol_of(self), len(new_edge), self.plan.width
        ordered, found = floats(self, (lanes, width)), floats(self, (lanes, width))
        if len(self.window):
            self.move_window(ordered)
            ordered = self.window[:lanes]
        else:
            write_deinterleaved(prior, plan.sources, plan.signs, ordered)
        for lane in range(lanes if len(self.kept) else 0):
            start = self.starts[lane] + symbol * width
            simd.copy_into(self.kept[start : start + width], ordered[lane])
        edge = simd.array_at(0, (0, plan.edge), np.float32)
        if len(self.table.inputs) > _OTHER and tick_in_use(self, _OTHER) > PREAMBLE_TICK:
            message, at, given = received(self, _OTHER, tick_in_use(self, _OTHER))
            edge = simd.array_at(message + at[0], (given, plan.edge), np.float32)
        self.decoder.write(symbol, ordered, edge, found, new_edge)
        write_interleaved(found, plan.sources, plan.signs, extrinsic)
        if plan.edge_states:  # With the best state at zero, only unlikely ones saturate.
            for metrics in simd.with_shape(new_edge, (new_edge.size // plan.edge_states, plan.edge_states)):
                metrics -= metrics.max()

    @simd.method
    def move_window(self, spare: simd.OutFloats2) -> None:
        plan, window, width, used = self.plan, self.window, self.plan.width, self.outbox.used
        for lane in range(len(spare)):
            simd.copy_into(window[lane], window[lane, width:])
        in_view = tick_in_use(self, _STAGE_BEFORE) + 1 - self.table.needs[self.work, _STAGE_BEFORE, FIRST]
        for ahead in range(window.shape[1] // width - 1 if self.work else 0, in_view):
            prior = _heard(self, ahead)[3]
            ordered = spare[: prior.shape[2] // plan.tones]
            write_deinterleaved(prior, plan.sources, plan.signs, ordered)
            for lane in range(len(ordered)):
                simd.copy_into(window[lane, ahead * width : (ahead + 1) * width], ordered[lane])
            self.outbox.used = used


@simd.subroutine
def _heard(job: _StageJob, ahead: int) -> tuple[Complexes, Complexes, Floats, Floats]:
    """Of the symbol so far ahead of this one: the tones, their two optional arrays, and the priors."""
    plan, tick = job.plan, job.table.needs[job.work, _STAGE_BEFORE, FIRST] + ahead
    message, at, lanes = received(job, _STAGE_BEFORE, tick)
    cells = lanes * plan.tones
    tones, shape = (
        simd.array_at(message + at[0], (plan.rows, cells), np.complex64),
        (plan.streams, plan.bits, cells),
    )
    common = simd.array_at(
        message + at[2], (2 * (wire.size_of(message) > at[2]), plan.rows, lanes), np.complex64
    )
    scale = simd.array_at(message + at[3], (plan.rows * (wire.size_of(message) > at[3]), cells), np.float32)
    prior = simd.array_at(message + at[1], shape, np.float32)
    if job.table.inputs[_STAGE_BEFORE, LINK] == _TONES:
        prior = simd.array_at(simd.address_of(plan.no_priors), shape, np.float32)
    elif plan.quantiser.bits:
        prior = floats(job, shape)
        packed = simd.array_at(message + at[1], (at[2] - at[1],), np.uint8)
        plan.quantiser.unpack(packed, simd.with_shape(prior, (prior.size,)))
    return tones, common, scale, prior


@simd.inlined
def _start_llrs(job: _StageJob, common: Complexes, scale: Floats, prior: Floats) -> Floats:
    """Where the extrinsic LLRs are to be written: if they go as they are, in their message."""
    at = job.plan.offsets[_LLRS, job.plan.lanes[symbol_of(job)]]
    job.llrs = job.start_message(_LLRS, symbol_of(job), at[2 + (len(common) > 0) + (len(scale) > 0)])
    in_message: Floats = simd.array_at(job.llrs + at[1], prior.shape, np.float32)
    return floats(job, prior.shape) if job.plan.quantiser.bits else in_message


@simd.inlined
def _output_on(job: _StageJob, link: int) -> int:
    """`NONE` if this work sends nothing there."""
    for output in range(len(job.table.outputs)):
        if job.table.outputs[output, LINK] == link and job.table.sent[job.work, output] != NONE:
            return output
    return NONE


@simd.inlined
def _sum(job: _StageJob, prior: Floats, extrinsic: Floats) -> Floats:
    total, flat = floats(job, prior.shape), (prior.size,)
    sums, first, second = (
        simd.with_shape(total, flat),
        simd.with_shape(prior, flat),
        simd.with_shape(extrinsic, flat),
    )
    for place in range(len(sums)):
        sums[place] = first[place] + second[place]
    return total


@simd.inlined
def _narrowed(job: _StageJob, estimate: int, at: Indices, lanes: int) -> int:
    """A copy of that message, without the lanes whose frames have ended."""
    plan, narrow = job.plan, job.plan.offsets[_ESTIMATES, lanes]
    copy, links = room(job, narrow[wire.LONGEST]), plan.rows * plan.channels
    for part, (lines, size) in enumerate(
        ((links, 2 * plan.tones), (links, plan.tones), (plan.rows, plan.tones))
    ):
        whole = simd.array_at(estimate + at[part], (lines, plan.lanes[0] * size), np.float32)
        kept = simd.array_at(copy + narrow[part], (lines, lanes * size), np.float32)
        for line in range(lines):
            simd.copy_into(kept[line], whole[line])
    return copy
