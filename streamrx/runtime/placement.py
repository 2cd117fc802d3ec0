"""Which process runs which actor."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from streamrx.errors import InputError
from streamrx.machine import usable_cores
from streamrx.runtime.protocol import SUPERVISOR
from streamrx.stages.schedule import ESTIMATOR, FRONT_END, SINK, turbo_actors

# Rough costs, in units of one demapper or decoder.
_FRONT_END_COST, _ESTIMATOR_COST = 3.5, 3.0
_MOST_AUTOMATIC = 6


@dataclass(frozen=True)
class ProcessSpec:
    """Where a process runs, and which actors it has."""

    name: str
    node: str
    actors: tuple[str, ...]
    cpus: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        """For messages to the user."""
        return ", ".join(self.actors) + ("" if self.node == SUPERVISOR else f" on node {self.node}")


def check_cpus(cpus: Sequence[int], key: str) -> None:
    """Refuse a pinning that this machine cannot give."""
    if not cpus:
        return
    if not hasattr(os, "sched_getaffinity"):
        raise InputError(f"{key}: this system cannot pin a process to CPUs")
    if not set(cpus) <= (usable := os.sched_getaffinity(0)):
        raise InputError(f"{key}: this machine offers CPUs {sorted(usable)}, not {list(cpus)}")


def supervisor_process(actors: Sequence[str], cpus: tuple[int, ...] = ()) -> ProcessSpec:
    """The calling process has the input and the output, and so the front end and the sink."""
    return ProcessSpec(SUPERVISOR, SUPERVISOR, (FRONT_END, *actors, SINK), cpus)


def place_locally(processes: int | str, iterations: int) -> list[ProcessSpec]:
    """The supervisor first, then its workers."""
    actors = turbo_actors(iterations)
    count = {"each": len(actors) + 1, "auto": min(usable_cores(), _MOST_AUTOMATIC)}.get(str(processes))
    own, *others = split_evenly(actors, count or int(processes), _FRONT_END_COST)
    workers = [ProcessSpec(f"worker-{n}", SUPERVISOR, group) for n, group in enumerate(others, 1)]
    return [supervisor_process(own), *workers]


def split_evenly(actors: Sequence[str], count: int, head_start: float = 0.0) -> list[tuple[str, ...]]:
    """Up to `count` runs of neighbours, of about equal cost. The first is already `head_start` ahead.

    Only that first run can be empty, and only if it has a head start.
    """
    costs = [_ESTIMATOR_COST if actor == ESTIMATOR else 1.0 for actor in actors]
    sums = list(accumulate(costs, initial=head_start))
    count = min(count, len(actors) + bool(head_start))
    cuts = [0]
    for part in range(1, count):
        earliest = cuts[-1] + (part > 1 or not head_start)
        choices = range(earliest, len(actors) - (count - part) + 1)
        cuts.append(min((abs(sums[cut] - sums[-1] * part / count), cut) for cut in choices)[1])
    return [tuple(actors[a:b]) for a, b in zip(cuts, [*cuts[1:], len(actors)], strict=True)]
