"""The tick in which each stage works on each symbol, and the estimate that it waits for.

No clock hands out ticks. A tick only names a place in the graph of what waits for what. Under STBC, a symbol
here is a pair.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.numbering import (
    FRONT_END,
    PREAMBLE_TICK,
    STAGES_AN_ITERATION,
    all_actors,
    all_stages,
    decoder_stages,
    demapper_stages,
    stage_names,
)

Whole = TypeVar("Whole", bound=int | NDArray[Any])


def ticks_an_iteration(look_ahead: int) -> int:
    """From a stage's work on a symbol to that of the same kind of stage one iteration later."""
    return STAGES_AN_ITERATION + look_ahead


class Schedule:
    """The ticks of one batch.

    A stage works on symbol n in tick n + its offset. That is one more than the offset of the stage before,
    plus the stage's own look-ahead, since it waits for symbol n + look-ahead. With none, the offset is the
    stage's number, as in the paper.

    Args:
        look_ahead: Of each decoder, in symbols.
        feeding: The stages that report to the estimator, in rising order.
        lag: A demapper at tick t waits for estimate t - lag.
    """

    def __init__(
        self, iterations: int, symbols: int, look_ahead: int, feeding: Sequence[int], lag: int
    ) -> None:
        self.symbols, self.look_ahead, self.feeding, self.lag = symbols, look_ahead, feeding, lag
        self.iterations = iterations
        self.stages, self.names = all_stages(iterations), stage_names(iterations)
        self.actors = all_actors(iterations)
        self.demappers, self.decoders = demapper_stages(iterations), decoder_stages(iterations)
        self.look_aheads = [look_ahead if stage in self.decoders else 0 for stage in self.stages]
        self._offsets = [stage + waited for stage, waited in enumerate(accumulate(self.look_aheads))]
        self.updates = (
            range(self.tick(feeding[0], 0), self.tick(feeding[-1], symbols)) if feeding else range(0)
        )
        """The ticks in which the estimator works."""
        self.end = self.tick(self.stages[-1], symbols)
        """The tick after the last decoder's last, which is the sink's."""

    def tick(self, stage: int, symbol: Whole) -> Whole:
        return cast("Whole", symbol + self._offsets[stage])

    def symbol(self, stage: int, tick: Whole) -> Whole:
        """The inverse of `tick`. It lies outside the frame in a tick in which the stage is idle."""
        return cast("Whole", tick - self._offsets[stage])

    def llrs_from(self, stage: int, symbol: int) -> tuple[str, int]:
        """The actor that sends a stage this symbol, and the tick in which it does."""
        return (self.names[stage - 1], self.tick(stage - 1, symbol)) if stage else (FRONT_END, symbol)

    def needed(self, stage: int, symbol: int) -> range:
        """The symbols that a stage must have been sent before it answers for this one."""
        return range(symbol, min(symbol + self.look_aheads[stage] + 1, self.symbols))

    def reporting(self, tick: int) -> list[int]:
        """The feeding stages that hold a symbol in this tick. Their count is the paper's N_f."""
        return [stage for stage in self.feeding if 0 <= tick - self._offsets[stage] < self.symbols]

    def estimate_tick(self, stage: int, symbols: NDArray[Any]) -> NDArray[Any]:
        """The estimate that a demapper waits for in lockstep, for each of these."""
        wanted = np.minimum(self.tick(stage, symbols) - self.lag, self.updates.stop - 1)
        return np.where(wanted >= self.updates.start, wanted, PREAMBLE_TICK)

    def served(self, stage: int, ticks: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """The symbol that a demapper's estimate of each tick is for, and whether lockstep will use it."""
        symbols = np.where(ticks == PREAMBLE_TICK, 0, self.symbol(stage, ticks + self.lag))
        # The last estimate also serves any demapper that lies beyond the last feeding stage.
        is_used = (symbols < self.symbols) & ((symbols >= 0) | (ticks == self.updates.stop - 1))
        return np.minimum(np.maximum(symbols, 0), self.symbols - 1), is_used


schedule_of = lru_cache(maxsize=64)(Schedule)
