"""A stage: a plain object that takes messages and gives messages, for several batches at once."""

import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrx.stages.pipeline.design import Design, Plan
from streamrx.stages.pipeline.messages import Message, MessageError, Opening, Post

MAX_OPEN_BATCHES = 256
_MAX_EARLY_BYTES = 64 << 20


class Work(NamedTuple):
    """One piece of work done: where it stands in the graph, and what it sends."""

    opening: Opening
    tick: int
    posts: list[Post]
    symbol: int | None = None
    estimate: int | None = None
    """The tick of the estimate that a demapper used."""
    feedback: int | None = None
    """The estimator's N_f."""


class Job(ABC):
    """One actor's part in one batch."""

    done = False

    @abstractmethod
    def accept(self, message: Message) -> None:
        """Keep a message, in whatever order it comes, or raise `MessageError`."""

    @abstractmethod
    def step(self) -> Work | None:
        """Do the next piece of work, if its inputs are here."""


class Stage:
    """Routes messages to their batch's job, and gives the oldest batch the first turn."""

    def __init__(self, design: Design, start_job: Callable[[Plan], Job]) -> None:
        self._design = design
        self._start_job = start_job
        self._jobs: dict[int, Job] = {}
        self._newest = -1
        # Links are independent, so a message may overtake its batch's opening.
        self._early: deque[Message] = deque()
        self._early_bytes = 0

    def accept(self, message: Message) -> None:
        """Raises `MessageError` for a message that does not fit; the stage stays usable."""
        if type(message) is Opening:
            self._open(message)
        elif job := self._jobs.get(message.batch):
            job.accept(message)
        elif message.batch > self._newest:
            self._early.append(message)
            self._early_bytes += _footprint(message)
            while self._early_bytes > _MAX_EARLY_BYTES:
                self._early_bytes -= _footprint(self._early.popleft())

    def step(self) -> Work | None:
        for batch, job in self._jobs.items():
            if work := job.step():
                if job.done:
                    del self._jobs[batch]
                return work
        return None

    def _open(self, opening: Opening) -> None:
        if not 0 <= opening.batch - opening.oldest < MAX_OPEN_BATCHES:
            raise MessageError(f"batch {opening.batch} is too far from the oldest, {opening.oldest}")
        job = self._start_job(Plan(self._design, opening))
        self._jobs = {
            batch: old for batch, old in self._jobs.items() if opening.oldest <= batch < opening.batch
        }
        self._jobs[opening.batch] = job
        self._newest = opening.batch
        early, self._early, self._early_bytes = self._early, deque(), 0
        refusals = []
        for message in early:
            try:
                self.accept(message)
            except MessageError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]


def _footprint(value: object) -> int:
    """Roughly the bytes that a message holds on to."""
    if isinstance(value, tuple):
        return sum(map(_footprint, value))
    return 200 + (value.nbytes if isinstance(value, np.ndarray) else sys.getsizeof(value))
