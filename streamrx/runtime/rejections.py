"""Messages that were thrown away, and why."""

from collections.abc import Iterable

_REASONS_KEPT = 3


class Rejections:
    """A count and the first few reasons, so that a flood takes no memory."""

    def __init__(self) -> None:
        self.count = 0
        self.reasons: tuple[str, ...] = ()

    def add(self, *reasons: str, count: int = 1) -> None:
        self.count += count
        if len(self.reasons) < _REASONS_KEPT:
            legible = ("".join(filter(str.isprintable, reason[:300])) for reason in reasons)
            self.reasons = tuple(dict.fromkeys((*self.reasons, *legible)))[:_REASONS_KEPT]

    @classmethod
    def total(cls, parts: Iterable[tuple[int, tuple[str, ...]]]) -> "Rejections":
        rejections = cls()
        for count, reasons in parts:
            rejections.add(*reasons, count=count)
        return rejections

    def __str__(self) -> str:
        counted = "1 message was" if self.count == 1 else f"{self.count:,} messages were"
        return f"{counted} dropped ({'; '.join(self.reasons)})"
