"""The pipeline's times as a max-plus recurrence, in nanoseconds. It uses nothing of streamrx.

end(work) = max(end(previous work), end(input) + link for every input) + cost
"""

import sys
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Costs:
    demapper: int
    decoder: int
    estimator: int
    front_end: int = 0
    sink: int = 0
    chain: int = 0
    """From each stage to the next, and so on for the other links."""
    edge: int = 0
    report: int = 0
    estimate: int = 0

    def flags(self):
        places = {
            "demapper-*": self.demapper,
            "decoder-*": self.decoder,
            "estimator": self.estimator,
            "front-end": self.front_end,
            "sink": self.sink,
            "demapper-*:decoder-*": self.chain,
            "decoder-*:demapper-*": self.chain,
            "decoder-*:decoder-*": self.edge,
            "de*:estimator": self.report,
            "estimator:*": self.estimate,
        }
        return [f"{place}={cost}ns" for place, cost in places.items()]


class Recurrence:
    """For a mixed-format frame whose data begin at `preamble`, as its training ends."""

    def __init__(
        self,
        costs,
        symbols,
        iterations,
        estimator,
        look_ahead,
        lag=1,
        free=False,
        period=4000,
        preamble=40_000,
    ):
        sys.setrecursionlimit(max(sys.getrecursionlimit(), 20_000))
        self.costs, self.symbols, self.stages = costs, symbols, 2 * iterations
        self.lag, self.free, self.period, self.preamble = lag, free, period, preamble
        self.has_edges, self.ahead = not look_ahead, min(look_ahead, symbols - 1)
        self.feeding = {
            "preamble": [],
            "punctured": range(2, self.stages),
            "joint": range(1, self.stages, 2),
        }[estimator]
        self.updates = (
            range(self.tick(self.feeding[0], 0), self.tick(self.feeding[-1], symbols))
            if self.feeding
            else range(0)
        )
        for name in ("front_end", "stage", "update", "used"):
            setattr(self, name, cache(getattr(self, name)))

    def tick(self, stage, symbol):
        return symbol + stage + (stage + 1) // 2 * self.ahead

    def air(self, symbol):
        return self.preamble + (symbol + 1) * self.period

    def front_end(self, symbol):
        """Symbol -1 is the training."""
        return max(self.air(symbol), self.front_end(symbol - 1) if symbol >= 0 else 0) + self.costs.front_end

    def update(self, tick):
        if tick == -1:
            return self.front_end(-1) + self.costs.estimator
        times = [self.update(tick - 1 if tick - 1 in self.updates else -1)]
        for stage in self.feeding:
            if 0 <= (symbol := tick - self.tick(stage, 0)) < self.symbols:
                times.append(self.stage(stage, symbol) + self.costs.report)
        return max(times) + self.costs.estimator

    def ready(self, stage, symbol):
        """Estimates and edges aside."""
        needed = min(symbol + stage % 2 * self.ahead, self.symbols - 1)
        llrs = self.stage(stage - 1, needed) + self.costs.chain if stage else self.front_end(needed)
        return max(llrs, self.stage(stage, symbol - 1) if symbol else 0)

    def used(self, stage, symbol):
        """The tick of a demapper's estimate."""
        allowed = [tick for tick in self.updates if tick <= self.tick(stage, symbol) - self.lag]
        if self.free:
            start = max(self.ready(stage, symbol), self.update(-1) + self.costs.estimate)
            allowed = [tick for tick in allowed if self.update(tick) + self.costs.estimate <= start]
        return max(allowed, default=-1)

    def stage(self, stage, symbol):
        costs, start = self.costs, self.ready(stage, symbol)
        if stage % 2 == 0:
            return max(start, self.update(self.used(stage, symbol)) + costs.estimate) + costs.demapper
        if self.has_edges and stage > 1 and symbol + 1 < self.symbols:
            start = max(start, self.stage(stage - 2, symbol + 1) + costs.edge)
        return start + costs.decoder

    def symbol_latencies_us(self):
        return [(self.stage(self.stages - 1, n) - self.air(n)) / 1e3 for n in range(self.symbols)]

    def latency_us(self):
        return (
            self.stage(self.stages - 1, self.symbols - 1) + self.costs.sink - self.air(self.symbols - 1)
        ) / 1e3
