"""A model of hardware as plain values: costs in picoseconds, shared units and FIFOs. This loads nothing."""

from fnmatch import fnmatchcase
from typing import Literal, NamedTuple

UNITS = ("tone", "bit", "data-bit", "report", "point", "codeword", "iteration")
"""What a cost may be counted in, besides the piece of work or the message."""
LDPC_UNITS = UNITS[-2:]
"""A decoder finds out only as it works how many of these there are."""
RESCUE = "rescue"
"""It is priced like an actor, but no pattern matches it."""


class Cost(NamedTuple):
    """One term. All that apply to an actor or a link add up."""

    sender: str
    receiver: str | None
    """None for the sender's own work. Both are patterns."""
    picoseconds: float
    unit: str | None
    """One of `UNITS`, or None for a fixed cost."""
    condition: str | None = None
    """The code or the algorithm that it is for, if not for all."""
    part: Literal["both", "latency", "interval"] = "both"
    """The latency lasts until the result is there, and the interval until the next work may start."""

    def applies(self, sender: str, receiver: str | None) -> bool:
        if sender == RESCUE:
            return (self.sender, self.receiver) == (RESCUE, None)
        return is_place_of((self.sender, self.receiver), sender, receiver)


class Pool(NamedTuple):
    """The actors that match the pattern share so many units."""

    pattern: str
    units: int


class Fifo(NamedTuple):
    """The links that match the patterns hold so many messages each."""

    sender: str
    receiver: str
    depth: int


class Model(NamedTuple):
    """Of the pools and the FIFOs, the last that matches counts. A number of 0 restores the default."""

    costs: tuple[Cost, ...]
    pools: tuple[Pool, ...] = ()
    fifos: tuple[Fifo, ...] = ()
    cycle_ps: float | None = None

    def pool_of(self, actor: str) -> Pool:
        shared = (pool for pool in reversed(self.pools) if fnmatchcase(actor, pool.pattern))
        pool = next(shared, None)
        return pool if pool and pool.units else Pool(actor, 1)

    def depth_of(self, sender: str, receiver: str) -> int:
        """0 for no limit."""
        fifos = (fifo for fifo in reversed(self.fifos) if is_place_of(fifo[:2], sender, receiver))
        return next((fifo.depth for fifo in fifos), 0)


def is_place_of(patterns: tuple[str, str | None], sender: str, receiver: str | None) -> bool:
    """Whether the patterns match that link or, with no receiver on either side, that actor's own work."""
    if patterns[1] is None or receiver is None:
        return patterns[1] is receiver and fnmatchcase(sender, patterns[0])
    return fnmatchcase(sender, patterns[0]) and fnmatchcase(receiver, patterns[1])
