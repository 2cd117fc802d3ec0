"""The actors of a run, and which process runs which.

The demappers, decoders and estimator may come in several replicas, which share the front end and the sink.
The first one's actors bear the names of their roles, and the others' add the replica's number: decoder-3#2.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate

from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.errors import InputError
from streamrx.host.machine import allow_open_files, usable_cores
from streamrx.sources.base import Source
from streamrx.stages.limits import BLOCK_PASS_ANTENNAS
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, SINK, all_actors, turbo_actors
from streamrx.stages.turbo.links import destinations
from streamrx.transport.codec import MAX_ITEMS
from streamrx.wiring.protocol import SUPERVISOR

# Rough costs, in units of one demapper or decoder.
_FRONT_END_COST, _ESTIMATOR_COST = 3.5, 3.0
_MOST_AUTOMATIC = 6
_WORTH_A_WORKER = 4_000_000
"""Samples, on all antennas together. Fewer are decoded before a worker would have started."""
_TRIAGE_GAIN = 8
_FILES_AN_ACTOR = 8


def in_replica(role: str, replica: int) -> str:
    """The actor that has this role there. Replicas are counted from 0."""
    return role if not replica or role in (FRONT_END, SINK) else f"{role}#{replica + 1}"


def role_of(actor: str) -> str:
    return actor.partition("#")[0]


def replica_of(actor: str) -> int:
    return int(actor.partition("#")[2] or 1) - 1


@cache
def actors_of(iterations: int, replicas: int) -> tuple[str, ...]:
    """On the wire and in records, an actor is its place here."""
    others = (in_replica(role, n) for n in range(1, replicas) for role in turbo_actors(iterations))
    return (*all_actors(iterations), *others)


@cache
def numbers_in_replica(replica: int, iterations: int, replicas: int) -> tuple[int, ...]:
    """Those of the actors that have the chain's roles there."""
    return tuple(
        actors_of(iterations, replicas).index(in_replica(role, replica)) for role in all_actors(iterations)
    )


@cache
def receivers_of(actor: str, iterations: int, replicas: int) -> tuple[str, ...]:
    """Every link out of an actor."""
    served = range(replicas) if actor == FRONT_END else [replica_of(actor)]
    roles = destinations(role_of(actor), iterations)
    return tuple(dict.fromkeys(in_replica(role, replica) for replica in served for role in roles))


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


def replicas_in(processes: Sequence[ProcessSpec]) -> int:
    return 1 + max(replica_of(actor) for process in processes for actor in process.actors)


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


def automatic_replicas(receiver: Receiver, source: Source, triage: bool) -> int:
    """One for each core, if other processes can help at all."""
    samples = source.expected_samples()
    is_short = samples is not None and samples * source.antennas < _WORTH_A_WORKER * (
        _TRIAGE_GAIN if triage else 1
    )
    # Live retries have too little time for a trip to another process. The block pass is quicker than cutting.
    is_quick = triage and (source.live or source.antennas <= BLOCK_PASS_ANTENNAS)
    is_alone = is_short or is_quick or receiver.scripted_plugins or receiver.external
    most = 1 if is_alone else min(usable_cores(), _MOST_AUTOMATIC)
    return next(count for count in range(most, 0, -1) if _has_sockets_for(count, receiver))


def _has_sockets_for(replicas: int, receiver: Receiver) -> bool:
    """ZeroMQ aborts a process that runs out of descriptors. The supervisor links to every actor."""
    return replicas == 1 or allow_open_files(
        256 + _FILES_AN_ACTOR * len(actors_of(receiver.iterations, replicas))
    )


def settled(runtime: Runtime, receiver: Receiver, source: Source) -> Runtime:
    """With a choice made for a local `auto`. Replicas are faster than one chain in as many processes."""
    if runtime.is_cut_for_a_cluster:
        raise InputError("only decode can cut a recording by time: leave --scheduler or --replicas out")
    if runtime.topology or runtime.scheduler:
        return runtime
    if runtime.replicas == "auto":
        runtime = replace(
            runtime,
            replicas=automatic_replicas(receiver, source, runtime.triage)
            if runtime.processes == "auto"
            else 1,
        )
    if len(actors_of(receiver.iterations, runtime.replica_count)) > MAX_ITEMS:
        raise InputError(f"a run can have {MAX_ITEMS} actors: give fewer --replicas or --iterations")
    if not _has_sockets_for(runtime.replica_count, receiver):
        raise InputError(f"{runtime.replicas} replicas need more open files: raise ulimit -n, or give fewer")
    return replace(runtime, processes=1) if runtime.processes == "auto" else runtime


def place_locally(processes: int | str, iterations: int, replicas: int = 1) -> list[ProcessSpec]:
    """The supervisor first, then its workers. `processes` is for each replica: a number, or "each"."""
    roles, groups = turbo_actors(iterations), []
    count = len(roles) + 1 if processes == "each" else int(processes)
    for replica in range(replicas):
        for group in split_evenly(roles, count, 0 if replica else _FRONT_END_COST):
            groups.append(tuple(in_replica(role, replica) for role in group))
    workers = [ProcessSpec(f"worker-{n}", SUPERVISOR, group) for n, group in enumerate(groups[1:], 1)]
    return [supervisor_process(groups[0]), *workers]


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
