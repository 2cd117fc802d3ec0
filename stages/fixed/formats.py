"""Q formats, and the fields that can have one. This loads nothing."""

from collections.abc import Mapping
from typing import NamedTuple

FIELDS = "received", "channel", "noise", "llr", "soft", "edge", "variance", "scale", "common"
RECEIVED, CHANNEL, NOISE, LLR, SOFT, EDGE, VARIANCE, SCALE, COMMON = range(len(FIELDS))
MOST_BITS, MOST_FRACTION = 32, 24
Saturations = Mapping[str, tuple[int, int]]
"""By field: how many of its numbers were saturated, and of how many."""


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
    noise = given.get("noise")
    implied = {"variance": noise, "scale": noise._replace(whole=max(noise.whole, 2))} if noise else {}
    formats = implied | ({"common": _COMMON} if "received" in given else {}) | dict(given)
    return {field: formats[field] for field in FIELDS if field in formats}


def summed(first: Saturations, second: Saturations) -> dict[str, tuple[int, int]]:
    pairs = {field: (first.get(field, (0, 0)), second.get(field, (0, 0))) for field in FIELDS}
    return {field: (a[0] + b[0], a[1] + b[1]) for field, (a, b) in pairs.items() if a[1] + b[1]}


def saturations_in_words(saturations: Saturations) -> str:
    shares = (
        f"{field} {float(f'{100 * some / all:.2g}'):g} %"
        for field, (some, all) in saturations.items()
        if some
    )
    return ", ".join(shares) or "nothing"
