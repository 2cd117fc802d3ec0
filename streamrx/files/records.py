"""Results as flat records, which `pandas.DataFrame` takes, and as CSV."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self, SupportsIndex, TypeVar, overload

from streamrx.errors import legible
from streamrx.files.destinations import CSV, Destinations
from streamrx.files.writing import STANDARD_OUTPUT, drafting, names_standard_output, print_lines

Record = dict[str, Any]
"""Numbers, text, truth values and None."""

_SHOWN_AT_EACH_END = 5
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"


class Recordable(Protocol):
    def to_record(self) -> Record: ...


Item = TypeVar("Item", bound=Recordable)


class RecordList(list[Item]):
    """A list that is also a table. Its slices and its sums with its like are of its own kind."""

    _columns: ClassVar[Sequence[str]] = ()
    """The header of an empty one."""

    def records(self) -> list[Record]:
        """A flat dictionary an item, as `pandas.DataFrame` takes them."""
        return [item.to_record() for item in self]

    def to_csv(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the records. Without `force`, only an earlier CSV file of streamrx is replaced."""
        write_csv(self.records(), claimed_csv(path, Destinations(force=force)), self._columns)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: SupportsIndex | slice) -> Item | Self:
        return (
            type(self)(super().__getitem__(index)) if isinstance(index, slice) else super().__getitem__(index)
        )

    def __add__(self, other: Any) -> Any:
        both = super().__add__(other)
        return type(self)(both) if type(other) is type(self) else both

    def __repr__(self) -> str:
        hidden = len(self) - 2 * _SHOWN_AT_EACH_END
        shown = [*self[:_SHOWN_AT_EACH_END], *self[-_SHOWN_AT_EACH_END:]] if hidden > 1 else self
        lines = list(map(repr, shown))
        lines[_SHOWN_AT_EACH_END:_SHOWN_AT_EACH_END] = [f"... {hidden:,} more ..."] * (hidden > 1)
        return "[" + ",\n ".join(lines) + "]"


def record_of(line: Mapping[str, Any], **intervals: str) -> Record:
    """From a JSON line. Each of the `intervals` names a pair, which becomes NAME_low and NAME_high."""
    record: Record = {}
    for key, value in line.items():
        if name := intervals.get(key):
            record[f"{name}_low"], record[f"{name}_high"] = value or (None, None)
        elif isinstance(value, list):
            record[key] = "; ".join(value)
        else:
            record[key] = math.inf if value == "inf" else str(value) if isinstance(value, str) else value
    return record


def claimed_csv(path: str | os.PathLike[str], destinations: Destinations) -> Path:
    """Where to write, once that is known to be harmless. `-` is standard output."""
    if names_standard_output(path):
        return STANDARD_OUTPUT
    destinations.claim("--csv", Path(path), CSV)
    return Path(path)


def csv_rows(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front, and all is `legible`."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            "'" * cell.startswith(_FORMULA_STARTS) + legible(cell) if isinstance(cell, str) else cell
            for cell in row
        ]
        for row in rows
    )
    return text.getvalue()


def write_csv(records: list[Record], path: Path, columns: Sequence[str] = ()) -> None:
    """The records have the same keys."""
    text = csv_rows([records[0] if records else columns, *(record.values() for record in records)])
    if path == STANDARD_OUTPUT:
        print_lines(text)
        return
    with drafting(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
