"""The attempts that `--triage` puts before the pipeline, for a frame that the full front end has read."""

from dataclasses import replace

import trio

from streamrx.runtime.actors.sink import csi_of
from streamrx.runtime.attempts import Attempt, Prospect, Report, Task
from streamrx.runtime.budget import Budget
from streamrx.stages.first_pass.gate import is_worth_retrying
from streamrx.stages.first_pass.short_chain import Outcome, iterate_briefly
from streamrx.stages.first_pass.tones import pass_once


class OnePass(Attempt):
    """One pass on the tones, whose LLRs also say whether any retry is worth its time. It gives no details."""

    def takes(self, task: Task) -> bool:
        return not task.wants.is_tapped

    def begin(self, task: Task) -> None:
        lane = task.lane
        result = pass_once(lane)
        frame = task.frame(result.psdu, **task.trained())
        if frame.status == "ok":
            self._report(replace(frame, is_triaged=True))
            return
        worth = is_worth_retrying(lane, result), is_worth_retrying(lane, result, rescue=True)
        self._report(frame, prospect=Prospect(result.margin, *worth))


class ShortChain(Attempt):
    """A few iterations with no messages, on one frame at a time, the likeliest first."""

    def __init__(self, report: Report, budget: Budget) -> None:
        super().__init__(report)
        self._budget = budget
        self._tasks: dict[int, Task] = {}
        self._sleeper = trio.lowlevel.ParkingLot()

    def takes(self, task: Task) -> bool:
        has_midambles = task.lane.observation.midambles  # It takes the channel to stand still.
        return not (task.wants.is_tapped or has_midambles) and task.prospect.is_worth_iterating

    def begin(self, task: Task) -> None:
        self._tasks[task.index] = task
        self._sleeper.unpark()

    def withdraw(self, task: Task) -> None:
        del self._tasks[task.index]

    async def run(self) -> None:
        while True:
            if not self._tasks:
                await self._sleeper.park()
                continue
            task = self._next_task()
            if outcome := await self._outcome(task):
                del self._tasks[task.index]
                csi = csi_of(task.lane.user.format, *outcome.estimate) if outcome.estimate else None
                prospect = task.prospect._replace(is_worth_iterating=outcome.is_promising)
                self._report(task.frame(outcome.psdu, csi=csi), prospect=prospect)

    def _next_task(self) -> Task:
        """If all will get their turn, the oldest, since later frames wait for it."""
        tasks = self._tasks.values()
        return (
            max(tasks, key=lambda each: each.prospect.margin) if self._budget.is_tight else next(iter(tasks))
        )

    async def _outcome(self, task: Task) -> Outcome | None:
        """None if the task is withdrawn meanwhile."""
        steps = iterate_briefly(task.lane, task.wants.csi, task.earlier.psdu if task.earlier else b"")
        while True:
            await self._budget.spare_time(task.prospect.margin)
            if task.index not in self._tasks:
                return None
            try:
                next(steps)
            except StopIteration as end:
                outcome: Outcome = end.value
                return outcome
