"""The demappers' and decoders' part in a batch."""

from streamrx.stages.arrays import Floats
from streamrx.stages.burst import Symbol
from streamrx.stages.estimators.base import Estimate
from streamrx.stages.llr import checked_llrs
from streamrx.stages.numbering import (
    ESTIMATOR,
    PREAMBLE_TICK,
    SINK,
    STAGES_AN_ITERATION,
    next_decoder,
    next_stage,
)
from streamrx.stages.turbo.chain import (
    Decoding,
    demap,
    feedback_of,
    narrowed,
    no_priors,
    reported_llrs,
    widened,
)
from streamrx.stages.turbo.hardware import ModelledClock, Origin
from streamrx.stages.turbo.links import (
    EDGES,
    ESTIMATES,
    LLRS,
    TONES,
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
    check,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Job, Wait, Work


class _TurboJob(Job):
    """What the two kinds share: symbols in order, from the stage before to the stage after."""

    def __init__(self, stage: int, plan: Plan) -> None:
        self.stage, self.plan, self.schedule = stage, plan, plan.schedule
        self.name = plan.schedule.names[stage]
        self.symbol = 0
        self.needed = self.schedule.needed(stage, 0)
        self.arrived: dict[int, tuple[Symbol, Floats]] = {}
        """By symbol, what was heard and the priors."""
        self.clock = plan.clock_for(self.name)
        self.now = 0
        """When its last piece of work ended, in modelled time."""
        self._next = next_stage(self.name, plan.design.iterations)
        self._feeds = stage in self.schedule.feeding
        self._quantiser = plan.design.quantiser if plan.design.quantiser.bits else None

    def accept(self, message: Message) -> None:
        if type(message) is not Llrs:
            raise MessageError(f"{self.name} takes no {type(message).__name__} message")
        _, symbol, received, llr, scale, sent_ps = message
        sizes = self.plan.sizes_of(symbol)
        check(message, self.plan.layout(LLRS if self.stage else TONES, sizes.lanes))
        if llr is None or not self.stage:
            llr = no_priors(self.plan.format, sizes.lanes)
        elif self._quantiser:
            llr = self._quantiser.unpack(llr, (sizes.streams, sizes.bits, sizes.cells))
        self.arrived[symbol] = Symbol(received, scale), llr
        if self.clock:
            self.clock.receive(self.schedule.llrs_from(self.stage, symbol), sent_ps)

    def wait_for(self, what: str) -> Wait:
        """LLRs that are missing, or else `what`."""
        missing = [symbol for symbol in self.needed if symbol not in self.arrived]
        what = f"symbol {missing[0]}" if missing else what
        return Wait(self.plan.opening.batch, self.schedule.tick(self.stage, self.symbol), False, what)

    def finish_symbol(
        self,
        extrinsic: Floats,
        inputs: list[Origin],
        channel: Array | None = None,
        noise: Array | None = None,
        estimate: int | None = None,
    ) -> Work:
        """Pass this symbol's result on to the next stage, the estimator and a tap. It needed `inputs` too."""
        plan, batch, stage, symbol = self.plan, self.plan.opening.batch, self.stage, self.symbol
        heard, prior = self.arrived.pop(symbol)
        tick = self.schedule.tick(stage, symbol)
        if self.clock:
            inputs = [self.schedule.llrs_from(stage, self.needed[-1]), *inputs]
            self.clock.run(tick, inputs, estimate=PREAMBLE_TICK if estimate is None else estimate)
            self.now = self.clock.now
        wire: Array = extrinsic
        if self._quantiser:
            wire = self._quantiser.pack(extrinsic)
            extrinsic = self._quantiser.unpack(wire, extrinsic.shape)
        posts: list[Post] = []
        if self._next:
            posts.append((self._next, Llrs(batch, symbol, heard.received, wire, heard.noise_scale, self.now)))
        if self._feeds:
            llr = reported_llrs(plan.design, prior, extrinsic)
            received, mean, variance = feedback_of(plan.format, heard, llr)
            tones = received if stage == self.schedule.feeding[0] else None
            posts.append(((ESTIMATOR,), SoftSymbols(batch, stage, tick, mean, variance, tones, self.now)))
        if plan.wants.details:
            tones = None if stage else heard.received
            posts.append(((SINK,), Tap(batch, stage, symbol, extrinsic, channel, noise, tones)))
        self.symbol += 1
        self.needed = self.schedule.needed(stage, self.symbol)
        if not self.needed:
            self.done = True
            posts += plan.timesheet_posts(self.clock)
        return Work(plan.opening, tick, posts, plan.sizes[symbol].lanes, symbol, estimate)


class DemapperJob(_TurboJob):
    """Works on a symbol once it has the symbol's priors and the right channel estimate."""

    def __init__(self, stage: int, plan: Plan) -> None:
        super().__init__(stage, plan)
        self._demapper = plan.design.demapper(plan.format.for_demappers)
        self._estimates: dict[int, Estimate] = {}
        self._is_free = plan.design.free and plan.opening.estimate_ticks is None
        self._used = PREAMBLE_TICK

    def accept(self, message: Message) -> None:
        if type(message) is not ChannelState:
            super().accept(message)
        elif message.tick == PREAMBLE_TICK or message.tick in self.schedule.updates:
            check(message, self.plan.layout(ESTIMATES, self._lanes_in(message)))
            self._estimates[message.tick] = Estimate(message.channel, message.variance, message.noise)
            if self.clock:
                self.clock.receive((ESTIMATOR, message.tick), message.sent_ps)
        else:
            raise MessageError(f"the batch has no estimate at tick {message.tick}")

    def step(self) -> Work | None:
        if self.symbol not in self.arrived or not self._estimates:
            return None
        tick = self._estimate_tick()
        if tick not in self._estimates:
            return None
        if self.clock and self._is_free:
            if (on_time := self._newest_on_time(self.clock, tick)) is None:
                return None
            tick = on_time
        for older in [each for each in self._estimates if each < tick]:
            del self._estimates[older]
        estimate, (heard, prior) = self._estimates[tick], self.arrived[self.symbol]
        estimate = narrowed(estimate, prior.shape[2])
        extrinsic, noise = demap(self._demapper, self.plan.format, heard, estimate, prior)
        return self.finish_symbol(extrinsic, [(ESTIMATOR, tick)], estimate.channel, noise, tick)

    def wait(self) -> Wait:
        return self.wait_for(f"the estimate of tick {self._estimate_tick()}")

    def _lanes_in(self, state: ChannelState) -> int:
        """An estimate may lack the frames that have ended before the symbol that it is for."""
        plan = self.plan
        if not (plan.is_ragged and plan.lockstep and state.noise.ndim):
            return plan.whole.lanes
        symbol, _ = self.schedule.served(self.stage, state.tick)
        lanes = int(state.noise.shape[-1]) // plan.format.tones
        return min(max(lanes, plan.sizes[symbol].lanes), plan.whole.lanes)

    def _estimate_tick(self) -> int:
        """The one that it waits for."""
        if (ticks := self.plan.opening.estimate_ticks) is not None:
            return int(ticks[self.schedule.demappers.index(self.stage), self.symbol])
        if self._is_free and not self.clock:
            return max(self._estimates, default=PREAMBLE_TICK)
        return self.schedule.estimate_tick(self.stage, self.symbol)

    def _newest_on_time(self, clock: ModelledClock, allowed: int) -> int | None:
        """Of the estimates up to `allowed`, the last to arrive in modelled time before the work can start.

        The modelled demapper waits only for the preamble's. None if one that matters has not really come yet.
        """
        if self._used not in self._estimates:
            return None
        start = clock.earliest([self.schedule.llrs_from(self.stage, self.symbol), (ESTIMATOR, self._used)])
        for tick in range(max(self._used + 1, self.schedule.updates.start), allowed + 1):
            if tick not in self._estimates:
                return None
            if clock.arrival((ESTIMATOR, tick)) > start:
                break
            self._used = tick
        return self._used


class DecoderJob(_TurboJob):
    """Works on a symbol once it has the LLRs as far as it looks ahead, and the edge that it is due.

    The last decoder holds its hard decisions until the frame's end, and so loses nothing at an edge.
    """

    def __init__(self, stage: int, plan: Plan) -> None:
        super().__init__(stage, plan)
        code, decoders = plan.format.code, self.schedule.decoders
        self._is_last = stage == decoders[-1]
        self._decoding = Decoding(
            plan.design, plan.format, plan.opening.lengths, plan.opening.symbol_counts, self._is_last
        )
        self._edges: dict[int, Floats] = {}
        self._edged = range(plan.symbols - code.edge_lead if code.edge_size else 0)
        """The symbols for which one decoder hands the next an edge."""
        self._awaited = self._edged if stage != decoders[0] else range(0)
        self._next_decoder = next_decoder(self.name, plan.design.iterations)

    def accept(self, message: Message) -> None:
        if type(message) is Edge:
            plan, symbol = self.plan, message.symbol
            if symbol not in self._awaited:
                raise MessageError(f"{self.name} takes no edge for symbol {symbol}")
            # A frame that ends in this symbol has no edge.
            check(message, plan.layout(EDGES, plan.sizes_of(symbol + plan.format.code.edge_lead).lanes))
            self._edges[symbol] = widened(message.metrics, plan.sizes_of(symbol).lanes, axis=0)
            if self.clock:
                self.clock.receive(self._edge_from(message.symbol), message.sent_ps)
        else:
            super().accept(message)

    def step(self) -> Work | None:
        plan, symbol, arrived = self.plan, self.symbol, self.arrived
        takes_edge = symbol in self._awaited
        if symbol not in arrived or (takes_edge and symbol not in self._edges):
            return None
        priors = [arrived[each][1] for each in self.needed if each in arrived]
        if len(priors) < len(self.needed):
            return None
        edge = self._edges.pop(symbol) if takes_edge else None
        (extrinsic,), edge = self._decoding.decode(range(symbol, symbol + 1), priors, edge)
        work = self.finish_symbol(extrinsic, [self._edge_from(symbol)] if takes_edge and self.clock else [])
        edged = symbol - plan.format.code.edge_lead
        if self._next_decoder and edged in self._edged:
            metrics = checked_llrs(edge, (plan.sizes[symbol].lanes, plan.whole.edge))
            work.posts.append((self._next_decoder, Edge(plan.opening.batch, edged, metrics, self.now)))
        if self._is_last and self.done:
            work.posts.append(((SINK,), Decided(plan.opening.batch, self._decoding.psdus, self.now)))
        return work

    def wait(self) -> Wait:
        return self.wait_for(f"the edge of symbol {self.symbol}")

    def _edge_from(self, symbol: int) -> Origin:
        before = self.stage - STAGES_AN_ITERATION
        return self.schedule.names[before], self.schedule.tick(
            before, symbol + self.plan.format.code.edge_lead
        )
