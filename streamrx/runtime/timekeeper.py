"""A run's frames on the modelled chip, which takes them in order of arrival."""

from dataclasses import dataclass, replace

import numpy as np

from streamrx.config.receiver import Receiver
from streamrx.frame import Frame
from streamrx.plugins.programs import fickleness_of
from streamrx.runtime.actors.sink import Decoded
from streamrx.runtime.attempts import Task
from streamrx.stages.arrays import Indices
from streamrx.stages.chip.runs import Chip, FickleError, ModelledRun, is_wrong_guess
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.timing.modelled import ModelledLog


@dataclass(slots=True)
class _Sent:
    alone: Batch
    """The frame as it was last sent, but without the others of its batch."""
    is_replayed: bool
    rounds: int = 1
    result: tuple[Frame, Indices] | None = None
    """With its efforts."""


class Timekeeper:
    def __init__(self, design: Design, receiver: Receiver, sample_rate: float, warm_up: bool) -> None:
        self.log = ModelledLog(receiver, sample_rate, warm_up)
        self._chip, self._receiver = Chip(design), receiver
        self._sent: dict[int, _Sent] = {}
        self._latest = -1

    def prepared(self, batch: Batch) -> Batch:
        """A batch that is about to go, with the estimates that free timing is guessed to give it."""
        if not (is_replayed := batch.estimate_ticks is not None):
            batch = replace(batch, estimate_ticks=self._chip.first_guess(batch.lanes[0]))
        for index, lane in zip(batch.frames, batch.lanes, strict=True):
            self._sent[index] = _Sent(replace(batch, lanes=[lane], frames=(index,)), is_replayed)
        return batch

    def hold(self, frame: Frame, decoded: Decoded) -> None:
        """Until its turn. What comes late from an earlier round is dropped."""
        sent, ticks = self._sent[frame.index], decoded.estimate_ticks
        is_stale = ticks is not None and np.any(ticks != sent.alone.estimate_ticks)
        if decoded.efforts is not None and not is_stale:
            sent.result = frame, decoded.efforts

    def holds(self, index: int) -> bool:
        return index in self._sent and self._sent[index].result is not None

    def forget(self, index: int) -> None:
        self._sent.pop(index, None)

    def untimed(self) -> list[Frame]:
        """Those that it holds."""
        return [sent.result[0] for sent in self._sent.values() if sent.result]

    def time(self, task: Task) -> tuple[Frame, ModelledRun] | Batch:
        """A frame that it holds, with its times; or else what must go through the pipeline again."""
        sent, origin = self._sent[task.index], self.log.picoseconds(task.burst.start)
        assert sent.result
        (frame, efforts), ticks = sent.result, sent.alone.estimate_ticks
        if self._latest < self.log.first_counted <= task.index:
            self._chip.reset()  # A warm-up leaves nothing behind.
        run = self._chip.trial(sent.alone.lanes[0], efforts, origin, ticks if sent.is_replayed else None)
        try:
            if not sent.is_replayed and is_wrong_guess(ticks, run, sent.rounds):
                again = replace(sent.alone, estimate_ticks=run.estimate_ticks)
                self._sent[task.index] = _Sent(again, False, sent.rounds + 1)
                return again
        except FickleError:
            raise fickleness_of(self._receiver.commands) from None
        del self._sent[task.index]
        is_rescued = self._receiver.rescue and frame.status != "ok" and task.prospect.is_worth_rescuing
        run, self._latest = self._chip.take(run, origin, is_rescued), task.index
        return replace(frame, latency_us=run.latency_us), run
