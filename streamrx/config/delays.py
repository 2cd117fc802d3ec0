"""Times and delays, as users write them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from streamrx.errors import InputError
from streamrx.stages.turbo.costs import is_place_of

_DURATION = r"(\d+\.?\d*|\.\d+)\s*(ns|us|µs|ms|s)"
_UNITS = {"ns": 1, "us": 1e3, "µs": 1e3, "ms": 1e6, "s": 1e9}
_MAX_DURATION_NS = 10**10


class Delay(NamedTuple):
    sender: str
    receiver: str | None
    """None slows the sender's own work."""
    fixed_ns: int
    jitter_ns: int
    """A uniform draw up to this is added."""

    def applies(self, sender: str, receiver: str | None) -> bool:
        return is_place_of((self.sender, self.receiver), sender, receiver)


def parse_duration(text: str) -> int:
    """`250us`, `1.5ms` and the like, in nanoseconds."""
    match = re.fullmatch(_DURATION, str(text).strip())
    if not match or (duration := float(match[1]) * _UNITS[match[2]]) > _MAX_DURATION_NS:
        raise InputError(f"{text!r} is not a time of at most 10 s with its unit, such as 250us or 2ms")
    return round(duration)


def parse_delays(texts: Sequence[str]) -> list[Delay]:
    delays = []
    for text in texts:
        match = re.fullmatch(r"\s*([^:=\s]+)(?::([^:=\s]+))?\s*=([^+]+)(?:\+(.+))?", str(text))
        if not match:
            raise InputError(
                f"{text!r} is not a delay: write ACTOR=2ms, or FROM:TO=2ms+1ms for a link with jitter"
            )
        delays.append(Delay(match[1], match[2], parse_duration(match[3]), parse_duration(match[4] or "0s")))
    return delays


def total_delay(delays: Sequence[Delay], sender: str, receiver: str | None) -> tuple[int, int]:
    """The fixed part and the jitter, in nanoseconds, of all that apply."""
    chosen = [delay for delay in delays if delay.applies(sender, receiver)]
    return sum(delay.fixed_ns for delay in chosen), sum(delay.jitter_ns for delay in chosen)
