"""The demappers' and decoders' part in a batch."""

import numpy as np

from streamrx.stages.decoders.trellis import STATES
from streamrx.stages.demappers.base import updated_noise
from streamrx.stages.dot11.coding import psdu_of
from streamrx.stages.dot11.modes import trellis_length
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.llr import deinterleave, interleave, soft_symbols
from streamrx.stages.pipeline.design import PREAMBLE_TICK, Plan
from streamrx.stages.pipeline.graph import ESTIMATOR, SINK, stage_name
from streamrx.stages.pipeline.messages import (
    Array,
    ChannelState,
    Decided,
    Edge,
    Llrs,
    Message,
    MessageError,
    Post,
    SoftSymbols,
    Tap,
    expect,
)
from streamrx.stages.pipeline.stage import Job, Work
from streamrx.stages.simd.kernel import Complexes, Floats


class _TurboJob(Job):
    """What the two kinds share: symbols in order, from the stage before to the stage after."""

    def __init__(self, stage: int, plan: Plan) -> None:
        self.stage, self.plan = stage, plan
        self.symbol = 0
        self.waiting: dict[int, tuple[Complexes, Floats]] = {}
        self.is_last = stage == plan.stages - 1
        self.feeds = stage in plan.feeding
        self._next = (stage_name(stage + 1),)

    def accept(self, message: Message) -> None:
        if type(message) is not Llrs:
            raise MessageError(f"{stage_name(self.stage)} takes no {type(message).__name__} message")
        plan, quantiser = self.plan, self.plan.quantiser
        plan.check_symbol(message.symbol)
        received = expect(message.received, np.complex64, plan.antenna_shape)
        if self.stage:
            llr = quantiser.unpack(expect(message.llr, quantiser.wire_type, quantiser.wire_shape))
        else:
            llr = np.zeros(plan.llr_shape, np.float32)
        self.waiting[message.symbol] = received, llr

    def pass_on(
        self,
        received: Complexes,
        prior: Floats,
        extrinsic: Floats,
        channel: Array | None = None,
        noise: Array | None = None,
    ) -> list[Post]:
        """The messages that carry this symbol's result to the next stage, the estimator and a tap."""
        plan, batch = self.plan, self.plan.opening.batch
        wire = plan.quantiser.pack(extrinsic)
        extrinsic = plan.quantiser.unpack(wire)
        posts: list[Post] = [] if self.is_last else [(self._next, Llrs(batch, self.symbol, received, wire))]
        if self.feeds:
            mean, variance = soft_symbols(
                prior + extrinsic if plan.design.estimator.a_posteriori else extrinsic
            )
            tones = received if self.stage == plan.feeding[0] else None
            posts.append(((ESTIMATOR,), SoftSymbols(batch, self.stage, self.symbol, mean, variance, tones)))
        if plan.opening.tapped:
            posts.append(((SINK,), Tap(batch, self.stage, self.symbol, extrinsic, channel, noise)))
        return posts

    def finish_symbol(self, posts: list[Post], estimate: int | None = None) -> Work:
        symbol = self.symbol
        self.symbol += 1
        self.done = self.symbol == self.plan.symbols
        return Work(self.plan.opening, symbol + self.stage, posts, symbol, estimate)


class DemapperJob(_TurboJob):
    """Works on a symbol once it has the symbol's priors and the right channel estimate."""

    def __init__(self, stage: int, plan: Plan) -> None:
        super().__init__(stage, plan)
        self._demapper = plan.design.demapper(plan.mode)
        self._estimates: dict[int, Estimate] = {}

    def accept(self, message: Message) -> None:
        if type(message) is not ChannelState:
            super().accept(message)
        elif message.tick == PREAMBLE_TICK or message.tick in self.plan.updates:
            self._estimates[message.tick] = self.plan.checked_estimate(message)
        else:
            raise MessageError(f"the batch has no estimate at tick {message.tick}")

    def step(self) -> Work | None:
        if self.symbol not in self.waiting or not self._estimates:
            return None
        tick = self._estimate_tick()
        if tick not in self._estimates:
            return None
        for older in [each for each in self._estimates if each < tick]:
            del self._estimates[older]
        channel, variance, noise = self._estimates[tick]
        received, prior = self.waiting.pop(self.symbol)
        noise = updated_noise(noise, variance, prior)
        extrinsic = _as_result(self._demapper.demap(received, channel, noise, prior), prior.shape)
        return self.finish_symbol(self.pass_on(received, prior, extrinsic, channel, noise), tick)

    def _estimate_tick(self) -> int:
        if self.plan.lockstep:
            return self.plan.estimate_tick(self.symbol + self.stage)
        replay = self.plan.opening.replay
        return max(self._estimates) if replay is None else int(replay[self.stage // 2, self.symbol])


class DecoderJob(_TurboJob):
    """Works on a symbol once it has the symbol's LLRs and the backward metrics at its end.

    The decoder before finished the following symbol one tick ago, so waiting for those costs no tick.
    The last decoder holds its hard decisions until the frame's tail, and so loses nothing at an edge.
    """

    def __init__(self, stage: int, plan: Plan) -> None:
        super().__init__(stage, plan)
        self._decoder = plan.design.decoder(plan.lanes)
        self._blind = np.zeros((plan.lanes, STATES), np.float32)
        self._edges: dict[int, Floats] = {}
        self._tail_ends = np.array([trellis_length(length) for length in plan.opening.lengths], np.int32)
        self._held: list[Floats] = []

    def accept(self, message: Message) -> None:
        if type(message) is Edge:
            self.plan.check_symbol(message.symbol)
            self._edges[message.symbol] = expect(message.metrics, np.float32, self._blind.shape)
        else:
            super().accept(message)

    def step(self) -> Work | None:
        plan, symbol = self.plan, self.symbol
        if symbol not in self.waiting:
            return None
        is_final = symbol == plan.symbols - 1
        backward = self._blind if self.stage == 1 or is_final else self._edges.pop(symbol, None)
        if backward is None:
            return None
        received, prior = self.waiting.pop(symbol)
        ordered = deinterleave(prior, plan.mode)
        extrinsic, edge = self._decoder.decode(
            ordered, backward, self._tail_ends - symbol * plan.mode.data_bits
        )
        posts = self.pass_on(received, prior, interleave(_as_result(extrinsic, ordered.shape), plan.mode))
        if self.is_last:
            self._held.append(ordered)
            if is_final:
                posts.append(((SINK,), Decided(plan.opening.batch, self._decide())))
        elif symbol:
            metrics = _as_result(edge, self._blind.shape)
            posts.append(((stage_name(self.stage + 2),), Edge(plan.opening.batch, symbol - 1, metrics)))
        return self.finish_symbol(posts)

    def _decide(self) -> tuple[bytes, ...]:
        psdus = []
        for lane, length in enumerate(self.plan.opening.lengths):
            llr = np.concatenate([symbol[lane] for symbol in self._held])[: trellis_length(length)]
            psdus.append(psdu_of(np.asarray(self._decoder.decide(llr), np.uint8), length))
        return tuple(psdus)


def _as_result(array: Array, shape: tuple[int, ...]) -> Floats:
    """A user's algorithm may return any real type, but a wrong shape must not reach a kernel."""
    result = np.ascontiguousarray(array, np.float32)
    if result.shape != shape:
        raise TypeError(f"it returned an array of shape {result.shape} where {shape} is due")
    return result
