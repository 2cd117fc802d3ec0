"""Modelled time: what each actor and link takes over a frame, the clocks that add that up, and the pace.

Times are in picoseconds from the frame's first sample. The frame finds the hardware idle, so its times do
not depend on other frames, nor on which of them share its lanes.

Every message carries the time at which its sender finished it. A piece of work starts at the latest of its
inputs' arrivals and the end of the actor's work before, and ends one cost later. There is no other clock.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Counts
from streamrx.stages.numbering import (
    ESTIMATOR,
    FRONT_END,
    PREAMBLE_TICK,
    SINK,
    STAGES_AN_ITERATION,
)
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.costs import Cost, cost_of
from streamrx.stages.turbo.links import (
    DECISIONS,
    EDGES,
    Chain,
    LinkSpec,
    NumberFormat,
    Route,
    Sizes,
    modelled_links,
)
from streamrx.stages.turbo.schedule import Schedule


class Machine:
    """The hardware that one frame meets.

    Args:
        guard: The data symbols' guard interval, in samples.
        symbol_ends: Where each of the pipeline's symbols ends, in samples.
        sizes: Those of one lane.
        is_free: Whether the timing is free, and not lockstep.
    """

    def __init__(
        self,
        costs: Sequence[Cost],
        format: FrameFormat,
        guard: int,
        symbol_ends: Counts,
        sizes: Sizes,
        llr: NumberFormat,
        schedule: Schedule,
        is_free: bool,
    ) -> None:
        self.format, self.schedule, self.is_free = format, schedule, is_free
        self._costs = [cost for cost in costs if cost.condition in (None, format.code.name)]
        self._sizes, self._llr = sizes, llr
        self._tones = format.symbols_at_once * format.tones
        sample_ps = round(1e12 / format.plan.sample_rate)
        self.period = format.symbols_at_once * sample_ps * (format.plan.fft_size + guard)
        """How long one of the pipeline's symbols lasts on the air."""
        self.training_end = sample_ps * format.training.ends[-1]
        self.symbol_ends = sample_ps * symbol_ends
        """When each symbol's last sample has reached the antenna."""
        self.last_sample = self.symbol_end(-1)
        self._known: dict[tuple[str, str | None, int], int] = {}

    @cached_property
    def _specs(self) -> dict[Route, LinkSpec]:
        names = self.schedule.names
        return modelled_links(
            Chain(self._sizes.iterations, [names[stage] for stage in self.schedule.feeding])
        )

    @property
    def links(self) -> list[Route]:
        """The links that this frame uses."""
        return [route for route, link in self._specs.items() if link is not EDGES or self._sizes.edge]

    def symbol_end(self, symbol: int) -> int:
        return int(self.symbol_ends[symbol])

    def work(self, actor: str, reports: int = 1) -> int:
        """One piece of an actor's work. Only the estimator's has other than one report: its N_f."""
        return self._cost(actor, None, reports)

    def link(self, sender: str, receiver: str) -> int:
        return self._cost(sender, receiver, 1)

    def message_bits(self, sender: str, receiver: str) -> int:
        """The arrays that one frame puts into a message on that link."""
        if (link := self._specs[sender, receiver]) is DECISIONS:
            return self.schedule.symbols * self.format.data_bits
        return link.bits(self._sizes, self._llr)

    def _cost(self, sender: str, receiver: str | None, reports: int) -> int:
        if (key := (sender, receiver, reports)) not in self._known:
            amounts = {
                "tone": self._tones,
                "bit": self.message_bits(sender, receiver) if receiver else self.format.coded_bits,
                "data-bit": self.format.data_bits,
                "report": reports * self._tones,
            }
            self._known[key] = cost_of(self._costs, sender, receiver, amounts)
        return self._known[key]


TICK, START, END, CAUSE, CAUSE_TICK, ESTIMATE = COLUMNS = range(6)
"""A timesheet's columns. `CAUSE` and `CAUSE_TICK` name the work that one waited for last."""
AIR = -1
"""The `CAUSE` of work that waited for the antenna. Any other is an actor's number."""


@simd.shared
def note_work(
    sheet: Counts,
    row: int,
    actor: int,
    tick: int,
    arrival: int,
    cause: tuple[int, int],
    cost: int,
    estimate: int,
) -> None:
    """Fill in a timesheet's next row. The work's last input came at `arrival`, from that actor and tick."""
    work, free, before = (
        sheet[row],
        sheet[row - 1, END] if row else 0,
        sheet[row - 1, TICK] if row else PREAMBLE_TICK,
    )
    work[TICK], work[START], work[END], work[ESTIMATE] = (
        tick,
        max(arrival, free),
        max(arrival, free) + cost,
        estimate,
    )
    work[CAUSE], work[CAUSE_TICK] = cause if arrival >= free else (actor, before)


class ModelledRun(NamedTuple):
    """A frame's way through the hardware, as the actors' timesheets tell it."""

    machine: Machine
    sheets: dict[str, NDArray[np.int64]]
    """By actor, in the order of the chain. `COLUMNS` names the columns."""

    def work_at(self, actor: str, tick: int) -> NDArray[np.int64]:
        """That row of the actor's timesheet."""
        sheet = self.sheets[actor]
        return np.asarray(sheet[sheet[:, TICK].searchsorted(tick)])

    @property
    def latency_us(self) -> float:
        """From the frame's last sample at the antenna to its last bit."""
        return (int(self.sheets[SINK][0, END]) - self.machine.last_sample) / 1e6

    @property
    def symbol_latencies_us(self) -> NDArray[np.float64]:
        """From each symbol's last sample, to the last decoder's finishing it."""
        machine, ends = self.machine, self.sheets[self.machine.schedule.names[-1]][:, END]
        return np.asarray((ends - machine.symbol_ends) / 1e6)


class Pace(NamedTuple):
    picoseconds: float
    """For each symbol."""
    limit: str
    """What sets it: an actor, or a loop in words."""


def pace_of(machine: Machine) -> Pace:
    """How often the hardware can take a symbol, for as long as a frame may last.

    That is the largest mean, over the cycles of the graph of what waits for what, of the cycle's cost over
    its ticks. Every actor waits for itself. In lockstep, a demapper also waits for its own feedback. In a
    tie, an actor is named before a loop, and an earlier one before a later.
    """
    schedule = machine.schedule
    paces = [Pace(machine.work(actor), actor) for actor in (FRONT_END, *schedule.names)]
    if schedule.feeding:
        paces.append(Pace(machine.work(ESTIMATOR, len(schedule.feeding)), ESTIMATOR))
        if not machine.is_free:
            paces += (pace for stage in schedule.demappers for pace in _loops_through(machine, stage))
    return max(paces, key=lambda each: each.picoseconds)


def keeps_up(machine: Machine) -> bool:
    return pace_of(machine).picoseconds <= machine.period


def _loops_through(machine: Machine, demapper: int) -> Iterator[Pace]:
    """Down the chain, by LLRs or by edges, then to the estimator and back."""
    schedule, code, names = machine.schedule, machine.format.code, machine.schedule.names
    back = machine.work(ESTIMATOR, len(schedule.feeding)) + machine.link(ESTIMATOR, names[demapper])
    costliest = {demapper: {0: machine.work(names[demapper])}}  # By stage, then by the ticks to get there
    for stage in schedule.stages[demapper:]:
        hops = [(stage + 1, 1)]
        if code.edge_size and stage in schedule.decoders:
            hops.append(
                (stage + STAGES_AN_ITERATION, STAGES_AN_ITERATION + schedule.look_ahead - code.edge_lead)
            )
        for ticks, cost in costliest[stage].items():
            if stage in schedule.feeding:
                members = ", ".join(dict.fromkeys((names[demapper], names[stage])))
                total = cost + machine.link(names[stage], ESTIMATOR) + back
                yield Pace(total / (ticks + schedule.lag), f"the loop through {members} and the estimator")
            for onward, more in hops:
                if onward in schedule.stages:
                    known = costliest.setdefault(onward, {})
                    total = cost + machine.link(names[stage], names[onward]) + machine.work(names[onward])
                    known[ticks + more] = max(known.get(ticks + more, 0), total)
