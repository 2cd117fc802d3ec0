"""The tick in which each stage works on each symbol, and the estimate that it waits for.

No clock hands out ticks. A tick only names a place in the graph of what waits for what. Under STBC, a symbol
here is a pair.
"""

from collections.abc import Sequence
from itertools import accumulate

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
        self.stages, self.names = all_stages(iterations), stage_names(iterations)
        self.actors = all_actors(iterations)
        self.demappers, self.decoders = demapper_stages(iterations), decoder_stages(iterations)
        self._look_aheads = [look_ahead if stage in self.decoders else 0 for stage in self.stages]
        self._offsets = [stage + waited for stage, waited in enumerate(accumulate(self._look_aheads))]
        self.updates = (
            range(self.tick(feeding[0], 0), self.tick(feeding[-1], symbols)) if feeding else range(0)
        )
        """The ticks in which the estimator works."""
        self.end = self.tick(self.stages[-1], symbols)
        """The tick after the last decoder's last, which is the sink's."""

    def tick(self, stage: int, symbol: int) -> int:
        return symbol + self._offsets[stage]

    def symbol(self, stage: int, tick: int) -> int:
        """The inverse of `tick`. It lies outside the frame in a tick in which the stage is idle."""
        return tick - self._offsets[stage]

    def llrs_from(self, stage: int, symbol: int) -> tuple[str, int]:
        """The actor that sends a stage this symbol, and the tick in which it does."""
        return (self.names[stage - 1], self.tick(stage - 1, symbol)) if stage else (FRONT_END, symbol)

    def needed(self, stage: int, symbol: int) -> range:
        """The symbols that a stage must have been sent before it answers for this one."""
        return range(symbol, min(symbol + self._look_aheads[stage] + 1, self.symbols))

    def reporting(self, tick: int) -> list[int]:
        """The feeding stages that hold a symbol in this tick. Their count is the paper's N_f."""
        return [stage for stage in self.feeding if 0 <= tick - self._offsets[stage] < self.symbols]

    def estimate_tick(self, stage: int, symbol: int) -> int:
        """The estimate that a demapper waits for in lockstep."""
        wanted = min(self.tick(stage, symbol) - self.lag, self.updates.stop - 1)
        return wanted if wanted in self.updates else PREAMBLE_TICK

    def served(self, stage: int, tick: int) -> tuple[int, bool]:
        """The symbol that a demapper's estimate of this tick is for, and whether lockstep will use it."""
        symbol = 0 if tick == PREAMBLE_TICK else self.symbol(stage, tick + self.lag)
        # The last estimate also serves any demapper that lies beyond the last feeding stage.
        is_used = 0 <= symbol < self.symbols or (symbol < 0 and tick == self.updates[-1])
        return min(max(symbol, 0), self.symbols - 1), is_used
