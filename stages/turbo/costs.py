"""What each actor's work and each link's message costs, in picoseconds. This loads nothing heavy."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

UNITS = ("tone", "bit", "data-bit", "report")
"""What a cost may be counted in, besides the piece of work or the message."""


class Cost(NamedTuple):
    """One term. All that apply to an actor or a link add up."""

    sender: str
    receiver: str | None
    """None for the sender's own work. Both are patterns."""
    picoseconds: float
    unit: str | None
    """One of `UNITS`, or None for a fixed cost."""
    condition: str | None = None
    """The code or the estimator that it is for, if not for all."""

    def applies(self, sender: str, receiver: str | None) -> bool:
        return is_place_of((self.sender, self.receiver), sender, receiver)


def is_place_of(patterns: tuple[str, str | None], sender: str, receiver: str | None) -> bool:
    """Whether the patterns match that link or, with no receiver on either side, that actor's own work."""
    if patterns[1] is None or receiver is None:
        return patterns[1] is receiver and fnmatchcase(sender, patterns[0])
    return fnmatchcase(sender, patterns[0]) and fnmatchcase(receiver, patterns[1])


def cost_of(costs: Sequence[Cost], sender: str, receiver: str | None, amounts: Mapping[str, int]) -> int:
    """`amounts` has how many of each unit the piece of work or the message holds."""
    terms = (cost for cost in costs if cost.applies(sender, receiver))
    return round(sum(cost.picoseconds * (amounts[cost.unit] if cost.unit else 1) for cost in terms))
