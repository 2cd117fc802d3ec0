"""The estimator's part in a batch."""

import numpy as np

from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting
from streamrx.stages.pipeline.design import PREAMBLE_TICK, Plan
from streamrx.stages.pipeline.graph import SINK, stage_name
from streamrx.stages.pipeline.messages import (
    ChannelState,
    Message,
    MessageError,
    Post,
    Settled,
    SoftSymbols,
    Training,
    expect,
)
from streamrx.stages.pipeline.stage import Job, Work
from streamrx.stages.simd.kernel import Complexes


class EstimatorJob(Job):
    """Makes update t once every feeding stage that holds a symbol in tick t has reported on it."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._training: Training | None = None
        self._estimator: Estimator | None = None
        self._tick = PREAMBLE_TICK
        self._due = 0
        self._reports: dict[int, dict[int, SoftSymbols]] = {}
        self._received: dict[int, Complexes] = {}

    def accept(self, message: Message) -> None:
        plan = self._plan
        if type(message) is SoftSymbols and message.stage in plan.feeding:
            plan.check_symbol(message.symbol)
            expect(message.mean, np.complex64, plan.stream_shape)
            expect(message.variance, np.float32, plan.stream_shape)
            if message.stage == plan.feeding[0]:
                self._received[message.symbol] = expect(message.received, np.complex64, plan.antenna_shape)
            self._reports.setdefault(message.symbol + message.stage, {})[message.stage] = message
        elif type(message) is Training and len(message.smoothing) == plan.lanes:
            plan.checked_estimate(message)
            self._training = message
        else:
            raise MessageError(f"the estimator cannot use this {type(message).__name__} message")

    def step(self) -> Work | None:
        plan, tick, count = self._plan, self._tick, self._due
        if self._training is None or len(self._reports.get(tick, ())) < count:
            return None
        if self._estimator is None:
            self._estimator = self._start(self._training)
            self._tick = plan.updates.start
        else:
            self._estimator.update(self._take_feedback(tick))
            self._tick = tick + 1
        self._due = plan.feedback_count(self._tick)
        posts = self._publish(self._estimator, tick)
        if self._tick not in plan.updates:
            self.done = True
            posts.append(((SINK,), Settled(plan.opening.batch)))
        return Work(plan.opening, tick, posts, feedback=count)

    def _start(self, training: Training) -> Estimator:
        plan, design = self._plan, self._plan.design
        threshold = design.threshold_for(plan.mode)
        setting = Setting(
            plan.mode, plan.symbols, design.iterations, training.smoothing, threshold, design.doppler_hz
        )
        return design.estimator(plan.checked_estimate(training), setting)

    def _take_feedback(self, tick: int) -> list[Feedback]:
        reports = self._reports.pop(tick, {})
        feedback = [
            Feedback(stage, report.symbol, self._received[report.symbol], report.mean, report.variance)
            for stage, report in sorted(reports.items())
        ]
        self._received.pop(tick - self._plan.feeding[-1], None)
        return feedback

    def _publish(self, estimator: Estimator, tick: int) -> list[Post]:
        """Send each demapper the estimate for the symbol that it will use it on."""
        plan = self._plan
        audiences: list[tuple[Estimate, list[str]]] = []
        for stage in range(0, plan.stages, 2):
            symbol = 0 if tick == PREAMBLE_TICK else tick + plan.design.lag - stage
            # The last estimate also serves any demapper that lies beyond the last feeding stage.
            if 0 <= symbol < plan.symbols or not plan.lockstep or (symbol < 0 and tick == plan.updates[-1]):
                estimate = estimator.estimate(min(max(symbol, 0), plan.symbols - 1))
                if not audiences or audiences[-1][0] is not estimate:
                    audiences.append((estimate, []))
                audiences[-1][1].append(stage_name(stage))
        return [(tuple(names), self._state(tick, estimate)) for estimate, names in audiences]

    def _state(self, tick: int, estimate: Estimate) -> ChannelState:
        state = ChannelState(
            self._plan.opening.batch,
            tick,
            np.ascontiguousarray(estimate.channel, np.complex64),
            np.ascontiguousarray(estimate.variance, np.float32),
            np.ascontiguousarray(estimate.noise, np.float32),
        )
        self._plan.checked_estimate(state)
        return state
