"""The pipeline's two ends: the messages that put a batch in, and what comes out for it."""

from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats, Indices
from streamrx.stages.fixed.formats import FIELDS, VARIANCE, Saturations
from streamrx.stages.fixed.rounding import saturations_in
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK, stage_names, turbo_actors
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.job import Post, Wait, Work
from streamrx.stages.turbo.links import (
    DECODER_TAPS,
    DEMAPPER_TAPS,
    FIRST_TAPS,
    SETTLEMENTS,
    STREAMS,
    TONES,
    TRAINING,
    Array,
    Decided,
    Exchange,
    LinkSpec,
    Llrs,
    MessageError,
    Midamble,
    Notice,
    Opening,
    Record,
    Settled,
    Tap,
    Training,
    check,
    no_efforts,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.table import works_of
from streamrx.stages.turbo.wire import Bytes, Head, packed

_TRAINING, _TONES = STREAMS.index(TRAINING), STREAMS.index(TONES)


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
            smoothing=batch.smoothing,
            wants=batch.wants.names,
            estimate_ticks=batch.estimate_ticks,
        )
        self.plan = Plan(design, opening)
        self._symbols, self._lanes = enumerate(batch.symbols()), self.plan.lanes.tolist()
        self._rounding = self.plan.new_rounding()

    def opening(self, start: int = 0, *also: str) -> tuple[Work, list[Post]]:
        """What starts the batch at every turbo actor, and at those in `also`. The work began at `start`."""
        number = self.plan.batch
        head = Head(number, _TRAINING, 0, start, PREAMBLE_TICK, 0)
        training = Training(*self._batch.preamble)
        if self._rounding:
            training = self._rounded(TRAINING, training)
            least = self._rounding.step_of(VARIANCE)  # Estimators divide by it.
            training.variance.clip(least, out=training.variance)
        posts: list[Post] = [
            ((*also, *turbo_actors(self._iterations)), self.plan.opening),
            *(
                ((ESTIMATOR,), Midamble(number, *each))
                for each in zip(*self._batch.midambles or (), strict=True)
            ),
            ((ESTIMATOR,), packed(head, training)),
        ]
        return Work(number, PREAMBLE_TICK, self._lanes[0]), posts

    def next_symbol(self, start: int = 0) -> tuple[Work, list[Post]]:
        """Each symbol is read only when it is asked for, so the observation may still be filling."""
        number, (symbol, heard) = self.plan.batch, next(self._symbols)
        head = Head(number, _TONES, 0, start, symbol, symbol)
        received, scale, common = heard
        if common is None and scale is not None:
            common = np.zeros((2, len(received), self._lanes[symbol]), np.complex64)
        tones = self._rounded(TONES, Llrs(received, None, common, scale))
        posts: list[Post] = [(stage_names(self._iterations)[:1], packed(head, tones))]
        if self.plan.design.keeps_records and symbol == self.plan.symbols - 1:
            posts.append(
                ((SINK,), Record(number, FRONT_END, None, self._rounding.counts if self._rounding else None))
            )
        return Work(number, symbol, self._lanes[symbol], symbol), posts

    def _rounded(self, link: LinkSpec, message: Any) -> Any:
        if not self._rounding:
            return message
        given = {name: port for name, port in link.ports.items() if getattr(message, name) is not None}
        return message._replace(
            **{
                name: self._rounding.rounded(FIELDS.index(port.field), getattr(message, name))
                for name, port in given.items()
            }
        )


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
        self._efforts: dict[str, Array] = {}
        self._saturations = np.zeros((len(FIELDS), plan.whole.lanes, 2), np.int64)
        self._missing_records = set(plan.schedule.actors[:-1] if plan.design.keeps_records else ())
        self._missing_taps: set[tuple[int, int]] = set()
        self.exchanges: dict[tuple[str, int], Exchange] = {}
        """If test vectors are wanted, by actor and piece of work."""
        watched = turbo_actors(plan.design.iterations) if plan.wants.vectors else ()
        self._missing_exchanges = {
            (actor, n) for actor in watched for n in range(len(works_of(plan.schedule, actor)))
        }
        if plan.wants.is_tapped:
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
        is_missing = self._missing_taps or self._missing_records or self._missing_exchanges
        return self._settled and bool(self.psdus) and not is_missing

    def efforts_of(self, lane: int) -> Indices:
        """Once it is complete: every actor's, as in `Record`, (actors, the most works, 4)."""
        schedule = self.plan.schedule
        efforts = no_efforts((len(schedule.actors), 1 + max(schedule.symbols, len(schedule.updates))))
        for actor, own in self._efforts.items():
            efforts[schedule.actors.index(actor), : len(own)] = own[:, lane]
        return efforts

    def saturations_of(self, lane: int) -> Saturations | None:
        """Once it is complete, in fixed point."""
        return saturations_in(self._saturations[:, lane]) if self.plan.design.formats else None

    def accept(self, message: Bytes | Notice) -> None:
        if not isinstance(message, tuple):
            self._keep_tap(message)
        elif type(message) is Settled:
            check(message, self.plan.layout(SETTLEMENTS))
            if self.plan.wants.csi:
                if message.channel is None or message.variance is None:
                    raise MessageError("it lacks the estimate that is wanted")
                self.last_estimate = message.channel, message.variance
            self._settled = True
        elif type(message) is Decided and tuple(map(len, message.psdus)) == self.plan.opening.lengths:
            self.psdus = message.psdus
        elif type(message) is Record and message.actor in self._missing_records:
            self._keep_record(message)
        elif type(message) is Exchange and (key := (message.actor, message.work)) in self._missing_exchanges:
            self.exchanges[key] = message
            self._missing_exchanges.remove(key)
        else:
            raise MessageError(f"the sink cannot use this {type(message).__name__} message")

    def wait(self) -> Wait:
        missing = {
            "the last decoder's decisions": not self.psdus,
            "the estimator's last update": not self._settled,
            "the stages' details": self._missing_taps,
            "the test vectors": self._missing_exchanges,
            "the actors' records": self._missing_records,
        }
        what = " and ".join(name for name, is_missing in missing.items() if is_missing)
        return Wait(self.plan.opening.batch, self.plan.schedule.end, False, what or "its turn")

    def _keep_record(self, record: Record) -> None:
        shape = len(works_of(self.plan.schedule, record.actor)), self.plan.whole.lanes, 4
        efforts, counts = Record._fields.index("efforts"), self._saturations
        check(
            record,
            ((efforts, np.dtype(np.int32), shape, True), (efforts + 1, counts.dtype, counts.shape, True)),
        )
        if record.saturations is not None:
            counts += record.saturations
        if record.efforts is not None:
            self._efforts[record.actor] = record.efforts
        self._missing_records.remove(record.actor)

    def _keep_tap(self, data: Bytes) -> None:
        (head, tap), schedule, tapped = self.plan.read(data), self.plan.schedule, self.tapped
        stage = next((each for each in schedule.stages if schedule.tick(each, head.symbol) == head.tick), -1)
        link = DECODER_TAPS if stage not in schedule.demappers else DEMAPPER_TAPS if stage else FIRST_TAPS
        is_due = STREAMS[head.link] is link and (stage, head.symbol) in self._missing_taps
        if not (is_due and tapped and type(tap) is Tap):
            raise MessageError(f"the sink cannot use this {type(tap).__name__} message")
        tapped.llr[stage, head.symbol] = tap.llr
        if link is not DECODER_TAPS:
            place = schedule.demappers.index(stage), head.symbol
            tapped.channel[place], tapped.noise[place] = tap.channel, tap.noise
        if link is FIRST_TAPS:
            tapped.received[head.symbol] = tap.received
        self._missing_taps.remove((stage, head.symbol))
