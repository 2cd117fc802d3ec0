"""The chip that frames of one kind meet: its units, its FIFOs, and what all their work costs, in ps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from streamrx.stages.arrays import Counts, Doubles, Indices
from streamrx.stages.burst import Lane
from streamrx.stages.chip.events import INTERVAL, LATENCY, Resources
from streamrx.stages.chip.graph import Graph, graph_of
from streamrx.stages.numbering import decoders, kind_of
from streamrx.stages.turbo.costs import LDPC_UNITS, RESCUE, UNITS, Cost, Pool
from streamrx.stages.turbo.links import (
    CODEWORDS,
    CYCLES,
    DECISIONS,
    INTERVAL_CYCLES,
    ITERATIONS,
    no_efforts,
)
from streamrx.stages.turbo.plan import Plan

_SIFS_PS = 16_000_000
"""From 20 MHz up. At 2.4 GHz it is 10 us and the signal extension."""
_LONGEST_WORK_PS = 1e15
_TERMS = None, *UNITS
_LDPC_TERMS = [_TERMS.index("codeword"), _TERMS.index("iteration")]
_PARTS = {"both": slice(None), "latency": LATENCY, "interval": INTERVAL}


class Machine:
    """For the frames that are like this `lane`, whose `plan` it is given."""

    def __init__(self, plan: Plan, lane: Lane) -> None:
        assert plan.design.model
        self.plan, self.model, self.format = plan, plan.design.model, plan.format
        self.schedule, self.graph = plan.schedule, graph_of(plan.rules)
        format, self._names = plan.format, plan.design.names(plan.format)
        sample_ps = round(1e12 / format.plan.sample_rate)
        self.period = format.symbols_at_once * sample_ps * (format.plan.fft_size + lane.ppdu.guard)
        """How long one of the pipeline's symbols lasts on the air."""
        self.training_end = sample_ps * format.training.ends[-1]
        self.symbol_ends = sample_ps * lane.symbol_ends
        """When each symbol's last sample has reached the antenna."""
        self.last_sample = int(self.symbol_ends[-1])
        self.frame_period = self.last_sample + _SIFS_PS * max(20 // format.bandwidth_mhz, 1)
        """From one such frame to the next, with a SIFS between them."""
        self.pools: dict[Pool, list[int]] = {}
        """Each one's actors. An actor that shares with none has a pool of its own."""
        for number, actor in enumerate(self.schedule.actors):
            self.pools.setdefault(self.model.pool_of(actor), []).append(number)
        self._prices = np.array([self._prices_of(actor, None) for actor in self.schedule.actors])
        tones = format.symbols_at_once * format.tones
        amounts = {None: 1, "tone": tones, "report": tones, "point": tones << format.bits_per_point}
        amounts |= {"bit": format.coded_bits, "data-bit": format.data_bits}
        self._amounts = np.array([amounts.get(term, 0) for term in _TERMS], float)
        """Of each of `_TERMS`, in a piece of work with one report and no codeword."""

    @cached_property
    def resources(self) -> Resources:
        units, first = np.empty((len(self.schedule.actors), 2), np.int64), 0
        for pool, actors in self.pools.items():
            units[actors] = first, (first := first + min(pool.units, len(actors)))
        delays = np.array([self.link(*route) for route in self.graph.routes], np.int64)
        depths = np.array([self.model.depth_of(*route) for route in self.graph.routes])
        return Resources(units, delays, depths * self.graph.is_queue)

    @cached_property
    def varies(self) -> bool:
        """Whether the costs depend on what a frame holds."""
        return self._counts_codewords or self.plan.design.counts_cycles

    @cached_property
    def _counts_codewords(self) -> bool:
        return bool(self._prices[:, _LDPC_TERMS].any()) and self.format.code.name == "ldpc"

    def codewords_in(self, length: int) -> int:
        """Those of a PSDU of so many bytes, if they have a price."""
        return (
            int(self.most_efforts(length)[..., CODEWORDS].sum(axis=1).max()) if self._counts_codewords else 0
        )

    @cached_property
    def unpriced(self) -> list[str]:
        """The kinds of stage for which the model has costs, of which none counts for these frames."""
        stages = (
            actor
            for actor in self.schedule.names
            if any(cost.applies(actor, None) for cost in self.model.costs)
        )
        units = {None, *UNITS} - set(() if self.format.code.name == "ldpc" else LDPC_UNITS)
        free = (actor for actor in stages if not any(cost.unit in units for cost in self.terms_of(actor)))
        return list(dict.fromkeys(map(kind_of, free)))

    def costs(self, efforts: Indices | Doubles, reports: Indices) -> Counts:
        """(actors, works, 2), from each work's efforts, as in `Record`, and its number of reports."""
        amounts = np.tile(self._amounts, (*reports.shape, 1))
        amounts[..., _TERMS.index("report")] *= np.maximum(reports, 0)
        amounts[..., _LDPC_TERMS] = efforts[..., [CODEWORDS, ITERATIONS]]
        costs = amounts @ self._prices
        if cycle_ps := self.model.cycle_ps:
            counted = efforts[..., [CYCLES, INTERVAL_CYCLES]]
            costs = np.where(counted >= 0, counted * cycle_ps, costs)
        return np.asarray(np.rint(np.minimum(costs, _LONGEST_WORK_PS)), np.int64)

    def most_efforts(self, length: int) -> Indices:
        """(actors, works, 4): if every decoder takes as long as it can over a PSDU of so many bytes."""
        schedule, design = self.schedule, self.plan.design
        efforts, code = no_efforts(self.graph.ticks.shape), self.format.code
        for actor in decoders(schedule.iterations):
            most = code.most_efforts(design.decoder(self.format), length, actor == schedule.names[-1])
            efforts[schedule.actors.index(actor), : schedule.symbols, :CYCLES] = most[: schedule.symbols]
        return efforts

    def graph_for(self, estimate_ticks: Indices) -> Graph:
        """If the demappers must wait for just these estimates."""
        return Graph(self.plan.rules._replace(is_free=False, is_replayed=True), estimate_ticks)

    def link(self, sender: str, receiver: str) -> int:
        amounts = self._amounts.copy()
        amounts[_TERMS.index("bit")] = self.message_bits(sender, receiver)
        return round(float(amounts @ self._prices_of(sender, receiver)[:, LATENCY]))

    def message_bits(self, sender: str, receiver: str) -> int:
        """The arrays that one frame puts into a message on that link."""
        if (link := self.graph.links[sender, receiver]) is DECISIONS:
            return self.schedule.symbols * self.format.data_bits
        return self.plan.bits_on(link)

    @cached_property
    def rescue(self) -> int | None:
        """What a rescue takes over a whole frame, if the model says."""
        amounts = np.r_[1, self.schedule.symbols * self._amounts[1:]]
        return round(amounts @ self._prices_of(RESCUE, None)[:, LATENCY]) if self.terms_of(RESCUE) else None

    def terms_of(self, sender: str, receiver: str | None = None) -> Sequence[Cost]:
        names, role = self._names, "decoder" if sender.startswith("decoder") else "demapper"
        conditions = None, self.format.code.name, names.get("estimator"), names.get(role)
        return [
            cost
            for cost in self.model.costs
            if cost.condition in conditions and cost.applies(sender, receiver)
        ]

    def _prices_of(self, sender: str, receiver: str | None) -> Doubles:
        """(`_TERMS`, 2)."""
        prices = np.zeros((len(_TERMS), 2))
        for cost in self.terms_of(sender, receiver):
            prices[_TERMS.index(cost.unit), _PARTS[cost.part]] += cost.picoseconds  # type: ignore[index]
        return prices
