"""How a modelled chip fared, and what its work cost, in words."""

import math
import re
from collections.abc import Iterator

from streamrx.stages.chip.events import INTERVAL, LATENCY
from streamrx.stages.chip.runs import ModelledRun
from streamrx.stages.turbo.costs import RESCUE


class Verdict:
    """On frames that it is given one by one, in bounded memory."""

    def __init__(self, *runs: ModelledRun) -> None:
        self.tightest: ModelledRun | None = None
        """The frame that leaves the chip the least room."""
        self._least, self._most = math.inf, -math.inf
        self._kept_waiting = 0
        self._unpriced: str | None = None
        for run in runs:
            self.add(run)

    def add(self, run: ModelledRun) -> None:
        self.tightest = max(self.tightest or run, run, key=tightness)
        if (latency := run.latency_us) is not None:
            self._least, self._most = min(self._least, latency), max(self._most, latency)
        self._kept_waiting += run.found_busy
        self._unpriced = self._unpriced or unpriced_in_words(run)

    def __str__(self) -> str:
        return " ".join(self._sentences(self.tightest)) if self.tightest else ""

    def _sentences(self, run: ModelledRun) -> Iterator[str]:
        if self._least <= self._most:
            least, most = f"{self._least:.4g}", f"{self._most:.4g}"
            after = least + f" to {most}" * (most != least)
            yield f"In the modelled hardware, a frame's last bit is ready {after} us after its last sample."
        yield pace_in_words(run)
        if count := self._kept_waiting:
            yield f"{count:,} frame{'s' * (count > 1)} came while it still had an earlier one."
        if self._unpriced:
            yield self._unpriced


def tightness(run: ModelledRun) -> tuple[bool, float]:
    return not run.keeps_up, run.workload.pace.picoseconds / run.machine.period


def pace_in_words(run: ModelledRun) -> str:
    workload, machine = run.workload, run.machine
    if workload.deadlock:
        return f"The modelled hardware deadlocks: {workload.deadlock}."
    pace, limit = workload.pace
    takes = f"takes {pace / 1e6:.4g} us for each symbol of {machine.period / 1e6:g} us"
    if run.keeps_up:
        return "It keeps up with the air" + (f": its slowest part, {limit}, {takes}." if pace else ".")
    if pace > machine.period:
        return f"It does not keep up with the air: {limit} {takes}, so longer frames wait longer."
    pace, limit = run.frame_pace
    return (
        f"It does not keep up with the air: {limit} takes {pace / 1e6:.4g} us for each frame, and one can "
        f"come every {machine.frame_period / 1e6:.4g} us."
    )


def costs_in_words(run: ModelledRun) -> str:
    """What the model's entries come to, for each kind of actor."""
    actors = run.machine.schedule.actors
    texts = dict(zip(actors, map(_cost_in_words, run.workload.steady_costs.tolist()), strict=True))
    for kind in ("demapper", "decoder"):
        if len({text for actor, text in texts.items() if actor.startswith(kind)}) == 1:
            texts = {re.sub(f"{kind}-.*", f"each {kind}", actor): text for actor, text in texts.items()}
    if run.machine.rescue is not None:
        texts[RESCUE] = _cost_in_words([run.machine.rescue] * 2)
    costs = ", ".join(f"{actor} {text}" for actor, text in texts.items())
    return f"{_at_format(run)}, a piece of work costs, in us: {costs}."


def unpriced_in_words(run: ModelledRun) -> str | None:
    kinds = " and ".join(run.machine.unpriced)
    return f"{_at_format(run)}, none of the model's costs for {kinds} applies." if kinds else None


def _at_format(run: ModelledRun) -> str:
    format = run.machine.format
    name = f"{format.rate_mbps:g} Mbit/s" if format.mcs is None else f"MCS {format.mcs}"
    return f"At {name} with {format.code.name.upper()}"


def _cost_in_words(cost: list[float]) -> str:
    return f"{cost[LATENCY] / 1e6:.4g}" + f" every {cost[INTERVAL] / 1e6:.4g}" * (
        cost[INTERVAL] != cost[LATENCY]
    )
