"""What a pool is, the one that works in this process, and what those of other processes share."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

PATIENCE_SECONDS, FIRST_PATIENCE_SECONDS = 10.0, 45.0
"""The second holds until some task has shown how long they take."""
MAX_TRIES = 4
_TIMES_THE_LONGEST = 4
_GLANCE_SECONDS = 0.25

logger = logging.getLogger(__name__)


class Task(Protocol):
    """Work that gives the same result wherever it is done, and however often. It is hashed and pickled."""

    @property
    def label(self) -> str:
        """For the user, in the plural: such as `packets 0 to 63`."""

    def attempt(self) -> Any:
        """Raises only `InputError` or `RunError`."""


T = TypeVar("T", bound=Task)


class Pool(ABC, Generic[T]):
    batches = 1
    """How many batches of packets make a task worth its journey."""

    @abstractmethod
    def room(self) -> int:
        """How many more tasks it wants now."""

    @abstractmethod
    def submit(self, task: T) -> None: ...

    @abstractmethod
    def collect(self, meanwhile: Callable[[], None] = lambda: None) -> tuple[T, Any]:
        """Wait for any task, calling `meanwhile` a few times a second. Raises `RunError` if one fails."""

    @abstractmethod
    def forget(self) -> None:
        """Nobody wants the tasks in flight any more."""

    def close(self) -> None:
        self.forget()


class InlinePool(Pool[T]):
    def __init__(self) -> None:
        self._tasks: list[T] = []

    def room(self) -> int:
        return 1 - len(self._tasks)

    def submit(self, task: T) -> None:
        self._tasks.append(task)

    def collect(self, meanwhile: Callable[[], None] = lambda: None) -> tuple[T, Any]:
        task = self._tasks.pop()
        return task, task.attempt()

    def forget(self) -> None:
        self._tasks.clear()


class Answer(NamedTuple, Generic[T]):
    task: T
    result: Any
    is_first_try: bool


@dataclass
class _Errand:
    age: float = 0.0
    """Seconds that it has been waited for. Time in which this process was itself stopped does not count."""
    tries: int = 1
    renewed_at: float = 0.0
    """Its age when it last was overdue."""


class WatchfulPool(Pool[T]):
    """A task that takes far too long goes to another worker as well.

    A worker may be stopped, swapped out, cut off, or stuck in a plug-in, and none of these can be told from
    slow work for sure. But a task gives the same result anywhere, so a needless second try costs only time.
    """

    slowness = 1.0
    """Multiplies the least patience."""

    def __init__(self, advice: str = "") -> None:
        """`advice` ends the message of a run that the pool has to give up."""
        self._advice = advice
        self._errands: dict[T, _Errand] = {}
        self._longest: float | None = None

    @abstractmethod
    def _start(self, task: T) -> None: ...

    @abstractmethod
    def _start_elsewhere(self, task: T) -> str | None:
        """Start it on a worker that does not have it, and name one that does; or None, if it cannot."""

    @abstractmethod
    def _next_result(self, seconds: float) -> Answer[T] | None:
        """Of the first try at a task to finish. The other tries are given up."""

    def submit(self, task: T) -> None:
        self._errands[task] = _Errand()
        self._start(task)

    def collect(self, meanwhile: Callable[[], None] = lambda: None) -> tuple[T, Any]:
        while True:
            meanwhile()
            began = time.monotonic()
            answer = self._next_result(_GLANCE_SECONDS)
            waited = min(time.monotonic() - began, 2 * _GLANCE_SECONDS)
            for errand in self._errands.values():
                errand.age += waited
            if answer:
                errand = self._errands.pop(answer.task)
                is_slow_work = answer.is_first_try and (errand.tries > 1 or self._longest is None)
                self._longest = max(self._longest or 0.0, errand.age - errand.renewed_at * (not is_slow_work))
            self._hand_on_overdue()
            if answer:
                return answer.task, answer.result

    def forget(self) -> None:
        self._errands.clear()

    def _hand_on_overdue(self) -> None:
        patience = self.slowness * FIRST_PATIENCE_SECONDS
        if self._longest is not None:
            patience = max(self.slowness * PATIENCE_SECONDS, _TIMES_THE_LONGEST * self._longest)
        for task, errand in self._errands.items():
            if errand.tries > MAX_TRIES or errand.age - errand.renewed_at < patience * errand.tries:
                continue
            # While nothing has come back, all may be just slow, and one second try at a time is enough.
            for each in self._errands.values() if self._longest is None else [errand]:
                each.renewed_at = each.age
            if errand.tries == MAX_TRIES:
                errand.tries += 1
                logger.warning(
                    f"No worker of {MAX_TRIES} has finished {task.label}. Still waiting; Ctrl-C ends the run."
                )
            elif holder := self._start_elsewhere(task):
                errand.tries += 1
                logger.warning(
                    f"{holder} has had {task.label} for {errand.age:.0f} s, and may be frozen: "
                    "another takes them."
                )
