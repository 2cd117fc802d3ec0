"""The estimator's part in a batch."""

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, PREAMBLE_TICK, SINK
from streamrx.stages.turbo.chain import narrowed, start_estimator, widened
from streamrx.stages.turbo.links import (
    ESTIMATES,
    FIRST_REPORTS,
    REPORTS,
    TRAINING,
    ChannelState,
    Message,
    MessageError,
    Post,
    Settled,
    SoftSymbols,
    Training,
    check,
)
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Job, Wait, Work


class EstimatorJob(Job):
    """Makes update t once every feeding stage that holds a symbol in tick t has reported on it.

    The estimator keeps all lanes to the batch's end, and is given zeros for the frames that have ended.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._schedule = plan, plan.schedule
        self._training: Training | None = None
        self._estimator: Estimator | None = None
        self._tick = PREAMBLE_TICK
        self._due: list[int] = []
        self._reports: dict[int, dict[int, SoftSymbols]] = {}
        self._received: dict[int, Complexes] = {}
        self._clock = plan.clock_for(ESTIMATOR)
        self._csi: list[tuple[Complexes, Floats]] = []
        """On request, the last estimates of the frames that have ended."""

    def accept(self, message: Message) -> None:
        plan, schedule = self._plan, self._schedule
        if type(message) is SoftSymbols and message.stage in schedule.feeding:
            symbol = schedule.symbol(message.stage, message.tick)
            is_first = message.stage == schedule.feeding[0]
            check(message, plan.layout(FIRST_REPORTS if is_first else REPORTS, plan.sizes_of(symbol).lanes))
            if is_first and message.received is not None:
                self._received[symbol] = widened(message.received, plan.whole.cells)
            self._reports.setdefault(message.tick, {})[message.stage] = message
            if self._clock:
                self._clock.receive((schedule.names[message.stage], message.tick), message.sent_ps)
        elif type(message) is Training and len(message.smoothing) == plan.whole.lanes:
            check(message, plan.layout(TRAINING))
            self._training = message
            if self._clock:
                self._clock.receive((FRONT_END, PREAMBLE_TICK), message.sent_ps)
        else:
            raise MessageError(f"the estimator cannot use this {type(message).__name__} message")

    def step(self) -> Work | None:
        plan, schedule, tick, count = self._plan, self._schedule, self._tick, len(self._due)
        if self._training is None or len(self._reports.get(tick, ())) < count:
            return None
        if self._clock:
            reports = [(schedule.names[stage], tick) for stage in self._due]
            self._clock.run(tick, reports if self._estimator else [(FRONT_END, PREAMBLE_TICK)], count)
        if self._estimator is None:
            _, channel, variance, noise, smoothing, _ = self._training
            preamble = Estimate(channel, variance, noise)
            self._estimator = start_estimator(
                plan.design, plan.format, plan.opening.symbol_counts, preamble, smoothing
            )
            self._tick = schedule.updates.start
        else:
            self._estimator.update(self._take_feedback(tick))
            self._tick = tick + 1
        self._due = schedule.reporting(self._tick)
        posts = self._publish(self._estimator, tick)
        self.done = self._tick not in schedule.updates
        oldest = schedule.symbol(schedule.feeding[-1], tick) if schedule.feeding else 0
        if plan.wants.csi and oldest >= 0:
            self._keep_csi(self._estimator, oldest)
        if self.done:
            posts += [((SINK,), self._settled()), *plan.timesheet_posts(self._clock)]
        return Work(plan.opening, tick, posts, plan.sizes[max(oldest, 0)].lanes, feedback=count)

    def wait(self) -> Wait:
        reports = self._reports.get(self._tick, {})
        silent = ", ".join(self._schedule.names[stage] for stage in self._due if stage not in reports)
        what = f"the soft symbols of {silent}" if silent else "the preamble's estimate"
        return Wait(self._plan.opening.batch, self._tick, True, what)

    def _take_feedback(self, tick: int) -> list[Feedback]:
        schedule, reports, feedback = self._schedule, self._reports.pop(tick, {}), []
        cells = self._plan.whole.cells
        for stage in self._due:
            symbol, report = schedule.symbol(stage, tick), reports[stage]
            mean, variance = report.mean, report.variance
            if self._plan.is_ragged:
                mean, variance = widened(mean, cells), widened(variance, cells)
            feedback.append(Feedback(stage, symbol, self._received[symbol], mean, variance))
        self._received.pop(schedule.symbol(schedule.feeding[-1], tick), None)
        return feedback

    def _publish(self, estimator: Estimator, tick: int) -> list[Post]:
        """Send each demapper the estimate for the symbol that it will use it on."""
        plan, schedule = self._plan, self._schedule
        audiences: list[tuple[Estimate, dict[str, int]]] = []
        for stage in schedule.demappers:
            symbol, is_used = schedule.served(stage, tick)
            if is_used or not plan.lockstep:
                estimate = estimator.estimate(symbol)
                if not audiences or audiences[-1][0] is not estimate:
                    audiences.append((estimate, {}))
                audiences[-1][1][schedule.names[stage]] = plan.sizes[symbol if plan.lockstep else 0].cells
        return [
            (tuple(cells), self._state(tick, narrowed(self._checked(estimate), max(cells.values()))))
            for estimate, cells in audiences
        ]

    def _keep_csi(self, estimator: Estimator, oldest: int) -> None:
        """Of the frames on which nothing more will be reported, after this tick's report on `oldest`."""
        plan = self._plan
        cells, running = plan.sizes[oldest].cells, 0 if self.done else plan.sizes[oldest + 1].cells
        if running < cells:
            last = self._checked(estimator.estimate(plan.symbols - 1 if self.done else oldest))
            self._csi.insert(
                0, (last.channel[..., running:cells].copy(), last.variance[..., running:cells].copy())
            )

    def _settled(self) -> Settled:
        opening = self._plan.opening
        if not self._plan.wants.csi:
            return Settled(opening.batch)
        channel, variance = (np.concatenate(parts, axis=-1) for parts in zip(*self._csi, strict=True))
        # Under STBC, the pair's second symbol.
        return Settled(opening.batch, channel[-opening.antennas :], variance[-opening.antennas :])

    def _checked(self, estimate: Estimate) -> Estimate:
        typed = Estimate(
            np.ascontiguousarray(estimate.channel, np.complex64),
            np.ascontiguousarray(estimate.variance, np.float32),
            np.ascontiguousarray(estimate.noise, np.float32),
        )
        check(ChannelState(0, 0, *typed), self._plan.layout(ESTIMATES))
        return typed

    def _state(self, tick: int, estimate: Estimate) -> ChannelState:
        return ChannelState(self._plan.opening.batch, tick, *estimate, self._clock.now if self._clock else 0)
