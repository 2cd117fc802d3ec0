"""What a profiled run was set to do, and what its input did: the facts that its trace does not hold."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamrx.config.delays import Delay


@dataclass(frozen=True)
class Conditions:
    offered_speed: float | None = None
    """A paced load, as a share of real time."""
    input_wait_s: float = 0.0
    """Spent waiting for the source itself, apart from any pacing."""
    dropped_frames: int = 0
    symbol_clock_ns: int = 0
    delays: Sequence[Delay] = ()
    triage: bool = False
    lanes: int = 1
    """The most that a batch may have."""
    cores: int | None = None
    """Of the supervisor's node."""
