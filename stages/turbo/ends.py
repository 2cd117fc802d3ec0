"""The pipeline's two ends: the messages that put a batch in, and what comes out for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK, stage_names, turbo_actors
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.hardware import COLUMNS, ModelledRun
from streamrx.stages.turbo.links import (
    DECODER_TAPS,
    DEMAPPER_TAPS,
    FIRST_TAPS,
    SETTLEMENTS,
    Array,
    Decided,
    Llrs,
    Message,
    MessageError,
    Opening,
    Post,
    Settled,
    Tap,
    Timesheet,
    Training,
    check,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Wait, Work


class BatchFeed:
    """For the batch under this `number`. Those before `oldest` are finished or abandoned."""

    def __init__(self, design: Design, batch: Batch, number: int = 0, oldest: int = 0) -> None:
        self._batch, self._iterations = batch, design.iterations
        first, format = batch.lanes[0], batch.format
        opening = Opening(
            batch=number,
            oldest=oldest,
            format_name=format.name,
            format_key=format.key,
            antennas=len(first.observation.noise),
            frames=batch.frames or tuple(range(len(batch.lanes))),
            lengths=batch.lengths,
            symbol_counts=batch.symbol_counts,
            wants=batch.wants.names,
            estimate_ticks=batch.estimate_ticks,
            guard=first.ppdu.guard,
            symbol_ends=None if design.costs is None else first.symbol_ends,
        )
        self.plan = Plan(design, opening)
        self._clock = self.plan.clock_for(FRONT_END)

    def opening(self, *also: str) -> Work:
        """What starts the batch at every turbo actor, and at those in `also`."""
        batch, opening, clock = self._batch, self.plan.opening, self._clock
        sent = clock.run_on_air(PREAMBLE_TICK, clock.machine.training_end) if clock else 0
        posts: list[Post] = [
            ((*also, *turbo_actors(self._iterations)), opening),
            ((ESTIMATOR,), Training(opening.batch, *batch.preamble, batch.smoothing, sent)),
        ]
        return Work(opening, PREAMBLE_TICK, posts, self.plan.whole.lanes)

    def symbols(self) -> Iterator[Work]:
        """Each symbol is read only when it is asked for, so the observation may still be filling."""
        plan, first, clock = self.plan, stage_names(self._iterations)[:1], self._clock
        for symbol, (received, noise_scale) in enumerate(self._batch.symbols()):
            sent = clock.run_on_air(symbol, clock.machine.symbol_end(symbol)) if clock else 0
            posts: list[Post] = [(first, Llrs(plan.opening.batch, symbol, received, None, noise_scale, sent))]
            if symbol == plan.symbols - 1:
                posts += plan.timesheet_posts(clock)
            yield Work(plan.opening, symbol, posts, plan.sizes[symbol].lanes, symbol)


class Tapped(NamedTuple):
    """What every stage made of a batch."""

    received: Complexes
    """(symbols, antennas, cells)."""
    llr: Floats
    """(stages, symbols, streams, bits a point, cells): extrinsic."""
    channel: Complexes
    """(iterations, symbols, antennas, streams, cells): as each demapper used it."""
    noise: Floats
    """(iterations, symbols, antennas, cells): likewise, after the noise update."""


class Outcome:
    """Gathers what reaches the sink."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.psdus: tuple[bytes, ...] = ()
        self.tapped: Tapped | None = None
        self.last_estimate: tuple[Complexes, Floats] | None = None
        """If CSI is wanted: the channel (antennas, streams, cells), and the variance of its error."""
        self._settled = False
        self._clock = plan.clock_for(SINK)
        self._sheets: dict[str, Array] = {}
        self._missing_sheets = set(plan.schedule.actors) - {SINK} if self._clock else set()
        self._missing_taps: set[tuple[int, int]] = set()
        if plan.wants.details:
            stages, sizes = len(plan.schedule.stages), plan.whole
            self._missing_taps = set(np.ndindex(stages, plan.symbols))
            self.tapped = Tapped(
                np.empty(sizes.of("symbols rows cells"), np.complex64),
                np.empty((stages, *sizes.of("symbols streams bits cells")), np.float32),
                np.empty(sizes.of("iterations symbols rows channels cells"), np.complex64),
                np.empty(sizes.of("iterations symbols rows cells"), np.float32),
            )

    @property
    def complete(self) -> bool:
        return self._settled and bool(self.psdus) and not (self._missing_taps or self._missing_sheets)

    @property
    def modelled(self) -> ModelledRun | None:
        """Once it is complete."""
        if not self._clock:
            return None
        sheets = self._sheets | {SINK: self._clock.timesheet()}
        return ModelledRun(self._clock.machine, {actor: sheets[actor] for actor in self.plan.schedule.actors})

    def accept(self, message: Message) -> None:
        if type(message) is Settled:
            check(message, self.plan.layout(SETTLEMENTS))
            if self.plan.wants.csi:
                if message.channel is None or message.variance is None:
                    raise MessageError("it lacks the estimate that is wanted")
                self.last_estimate = message.channel, message.variance
            self._settled = True
        elif type(message) is Decided and tuple(map(len, message.psdus)) == self.plan.opening.lengths:
            if self._clock and not self.psdus:
                decided = self.plan.schedule.names[-1], self.plan.schedule.end - 1
                self._clock.receive(decided, message.sent_ps)
                self._clock.run(self.plan.schedule.end, [decided])
            self.psdus = message.psdus
        elif type(message) is Timesheet and message.actor in self._missing_sheets:
            shape = self._works_of(message.actor), len(COLUMNS)
            check(message, ((Timesheet._fields.index("rows"), np.dtype(np.int64), shape, False),))
            self._sheets[message.actor] = message.rows
            self._missing_sheets.remove(message.actor)
        elif type(message) is Tap and self.tapped and (message.stage, message.symbol) in self._missing_taps:
            self._keep(message, self.tapped)
        else:
            raise MessageError(f"the sink cannot use this {type(message).__name__} message")

    def wait(self) -> Wait:
        missing = {
            "the last decoder's decisions": not self.psdus,
            "the estimator's last update": not self._settled,
            "the stages' details": self._missing_taps,
            "the actors' modelled times": self._missing_sheets,
        }
        what = " and ".join(name for name, is_missing in missing.items() if is_missing)
        return Wait(self.plan.opening.batch, self.plan.schedule.end, False, what or "its turn")

    def _works_of(self, actor: str) -> int:
        if actor == ESTIMATOR:
            return 1 + len(self.plan.schedule.updates)
        return self.plan.symbols + (actor == FRONT_END)

    def _keep(self, tap: Tap, tapped: Tapped) -> None:
        demappers = self.plan.schedule.demappers
        link = DECODER_TAPS if tap.stage not in demappers else DEMAPPER_TAPS if tap.stage else FIRST_TAPS
        check(tap, self.plan.layout(link))
        tapped.llr[tap.stage, tap.symbol] = tap.llr
        if link is not DECODER_TAPS:
            place = demappers.index(tap.stage), tap.symbol
            tapped.channel[place], tapped.noise[place] = tap.channel, tap.noise
        if link is FIRST_TAPS:
            tapped.received[tap.symbol] = tap.received
        self._missing_taps.remove((tap.stage, tap.symbol))
