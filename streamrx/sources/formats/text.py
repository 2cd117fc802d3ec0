"""Samples as text, as a spreadsheet or an instrument writes them: a row a sample, or all on one line."""

import codecs
import io
import warnings
from collections.abc import Iterator
from contextlib import suppress
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.files.documents import text_encoding
from streamrx.sources.base import CHUNK_SAMPLES, Chunk
from streamrx.sources.feeds import FedSource, Feed
from streamrx.sources.formats.text_layout import (
    facts_in_header,
    find_table,
    has_bracketed_negatives,
    sniff_dialect,
    tidy,
)
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import Converter

HEAD_BYTES = 1 << 16
_PIECE_BYTES = 1 << 16
_MAX_LINE = 1 << 18
_MAX_FOOTER_LINES = 20


class TextSource(FedSource):
    """`head` is the feed's first `HEAD_BYTES`, which settle the encoding, the dialect and the columns."""

    def __init__(self, feed: Feed, head: bytes, options: SourceOptions) -> None:
        super().__init__(feed)
        self._bytes_read = self._samples_read = 0
        self._encoding = text_encoding(head)
        text = self._decoder().decode(head, final=True)
        if has_bracketed_negatives(text):
            raise InputError(
                f"{feed.name} seems to have negative numbers in brackets. Give them minus signs."
            )
        lines = tidy(text).split("\n")
        if len(head) >= HEAD_BYTES and len(lines[-1]) < 2000:
            lines.pop()  # cut short
        self._dialect = sniff_dialect(lines)
        self._table = table = find_table(lines, self._dialect, feed.name)
        if options.channels and table.antennas not in (None, options.channels):
            raise InputError(f"{feed.name} has columns for {table.antennas} antennas. Leave out --channels.")
        self.antennas = table.antennas or options.channels or 1
        self.note(f"Reading {feed.name} as text: {self._description()}.")
        stated, self.centre_hz = facts_in_header(lines[: table.first_row], self._dialect)
        if stated is None and table.rate:
            options.settle_rate_if_stated(self, f"the times in {feed.name}", table.rate)
        else:
            options.settle_rate_if_stated(self, feed.name, stated)

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        convert = Converter()
        stride = 2 * self.antennas
        rest = np.empty(0)
        parse = self._table_values if self._table.width else self._line_values
        for values in parse(self._text(stop)):
            values = np.concatenate([rest, values.ravel().view(np.float64)])
            whole = len(values) // stride * stride
            rest = values[whole:]
            pairs = values[:whole].reshape(-1, self.antennas, 2).transpose(1, 0, 2)
            self._samples_read += pairs.shape[1]
            for first in range(0, pairs.shape[1], CHUNK_SAMPLES):
                samples, self._scale = convert(pairs[:, first : first + CHUNK_SAMPLES]), convert.scale
                yield Chunk(samples)
        if len(rest) and not stop.is_set():
            self.note(f"{self.feed.name} ends in the middle of a sample: it was cut off.")

    def expected_samples(self) -> int | None:
        return self.feed.size and self.feed.size * self._samples_read // max(self._bytes_read, 1)

    def _description(self) -> str:
        table, dialect = self._table, self._dialect
        listed = ", ".join(str(column + 1) for column in table.columns)
        if table.is_complex:
            facts = ["complex numbers" + (f" in columns {listed}" if table.antennas else "")]
        else:
            facts = [f"I and Q in columns {listed}" if table.antennas else "I and Q in turn"]
        facts += [f"the first {table.first_row} line(s) are no samples"] * (table.first_row > 0)
        facts += ["with decimal commas"] * (dialect.decimal_mark == ",")
        facts += [f"with {dialect.grouping_mark!r} between thousands"] * bool(dialect.grouping_mark)
        return "; ".join(facts)

    def _decoder(self) -> io.IncrementalNewlineDecoder:
        return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self._encoding)("replace"), True)

    def _text(self, stop: Event) -> Iterator[str]:
        """The text from the first row of samples on, in pieces; whole, it ends with a newline."""
        decoder = self._decoder()
        to_skip = self._table.first_row
        for data, *_ in self.blocks(stop):
            for first in range(0, len(data), _PIECE_BYTES):
                if stop.is_set():
                    return
                *skipped, text = decoder.decode(data[first : first + _PIECE_BYTES]).split("\n", to_skip)
                self._bytes_read += min(_PIECE_BYTES, len(data) - first)
                to_skip -= len(skipped)
                if not to_skip:
                    yield tidy(text)
        if not stop.is_set():
            yield "\n"

    def _table_values(self, pieces: Iterator[str]) -> Iterator[NDArray[Any]]:
        line_number, rest = self._table.first_row, ""
        strays: list[str] = []  # lines that are no rows: a footer if nothing follows, or else an error
        for piece in pieces:
            text, newline, rest = (rest + piece).rpartition("\n")
            if len(rest) > _MAX_LINE:
                raise self._damaged(f"line {line_number + 1} (over {_MAX_LINE} characters)")
            if not newline:
                continue
            if not strays and (plain := self._plain_rows(text)) is not None:
                line_number += text.count("\n") + 1
                yield plain
                continue
            rows = []
            for line in text.split("\n"):
                line_number += 1
                if not (fields := self._dialect.fields(line)):
                    continue
                if (row := self._row(fields)) is None:
                    strays.append(f"line {line_number} ({line.strip()!r:.60})")
                elif not strays:
                    rows.append(row)
                if strays and (row is not None or len(strays) > _MAX_FOOTER_LINES):
                    yield self._array(rows)
                    raise self._damaged(strays[0])
            yield self._array(rows)
        if strays:
            self.note(f"Ignored the end of {self.feed.name} from {strays[0]}, which is not a sample.")

    def _row(self, fields: list[str]) -> list[Any] | None:
        if len(fields) != self._table.width:
            return None
        row = [self._dialect.number(fields[column]) for column in self._table.columns]
        return row if all(map(self._fits, row)) else None

    def _fits(self, value: float | complex | None) -> bool:
        return isinstance(value, float) or (value is not None and self._table.is_complex)

    def _plain_rows(self, text: str) -> NDArray[Any] | None:
        """What `_row` would give, but several times sooner; None if anything is out of the ordinary."""
        if self._table.is_complex or self._dialect.grouping_mark or "#" in text:
            return None
        lines = text.replace(self._dialect.decimal_mark, ".").split("\n")
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(lines, delimiter=self._dialect.separator, ndmin=2)
            if rows.shape[1] == self._table.width:
                return rows[:, self._table.columns]
        return None

    def _line_values(self, pieces: Iterator[str]) -> Iterator[NDArray[Any]]:
        separator = self._dialect.separator or " "
        count, rest, ended = 0, "", False
        for piece in pieces:
            if not ended:
                text, newline, piece = (rest + piece).partition("\n")
                if not (ended := bool(newline)):
                    quote = '"' * ('"' + separator in text)
                    text, mark, rest = text.rpartition(quote + separator)
                    text += quote if mark else ""
                fields = self._dialect.fields(text)
                values = list(map(self._dialect.number, fields))
                if ended and values and values[-1] is None:
                    values.pop()  # cut off inside a number
                for index, value in enumerate(values):
                    if not self._fits(value):
                        yield self._array(values[:index])
                        raise self._damaged(f"value {count + index + 1} ({fields[index]!r:.60})")
                if len(rest) > _MAX_LINE:
                    raise self._damaged(f"value {count + 1} (over {_MAX_LINE} characters)")
                count += len(values)
                yield self._array(values)
            if ended and any(self._dialect.number(f) is not None for f in self._dialect.fields(piece)[:1]):
                raise InputError(
                    f"{self.feed.name} has several long lines, which might be I and Q, antennas or one list. "
                    "Write one sample a line, or all on one line."
                )

    def _array(self, values: list[Any]) -> NDArray[Any]:
        return np.array(values, np.complex128 if self._table.is_complex else np.float64)

    def _damaged(self, place: str) -> InputError:
        return InputError(f"In {self.feed.name}, {place} is not a sample like the others. Mend or remove it.")
