"""Hands blocks of packets to a pool, and counts them in order however they come back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from streamrx.config.own_channel import OwnChannel
from streamrx.pools.base import Pool
from streamrx.simulation.blocks import Block, Scores, automatic_lanes
from streamrx.simulation.point import Point
from streamrx.simulation.rates import ErrorRate, Stop, Tally
from streamrx.simulation.results_file import ResultsFile

Progress = Callable[[float, int], None]
"""Told how many points are done, fractions included, and of how many."""


class _Count:
    """One point while it runs."""

    def __init__(self, point: Point, results: ResultsFile, stop: Stop, lanes: int | None) -> None:
        self._point, self._tallies, self._stop = point, results.tallies, stop
        self._lanes = lanes or automatic_lanes(point)
        self._issued = self.tally.packets
        self._early: dict[int, Scores] = {}

    @property
    def tally(self) -> Tally:
        return self._tallies.setdefault(self._point, Tally())

    @property
    def done(self) -> bool:
        return self.tally.reached(self._stop)

    @property
    def fraction(self) -> float:
        tally, stop = self.tally, self._stop
        return min(1.0, max(tally.packets / stop.packets, tally.errors / stop.errors if stop.errors else 0))

    def next_block(self, batches: int) -> Block | None:
        """More packets, unless those in flight are likely to finish the point."""
        tally, stop = self.tally, self._stop
        needed: float = stop.packets
        if stop.errors:
            packets_an_error = (tally.packets + 1) / (tally.errors + 1)
            needed = min(needed, tally.packets + (stop.errors - tally.errors) * packets_an_error)
        if self._issued >= needed:
            return None
        packets = range(self._issued, min(self._issued + batches * self._lanes, stop.packets))
        self._issued = packets.stop
        point = self._point
        if isinstance(channel := point.scenario.channel, OwnChannel):
            point = replace(point, scenario=replace(point.scenario, channel=channel.for_packets(packets)))
        return Block(point, packets, self._lanes)

    def accept(self, block: Block, scores: Scores) -> None:
        self._early[block.packets.start] = scores
        while not self.done and self.tally.packets in self._early:
            # On a copy, so that Ctrl-C cannot leave a packet half counted.
            tally = replace(self.tally, failed=list(self.tally.failed))
            packets, costs = self._early.pop(tally.packets)
            tally.add(packets, self._stop)
            if costs:
                tally.llr_bytes, tally.link_bytes = costs
            self._tallies[self._point] = tally


def run_sweep(
    points: Sequence[Point],
    stop: Stop,
    pool: Pool[Block],
    results: ResultsFile,
    lanes: int | None = None,
    progress: Progress | None = None,
) -> Iterator[ErrorRate]:
    """Yield each point's rates, in order, going on from what `results` holds."""
    counts = {point: _Count(point, results, stop, lanes) for point in points}
    running = {point: count for point, count in counts.items() if not count.done}
    is_saved = True
    try:
        for point, count in counts.items():
            while not count.done:
                _fill(pool, running)
                block, scores = pool.collect()
                if block.point in running:
                    is_saved = False
                    running[block.point].accept(block, scores)
                    if running[block.point].done:
                        del running[block.point]
                    results.save_if_due()
                if progress:
                    progress(len(counts) - len(running) + (0 if count.done else count.fraction), len(counts))
            yield ErrorRate(point, count.tally)
    finally:
        if not is_saved:
            results.save()
        pool.forget()


def _fill(pool: Pool[Block], running: dict[Point, _Count]) -> None:
    room = pool.room()
    for count in running.values():
        while room > 0 and (block := count.next_block(pool.batches)):
            pool.submit(block)
            room -= 1
        if room <= 0:
            return
