"""A trace: pieces of work and the messages that they waited for, on the wall's clock or a modelled one.

The Chrome file, the critical path and the pictures read only this. `wall.py` and `modelled.py` make it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.turbo.links import Array
from streamrx.timing.recorder import integer_row
from streamrx.wiring.placement import role_of

MAX_WORKS = 500_000
Rows = NDArray[np.void]
Positions = NDArray[np.intp]
Times = NDArray[np.int64]

MESSAGE = integer_row("cause", "consumer", "kind", "sent", "arrived")
"""One input of a piece of work. `cause` sent it and `consumer` needed it; both are positions in `works`."""


class Clock(NamedTuple):
    digits: int
    """A time is a whole number of 10^-digits microseconds."""
    display_unit: str
    """For a viewer of Chrome traces."""

    @property
    def per_us(self) -> int:
        return int(10**self.digits)


WALL, MODELLED = Clock(3, "ms"), Clock(6, "ns")


class Track(NamedTuple):
    """An actor, and the process or the hardware that it is part of, with their numbers in a Chrome trace."""

    actor: str
    process: str
    pid: int
    tid: int


class Step(NamedTuple):
    """A piece of work on a critical path. From `ready` to `start` it could have run, and did not."""

    work: int
    actor: str
    link: str | None
    """By which its last input came, from `sent` to `ready`. None if it waited for its actor instead."""
    sent: int
    ready: int
    start: int
    end: int


@dataclass(frozen=True)
class Trace:
    clock: Clock
    tracks: Sequence[Track]
    works: Rows
    """`WORK` rows, whose `actor` is a position in `tracks`. An actor's works on a batch are in order."""
    messages: Rows
    """`MESSAGE` rows."""
    batches: Mapping[int, tuple[int, ...]]
    """The frames of each batch, the longest first."""

    @cached_property
    def actors(self) -> tuple[str, ...]:
        return tuple(track.actor for track in self.tracks)

    def in_role(self, role: str) -> NDArray[np.bool_]:
        """For each work, whether its actor has that role, in whatever replica."""
        return np.isin(
            self.works["actor"], [n for n, name in enumerate(self.actors) if role_of(name) == role]
        )

    def link_name(self, sender: int, receiver: int) -> str:
        return f"{self.actors[sender]} to {self.actors[receiver]}"

    @cached_property
    def last_input(self) -> Positions:
        """For each work, the last of its messages to arrive, or -1."""
        latest_first = np.argsort(self.messages["arrived"], kind="stable")[::-1]
        consumers, firsts = np.unique(self.messages["consumer"][latest_first], return_index=True)
        last = np.full(len(self.works), -1)
        last[consumers] = latest_first[firsts]
        return last

    @cached_property
    def inputs_arrived(self) -> Times:
        """For each work, when its last input had arrived; its start, if it has none."""
        arrivals = np.append(self.messages["arrived"], 0)[self.last_input]
        return np.where(self.last_input >= 0, arrivals, self.works["start"])

    def critical_path(self, work: int) -> Iterator[Step]:
        """Back from this work, always to what one waited for last: a message, or its actor's work before."""
        actors, starts, ends = (self.works[column] for column in ("actor", "start", "end"))
        seen = set()
        while work >= 0 and work not in seen:
            seen.add(work)
            start, message, cause = int(starts[work]), self.last_input[work], int(self._previous[work])
            link, ready = None, int(ends[cause]) if cause >= 0 else start
            sent = ready
            if message >= 0 and (cause < 0 or self.messages["arrived"][message] >= ready):
                cause, _, _, sent, ready = self.messages[message].item()
                link = self.link_name(actors[cause], actors[work])
            yield Step(work, self.actors[actors[work]], link, sent, ready, start, int(ends[work]))
            # What is left of the error between two hosts' clocks can put a cause after its effect.
            work = cause if starts[cause] <= start else -1

    @cached_property
    def _previous(self) -> Positions:
        """For each work, the same actor's last on the same batch, or -1."""
        works = self.works
        order = np.lexsort((works["batch"], works["actor"]))
        follows = (np.diff(works["actor"][order]) == 0) & (np.diff(works["batch"][order]) == 0)
        previous = np.full(len(works), -1)
        previous[order[1:][follows]] = order[:-1][follows]
        return previous


def rows_of(row: np.dtype[np.void], **columns: Array | int) -> Rows:
    """A table of such rows, from all its columns. A single number fills a column."""
    table = np.empty(np.broadcast(*columns.values()).size, row)
    for name in row.names or ():
        table[name] = columns[name]
    return table


def find(table: tuple[Array, ...], wanted: tuple[Array, ...]) -> Positions:
    """For each row of the columns `wanted`, the first equal row of the columns `table`, or -1."""
    size = len(table[0])
    keys = np.zeros(size + len(wanted[0]), np.int64)
    for ours, theirs in zip(table, wanted, strict=True):
        values, codes = np.unique(np.concatenate([ours, theirs]), return_inverse=True)
        keys = keys * len(values) + codes
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    found = firsts[groups[size:]]
    return np.where(found < size, found, -1)
