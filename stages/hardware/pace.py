"""How often the modelled hardware can take a symbol, for as long as a frame may last.

That is the largest mean, over the cycles of the graph of what waits for what, of the cycle's cost over its
ticks. Every actor waits for itself. In lockstep, a demapper also waits for its own feedback.
"""

from collections.abc import Iterator
from typing import NamedTuple

from streamrx.stages.hardware.machine import Machine
from streamrx.stages.schedule import ESTIMATOR, FRONT_END, STAGES_AN_ITERATION


class Pace(NamedTuple):
    picoseconds: float
    """For each symbol."""
    limit: str
    """What sets it: an actor, or a loop in words."""


def pace_of(machine: Machine) -> Pace:
    """In a tie, an actor is named before a loop, and an earlier one before a later."""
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
