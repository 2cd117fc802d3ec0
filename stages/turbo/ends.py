"""The front end's part in a batch: its messages, with their modelled times if there is a model.

What comes out of the pipeline for one batch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK, stage_names, turbo_actors
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.hardware import COLUMNS, ModelledRun
from streamrx.stages.turbo.messages import (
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
    expect,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Wait, Work


class BatchFeed:
    """For the batch under this `number`. Those before `oldest` are finished or abandoned."""

    def __init__(self, design: Design, batch: Batch, number: int = 0, oldest: int = 0) -> None:
        self._batch, self._iterations = batch, design.iterations
        opening = Opening(
            batch=number,
            oldest=oldest,
            format_name=batch.format.name,
            format_key=batch.format.key,
            antennas=len(batch.observations[0].noise),
            frames=batch.frames,
            lengths=batch.lengths,
            tapped=batch.tapped,
            estimate_ticks=batch.estimate_ticks,
            short_gi=bool(batch.headers[0].short_gi),
            wants_csi=batch.wants_csi,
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
            yield Work(plan.opening, symbol, posts, plan.shapes[symbol].lanes, symbol)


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
        if plan.opening.tapped:
            stages, demappers = len(plan.schedule.stages), len(plan.schedule.demappers)
            self._missing_taps = set(np.ndindex(stages, plan.symbols))
            self.tapped = Tapped(
                np.empty((plan.symbols, *plan.whole.antennas), np.complex64),
                np.empty((stages, plan.symbols, *plan.whole.llr), np.float32),
                np.empty((demappers, plan.symbols, *plan.whole.channel), np.complex64),
                np.empty((demappers, plan.symbols, *plan.whole.antennas), np.float32),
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
            if self.plan.opening.wants_csi:
                shape = self.plan.opening.antennas, *self.plan.whole.channel[1:]
                channel = expect(message.channel, np.complex64, shape)
                self.last_estimate = channel, expect(message.variance, np.float32, shape)
            self._settled = True
        elif type(message) is Decided and tuple(map(len, message.psdus)) == self.plan.opening.lengths:
            if self._clock and not self.psdus:
                decided = self.plan.schedule.names[-1], self.plan.schedule.end - 1
                self._clock.receive(decided, message.sent_ps)
                self._clock.run(self.plan.schedule.end, [decided])
            self.psdus = message.psdus
        elif type(message) is Timesheet and message.actor in self._missing_sheets:
            self._sheets[message.actor] = expect(
                message.rows, np.int64, (self._works_of(message.actor), len(COLUMNS))
            )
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
        plan, demappers = self.plan, self.plan.schedule.demappers
        tapped.llr[tap.stage, tap.symbol] = expect(tap.llr, np.float32, plan.whole.llr)
        if tap.stage in demappers:
            place = demappers.index(tap.stage), tap.symbol
            tapped.channel[place] = expect(tap.channel, np.complex64, plan.whole.channel)
            tapped.noise[place] = expect(tap.noise, np.float32, plan.whole.antennas)
        if tap.stage == demappers[0]:
            tapped.received[tap.symbol] = expect(tap.received, np.complex64, plan.whole.antennas)
        self._missing_taps.remove((tap.stage, tap.symbol))
