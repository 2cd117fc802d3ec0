"""Times and delays, as users write them."""

import re
from collections.abc import Sequence
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

from streamrx.errors import InputError
from streamrx.stages.turbo.costs import is_place_of

_NUMBER = r"\d+\.?\d*|\.\d+"
_DURATION = rf"({_NUMBER})\s*(ns|us|µs|ms|s)"
_TIME = rf"((?:{_NUMBER})(?:[eE][-+]?\d+)?)\s*(ns|us|µs|ms|s|min|h)?"
_CLOCK_TIME = r"(?:(\d+):)?(\d+):([0-5]\d(?:\.\d*)?)"
_UNITS = {"ns": 1, "us": 1e3, "µs": 1e3, "ms": 1e6, "s": 1e9, "min": 60e9, "h": 3600e9}
_MAX_SECONDS = 1e8
"""Three years. Positions then fit 64 bits at any rate."""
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


def seconds_of(flag: str, given: Any) -> float:
    """A place in a recording, or a length of it: seconds, a `timedelta`, `250ms`, `2min` or `1:30`."""
    seconds = given.total_seconds() if isinstance(given, timedelta) else given
    if isinstance(given, str) and (match := re.fullmatch(_TIME, given.strip())):
        seconds = float(match[1]) * _UNITS[match[2] or "s"] / 1e9
    elif isinstance(given, str) and (match := re.fullmatch(_CLOCK_TIME, given.strip())):
        seconds = 3600 * float(match[1] or 0) + 60 * float(match[2]) + float(match[3])
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, Real)
        or seconds < 0
        or not seconds <= _MAX_SECONDS
    ):
        raise InputError(
            f"{flag} takes a time from 0 to {_MAX_SECONDS:g} s, such as 1.5s, 250ms, 2min or 1:30, "
            f"not {given!r:.40}."
        )
    return float(seconds)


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
