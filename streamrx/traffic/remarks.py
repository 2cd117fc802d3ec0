"""What the user must hear about their records: those that are left out, and those that are changed."""

from collections.abc import Callable
from typing import NamedTuple


class Skipped(NamedTuple):
    """Records in a row that cannot be sent, counted from 1."""

    records: range
    reason: str

    def __str__(self) -> str:
        first, last = self.records[0], self.records[-1]
        named = f"Record {first} is" if first == last else f"Records {first} to {last} are"
        return f"{named} not sent: {self.reason}."


class Remarks:
    """Of one reading of the records, in flat memory. Each skip goes to `on_skipped`; changes are counted."""

    def __init__(self, on_skipped: Callable[[Skipped], None] = lambda _: None) -> None:
        self.skipped = 0
        self.first_skipped: Skipped | None = None
        self._on_skipped = on_skipped
        self._run: Skipped | None = None
        self._changes: dict[str, tuple[int, int]] = {}

    def skip(self, number: int, reason: str) -> None:
        self.skipped += 1
        first = number
        if self._run and (self._run.records.stop, self._run.reason) == (number, reason):
            first = self._run.records.start
        else:
            self.flush()
        self._run = Skipped(range(first, number + 1), reason)

    def flush(self) -> None:
        if self._run:
            self.first_skipped = self.first_skipped or self._run
            self._on_skipped(self._run)
        self._run = None

    def note(self, number: int, change: str) -> None:
        first, count = self._changes.get(change, (number, 0))
        self._changes[change] = first, count + 1

    def withdraw(self, change: str) -> None:
        self._changes.pop(change, None)

    def changes(self) -> list[str]:
        return [
            f"Record {first}{f' and {count - 1} more' * (count > 1)}: {change}."
            for change, (first, count) in self._changes.items()
        ]
