"""`--rescue`: the last attempt, for a frame that the pipeline has failed on."""

import time
from collections.abc import Callable
from dataclasses import replace

import trio

from streamrx.frame import Frame
from streamrx.runtime.attempts import Attempt, Task
from streamrx.runtime.budget import Budget
from streamrx.runtime.ledger import Ledger
from streamrx.sources.base import Source
from streamrx.stages.measure import Measurements
from streamrx.stages.rescue.attempt import rescue
from streamrx.stages.salvage import mac_framing

_LONGEST_HOLD_NS = 10**9
_LEDGER_SHARE = 0.25
_GLANCE_SECONDS = 0.01


class Rescuer(Attempt):
    """It works in a thread while the pipeline goes on, and only on the frame that all others wait for.

    Behind a source that cannot wait, a rescue must never cost a frame. So it pauses while the front end is
    behind, and is shed once its frame is a second old or the ledger begins to fill.
    """

    def __init__(self, ledger: Ledger, source: Source, budget: Budget) -> None:
        super().__init__(ledger.report)
        self.shed = 0
        """Rescues that were left out or cut short."""
        self._source, self._ledger, self._budget = source, ledger, budget
        self._one_thread = trio.CapacityLimiter(1)

    def takes(self, task: Task) -> bool:
        return task.earlier is not None and task.prospect.is_worth_rescuing

    def begin(self, task: Task) -> None:
        """The ledger keeps it until its turn."""

    async def run(self) -> None:
        while True:
            if task := self._ledger.oldest_with(self):
                self._report(await self._result(task))
            else:
                await self._ledger.changed()

    async def _result(self, task: Task) -> Frame:
        """A thread that is shed ends with its iteration."""
        assert task.earlier
        frame = task.earlier
        if self._must_shed(task):
            self.shed += 1
            return frame
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._shed_when_due, task, nursery.cancel_scope)
            frame = await trio.to_thread.run_sync(
                _rescued, task, frame, self._give_way, abandon_on_cancel=True, limiter=self._one_thread
            )
            nursery.cancel_scope.cancel()
        return frame

    async def _shed_when_due(self, task: Task, scope: trio.CancelScope) -> None:
        while not self._must_shed(task):
            await trio.sleep(_GLANCE_SECONDS)
        self.shed += self._ledger.is_open(task.index)  # The ledger counts what it has ended itself.
        scope.cancel()

    def _give_way(self) -> None:
        trio.from_thread.check_cancelled()
        while self._budget.is_behind:
            time.sleep(_GLANCE_SECONDS)
            trio.from_thread.check_cancelled()

    def _must_shed(self, task: Task) -> bool:
        if not self._ledger.is_open(task.index):
            return True
        is_late = time.monotonic_ns() - task.due_ns > _LONGEST_HOLD_NS
        return not self._source.can_wait and (is_late or self._ledger.is_full(_LEDGER_SHARE, task.index))


def _rescued(task: Task, frame: Frame, give_way: Callable[[], None]) -> Frame:
    if not (found := rescue(task.lane, frame.psdu, mac_framing(task.burst.ppdu), before_iteration=give_way)):
        return frame
    better = task.frame(found.psdu, **{name: getattr(frame, name) for name in Measurements._fields})
    return replace(
        better, mpdus=tuple(replace(each, rescued=each.offset in found.offsets) for each in better.mpdus)
    )
