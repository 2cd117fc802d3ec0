"""A stage: a plain object that takes messages and gives messages, for several batches at once."""

import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from streamrx.stages.numbering import PREAMBLE_TICK
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.links import Message, MessageError, Opening, Post
from streamrx.stages.turbo.plan import Plan

MAX_OPEN_BATCHES = 256
_MAX_EARLY_BYTES = 64 << 20


class Work(NamedTuple):
    """One piece of work done: where it stands in the graph, and what it sends."""

    opening: Opening
    tick: int
    posts: list[Post]
    lanes: int
    """How many of the batch's frames it was for: the first so many."""
    symbol: int | None = None
    estimate: int | None = None
    """The tick of the estimate that a demapper used."""
    feedback: int | None = None
    """The estimator's N_f."""


class Wait(NamedTuple):
    """What keeps a job from its next piece of work. In a stall, the least of all is the cause."""

    batch: int
    tick: int
    is_estimator: bool
    """In each tick, the estimator works after the stages."""
    what: str


class Job(ABC):
    """One actor's part in one batch."""

    done = False

    @abstractmethod
    def accept(self, message: Message) -> None:
        """Keep a message, in whatever order it comes, or raise `MessageError`."""

    @abstractmethod
    def step(self) -> Work | None:
        """Do the next piece of work, if its inputs are here."""

    @abstractmethod
    def wait(self) -> Wait:
        """What it lacks, if `step` has nothing to do."""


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
            if self._early_bytes > _MAX_EARLY_BYTES:
                while self._early_bytes > _MAX_EARLY_BYTES:
                    self._early_bytes -= _footprint(self._early.popleft())
                raise MessageError("too much has come for batches that were never opened")

    def step(self) -> Work | None:
        for batch, job in self._jobs.items():
            if work := job.step():
                if job.done:
                    del self._jobs[batch]
                return work
        return None

    def wait(self) -> Wait | None:
        """Of the oldest batch, if there is one."""
        if self._jobs:
            return next(iter(self._jobs.values())).wait()
        return (
            Wait(self._early[0].batch, PREAMBLE_TICK, False, "the batch's opening") if self._early else None
        )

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


def first_wait(stages: Mapping[str, Stage]) -> Wait | None:
    """The wait that holds up all the others, as a clause that names its actor."""
    waits = [(wait, actor) for actor, stage in stages.items() if (wait := stage.wait())]
    return min((wait._replace(what=f"{actor} waits for {wait.what}") for wait, actor in waits), default=None)


def _footprint(value: object) -> int:
    """Roughly the bytes that a message holds on to."""
    if isinstance(value, tuple):
        return sum(map(_footprint, value))
    return 200 + (value.nbytes if isinstance(value, np.ndarray) else sys.getsizeof(value))
