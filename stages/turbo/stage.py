"""A stage: a plain object that takes messages and gives messages, for several batches at once."""

import struct
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Counts
from streamrx.stages.numbering import PREAMBLE_TICK, all_actors
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.job import IDLE, Job, Outbox, Post, Wait
from streamrx.stages.turbo.links import MessageError, Notice, Opening
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.wire import Bytes, batch_in, head_of

MAX_OPEN_BATCHES = 256
_MAX_EARLY_BYTES = 64 << 20


class Site:
    """What the stages of one thread share."""

    def __init__(self, design: Design) -> None:
        self.design, self.actors = design, all_actors(design.iterations)
        self.outbox = Outbox(len(self.actors))
        self._plan: Plan | None = None

    def on_the_wire(self, numbers: Sequence[int] | None) -> Counts:
        return np.array(numbers or range(len(self.actors)), np.int64)

    def plan_for(self, opening: Opening) -> Plan:
        if not (self._plan and self._plan.opening is opening):
            self._plan = Plan(self.design, opening)
            self.outbox.make_room_for(self._plan)
        return self._plan


class Step(NamedTuple):
    """A piece of work that has just been done."""

    job: Job
    posts: Sequence[Post]
    """A streamed message lies in the outbox, where the site's next step will overwrite it."""


class Stage:
    """Routes messages to their batch's job, and gives the oldest batch the first turn."""

    def __init__(self, site: Site, start_job: Callable[[Plan], Job], most_at_once: int | None = None) -> None:
        """Only the oldest `most_at_once` batches get a turn."""
        self._most_at_once = most_at_once
        self.actors = site.actors
        self._site, self._start_job = site, start_job
        self._posts = site.outbox.posts.data.cast("B")
        self.jobs: dict[int, Job] = {}
        self._newest = -1
        # Links are independent, so a message may overtake its batch's opening.
        self._early: deque[tuple[int, Bytes | Notice]] = deque()
        self._early_bytes = 0

    def file(self, data: Bytes) -> bool:
        """The quick way in, for a streamed message that fits. Any other must go to `accept`."""
        try:
            job = self.jobs[batch_in(data)[0]]
        except (KeyError, struct.error):
            return False
        return job.file(data)

    def accept(self, message: Bytes | Notice) -> None:
        """Raises `MessageError` for a message that does not fit; the stage stays usable."""
        batch = message.batch if isinstance(message, tuple) else head_of(message).batch
        if type(message) is Opening:
            self._open(message)
        elif job := self.jobs.get(batch):
            job.accept(message)
        elif batch > self._newest:
            self._early.append((batch, message))
            self._early_bytes += _footprint(message)
            if self._early_bytes > _MAX_EARLY_BYTES:
                while self._early_bytes > _MAX_EARLY_BYTES:
                    self._early_bytes -= _footprint(self._early.popleft()[1])
                raise MessageError("too much has come for batches that were never opened")

    def step(self, start: int = 0) -> Step | None:
        """Do a piece of work, if any is ready. It begins at that time."""
        for job in islice(self.jobs.values(), self._most_at_once):
            if (posted := job.step(start)) != IDLE:
                return self.after_step(job, posted)
        return None

    def after_step(self, job: Job, posted: int) -> Step:
        """For a job whose step has just given that result."""
        posts = self._site.outbox.posts_in(self._posts[:posted].tobytes(), self.actors)
        if not job.is_done:
            return Step(job, posts)
        del self.jobs[job.plan.batch]
        return Step(job, [*posts, *job.last_posts()])

    def wait(self) -> Wait | None:
        """Of the oldest batch, if there is one."""
        if self.jobs:
            return next(iter(self.jobs.values())).wait()
        return Wait(self._early[0][0], PREAMBLE_TICK, False, "the batch's opening") if self._early else None

    def _open(self, opening: Opening) -> None:
        if not 0 <= opening.batch - opening.oldest < MAX_OPEN_BATCHES:
            raise MessageError(f"batch {opening.batch} is too far from the oldest, {opening.oldest}")
        job = self._start_job(self._site.plan_for(opening))
        self.jobs = {
            batch: old for batch, old in self.jobs.items() if opening.oldest <= batch < opening.batch
        }
        self.jobs[opening.batch] = job
        self._newest = opening.batch
        if self._early:
            self._take_early()

    def _take_early(self) -> None:
        early, self._early, self._early_bytes = self._early, deque(), 0
        refusals = []
        for _, message in early:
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
    return 200 + (value.nbytes if isinstance(value, np.ndarray | memoryview) else sys.getsizeof(value))
