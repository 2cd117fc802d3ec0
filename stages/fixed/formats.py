"""Q formats, and the fields that can have one. This loads nothing."""

from collections.abc import Mapping
from typing import NamedTuple

FIELDS = "received", "channel", "noise", "llr", "soft", "edge", "variance", "scale", "common"
RECEIVED, CHANNEL, NOISE, LLR, SOFT, EDGE, VARIANCE, SCALE, COMMON = range(len(FIELDS))
MOST_BITS, MOST_FRACTION = 32, 24


class QFormat(NamedTuple):
    """Two's complement. The sign is one of the whole bits."""

    whole: int
    fraction: int

    @property
    def bits(self) -> int:
        return self.whole + self.fraction

    def __str__(self) -> str:
        return f"Q{self.whole}.{self.fraction}"


_COMMON = QFormat(3, 17)
"""Phases up to pi, and variances down to those of a fifth of a degree."""


def completed(given: Mapping[str, QFormat]) -> dict[str, QFormat]:
    """With the last three fields, which follow others unless they are given."""
    implied = dict.fromkeys(("variance", "scale"), given["noise"]) if "noise" in given else {}
    formats = implied | ({"common": _COMMON} if "received" in given else {}) | dict(given)
    return {field: formats[field] for field in FIELDS if field in formats}
