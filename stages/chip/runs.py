"""A chip that takes one frame after another, and the times that it gives each.

In lockstep the bits do not depend on the chip, so a frame is timed afterwards, from the actors' record of
their work. Under free timing they do, through the estimates that have reached each demapper. So the
demappers are first told the estimates of a guess. If the record then gives others, the frame goes through
again with those. Up to the first wrong estimate the record was right, so each round gets further.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamrx.stages.arrays import Counts, Doubles, Indices
from streamrx.stages.burst import Lane
from streamrx.stages.chip.events import END, ESTIMATE, LONG_AGO, Busy, Events
from streamrx.stages.chip.machine import Machine
from streamrx.stages.chip.pace import Pace, Workload
from streamrx.stages.numbering import SINK, demappers
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.costs import RESCUE
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import BatchFeed
from streamrx.stages.turbo.links import no_efforts

_KEPT = 64
"""Machines, and runs on an idle chip."""


class FickleError(Exception):
    """The rounds of a frame lead nowhere, since a program does not take the same time over the same work."""


@dataclass(frozen=True, eq=False)
class ModelledRun:
    """A frame's way through the chip, in picoseconds from its first sample."""

    workload: Workload
    events: Events
    found_busy: bool = False
    """Whether the chip still had earlier frames."""
    rescued: int | None = None
    """When a rescue of it had ended."""

    @property
    def machine(self) -> Machine:
        return self.workload.machine

    @cached_property
    def is_stuck(self) -> bool:
        """Whether this very frame deadlocked. It then has no times."""
        return bool(self.events.deadlocked)

    @cached_property
    def sheets(self) -> dict[str, Counts]:
        """By actor, in the order of the chain: a row for each piece of work, with the `COLUMNS`."""
        rows = zip(self.machine.schedule.actors, self.events.sheets, self.events.done, strict=True)
        return {actor: sheet[:done] for actor, sheet, done in rows}

    @property
    def decided(self) -> int:
        return int(self.sheets[SINK][0, END])

    @property
    def latency_us(self) -> float | None:
        """From the frame's last sample at the antenna to its last bit."""
        return None if self.is_stuck else ((self.rescued or self.decided) - self.machine.last_sample) / 1e6

    @property
    def symbol_latencies_us(self) -> Doubles:
        """From each symbol's last sample, to the last decoder's finishing it."""
        machine, ends = self.machine, self.sheets[self.machine.schedule.names[-1]][:, END]
        return np.asarray((ends - machine.symbol_ends) / 1e6)

    @property
    def rescue_cost(self) -> int:
        """With no price of its own, a rescue is taken to last as long as one more pass through the chip."""
        return self.workload.at_once.after.until if self.machine.rescue is None else self.machine.rescue

    def with_rescue(self, not_before: int = 0) -> "ModelledRun":
        """It comes after the sink, on a unit of its own."""
        return (
            self if self.is_stuck else replace(self, rescued=max(self.decided, not_before) + self.rescue_cost)
        )

    @property
    def keeps_up(self) -> bool:
        """With nothing but such frames."""
        is_rescue_quick = self.rescued is None or self.rescue_cost <= self.machine.frame_period
        return self.workload.keeps_up and is_rescue_quick

    @property
    def frame_pace(self) -> Pace:
        rescue = Pace(0 if self.rescued is None else self.rescue_cost, f"the {RESCUE}")
        return max(self.workload.frame_pace, rescue, key=lambda each: each.picoseconds)

    @property
    def limit(self) -> str:
        """What sets the pace of symbols, unless only that of frames is too slow."""
        pace = self.workload.pace
        return (
            pace.limit if self.keeps_up or pace.picoseconds > self.machine.period else self.frame_pace.limit
        )

    @cached_property
    def estimate_ticks(self) -> Indices:
        """As in `Opening`. Work that a deadlock kept from starting has lockstep's."""
        ticks = self.machine.graph.allowed_estimates()
        for used, actor in zip(ticks, demappers(len(ticks)), strict=True):
            used[: len(self.sheets[actor])] = self.sheets[actor][:, ESTIMATE]
        return ticks


class Chip:
    """The design must have a model."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._machines: dict[Hashable, Machine] = {}
        self._idle_runs: dict[Hashable, ModelledRun] = {}
        self.reset()

    def reset(self) -> None:
        self._busy: Busy | None = None
        self._origin, self._rescuing_until = 0, LONG_AGO

    def slowest(self, lane: Lane) -> ModelledRun:
        """On an idle chip, with every codeword taking all its iterations."""
        machine = self._machine_for(lane)
        return self._on_idle(
            machine, lane, machine.most_efforts(lane.user.length) if machine.varies else None
        )

    def first_guess(self, lane: Lane) -> Indices | None:
        """The `estimate_ticks` to try first, under free timing."""
        return self.slowest(lane).estimate_ticks if self._design.free else None

    def trial(
        self, lane: Lane, efforts: Indices, origin: int | None = None, estimate_ticks: Indices | None = None
    ) -> ModelledRun:
        """The times that a frame would have. The chip stays as it was.

        Args:
            efforts: (actors, works, 4), as in `Record`, for at least so many works as it has.
            origin: When its first sample came. None finds the chip idle.
            estimate_ticks: Those that the demappers must wait for, by a trace.
        """
        machine = self._machine_for(lane)
        run = self._on_idle(
            machine, lane, efforts[:, : machine.graph.ticks.shape[1]] if machine.varies else None
        )
        busy = self._busy.later(origin - self._origin) if self._busy and origin is not None else None
        if busy and busy.until <= machine.training_end:
            busy = None
        if busy or estimate_ticks is not None:
            graph = None if estimate_ticks is None else machine.graph_for(estimate_ticks)
            return ModelledRun(run.workload, run.workload.events(busy, graph), busy is not None)
        return run

    def take(self, run: ModelledRun, origin: int, is_rescued: bool) -> ModelledRun:
        """Let the latest trial stand. A frame that deadlocks is dropped."""
        if run.is_stuck:
            return run
        self._busy, self._origin = run.events.after, origin
        if is_rescued:
            run = run.with_rescue(self._rescuing_until - origin)
            self._rescuing_until = origin + (run.rescued or 0)
        return run

    def _machine_for(self, lane: Lane) -> Machine:
        key = lane.user.format, len(lane.observation.noise), lane.ppdu.guard, lane.symbol_ends.tobytes()
        if key not in self._machines:
            _keep(self._machines, key, Machine(BatchFeed(self._design, Batch([lane])).plan, lane))
        return self._machines[key]

    def _on_idle(self, machine: Machine, lane: Lane, efforts: Indices | None) -> ModelledRun:
        codewords = machine.codewords_in(lane.user.length)
        key = machine, codewords, None if efforts is None else efforts.tobytes()
        if key not in self._idle_runs:
            given = no_efforts(machine.graph.ticks.shape) if efforts is None else efforts.copy()
            workload = Workload(machine, given, codewords)
            _keep(self._idle_runs, key, ModelledRun(workload, workload.events()))
        return self._idle_runs[key]


def is_wrong_guess(estimate_ticks: Indices | None, run: ModelledRun, rounds: int) -> bool:
    """Whether a frame that has gone through so many times, last with these estimates, must go again."""
    if estimate_ticks is None or np.array_equal(estimate_ticks, run.estimate_ticks):
        return False
    if rounds > estimate_ticks.size:
        raise FickleError
    return True


def _keep(kept: dict[Hashable, Any], key: Hashable, value: object) -> None:
    if len(kept) >= _KEPT:
        del kept[next(iter(kept))]
    kept[key] = value
