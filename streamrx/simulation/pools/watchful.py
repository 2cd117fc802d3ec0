"""What pools of other processes share: a block that takes far too long goes to another worker as well.

A worker may be stopped, swapped out, cut off, or stuck in a plug-in, and none of these can be told from slow
work for sure. But a block gives the same scores anywhere, so a needless second try costs only time.
"""

import logging
import time
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from streamrx.simulation.blocks import Block, Scores
from streamrx.simulation.pools.base import Pool

PATIENCE_SECONDS, FIRST_PATIENCE_SECONDS = 10.0, 45.0
"""The second holds until some block has shown how long they take."""
MAX_TRIES = 4
_TIMES_THE_LONGEST = 4
_GLANCE_SECONDS = 0.25

logger = logging.getLogger(__name__)


class Answer(NamedTuple):
    block: Block
    scores: Scores
    is_first_try: bool


@dataclass
class _Errand:
    age: float = 0.0
    """Seconds that it has been waited for. Time in which this process was itself stopped does not count."""
    tries: int = 1
    renewed_at: float = 0.0
    """Its age when it last was overdue."""


class WatchfulPool(Pool):
    def __init__(self) -> None:
        self._errands: dict[Block, _Errand] = {}
        self._longest: float | None = None

    @abstractmethod
    def _start(self, block: Block) -> None: ...

    @abstractmethod
    def _start_elsewhere(self, block: Block) -> str | None:
        """Start it on a worker that does not have it, and name one that does; or None, if it cannot."""

    @abstractmethod
    def _next_result(self, seconds: float) -> Answer | None:
        """Of the first try at a block to finish. The other tries are given up."""

    def submit(self, block: Block) -> None:
        self._errands[block] = _Errand()
        self._start(block)

    def collect(self) -> tuple[Block, Scores]:
        while True:
            began = time.monotonic()
            result = self._next_result(_GLANCE_SECONDS)
            waited = min(time.monotonic() - began, 2 * _GLANCE_SECONDS)
            for errand in self._errands.values():
                errand.age += waited
            if result:
                errand = self._errands.pop(result.block)
                is_slow_work = result.is_first_try and (errand.tries > 1 or self._longest is None)
                self._longest = max(self._longest or 0.0, errand.age - errand.renewed_at * (not is_slow_work))
            self._hand_on_overdue()
            if result:
                return result.block, result.scores

    def forget(self) -> None:
        self._errands.clear()

    def _hand_on_overdue(self) -> None:
        patience = FIRST_PATIENCE_SECONDS
        if self._longest is not None:
            patience = max(PATIENCE_SECONDS, _TIMES_THE_LONGEST * self._longest)
        for block, errand in self._errands.items():
            if errand.tries > MAX_TRIES or errand.age - errand.renewed_at < patience * errand.tries:
                continue
            packets = f"packets {block.packets[0]} to {block.packets[-1]}"
            # While nothing has come back, all may be just slow, and one second try at a time is enough.
            for each in self._errands.values() if self._longest is None else [errand]:
                each.renewed_at = each.age
            if errand.tries == MAX_TRIES:
                errand.tries += 1
                logger.warning(
                    f"No worker of {MAX_TRIES} has finished {packets}. Still waiting; Ctrl-C ends the run."
                )
            elif holder := self._start_elsewhere(block):
                errand.tries += 1
                logger.warning(
                    f"{holder} has had {packets} for {errand.age:.0f} s, and may be frozen: "
                    "another takes them."
                )
