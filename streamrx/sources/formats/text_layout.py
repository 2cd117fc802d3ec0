"""Making out a table of samples from the first lines of a text.

That is how it spells fields and numbers, which columns are I and Q, and what its header or a column of times
says of the rate and the frequency.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from streamrx.config.input import MAX_RATE, MIN_RATE
from streamrx.errors import InputError
from streamrx.sources.facts import (
    CENTRE_NAMES,
    PERIOD_NAMES,
    RATE_NAMES,
    VAGUE_PERIOD_NAMES,
    VAGUE_RATE_NAMES,
    Facts,
    facts_among,
)
from streamrx.stages.limits import MAX_ANTENNAS

# Brackets round a sample or a list carry nothing; nor do Ctrl-Z and the marks of concatenated files.
_TIDY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ", "()[]{}\x1a\ufeff")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #N/A or #DIV/0!
_SPACED_SIGN = re.compile(r" *([-+]) *")
_NUMERIC_LINE = re.compile(r"[^A-DF-HK-Za-df-hk-z]*\d[^A-DF-HK-Za-df-hk-z]*")

_MAX_COLUMNS = 2 * MAX_ANTENNAS + 4
_WORDS = {
    "I": {"i", "re", "real", "inphase", "idata"},
    "Q": {"q", "im", "imag", "imaginary", "quad", "quadrature", "qdata"},
    "polar": {"mag", "magnitude", "abs", "angle", "phase"},
}
_MARKER = re.compile(r"marker|mkr|trigger", re.IGNORECASE)

_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
"""In lower case, so `m` is mega: nobody counts hertz in thousandths."""
_SECONDS = {"s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_UNIT = rf"(?:[kmg]?(?:hz|sa?/s|sps)|{'|'.join(_SECONDS)})(?![a-z])"
_NAMED_NUMBER = re.compile(
    rf"""(?<![a-z0-9_])(?P<name>{RATE_NAMES}|{PERIOD_NAMES}|{CENTRE_NAMES}
    |(?<![a-z][ -])(?:{VAGUE_RATE_NAMES}|{VAGUE_PERIOD_NAMES}))  # but not a bit rate or a reference clock
    [ _]*(?P<unit_before>{_UNIT})?[ \t"',;|:=]+
    \+?(?P<number>\.?[0-9]+(?:[.,'\u2019 ][0-9]+)*(?:e[-+]?[0-9]+)?)[ \t"',;|]*(?P<unit>{_UNIT})?""",
    re.IGNORECASE | re.VERBOSE,
)
_GROUPED = re.compile(r"[0-9]{1,3}([.,'\u2019 ])[0-9]{3}(?:\1[0-9]{3})+")
_LONGEST_LINE = 1000
_FEWEST_TIMES = 16
_FINEST, _ROUGHEST = 1e-6, 1e-3
"""Errors of the rate: the first does no harm, and beyond the second the times are not used."""


def tidy(text: str) -> str:
    return text.translate(_TIDY)


def has_bracketed_negatives(text: str) -> bool:
    """As in accounts: some numbers stand in brackets, and none has a minus sign."""
    bracketed = len(re.findall(r"\([\d.,]+\)", text))
    plain = re.search(r"(?m)(^|[;\t,] ?)\"?\d[\d.,]*\"?([;\t,]|$)", re.sub(r"\(.*?(\)|$)", "x", text))
    return bracketed >= 8 and bool(plain) and not re.search(r"(?<![\w])[-\u2212]\d", text)


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    """None for blanks."""
    decimal_mark: str = "."
    grouping_mark: str = ""
    quoted_rows: bool = False
    """Whether each row is one quoted cell, as a spreadsheet saves a file that it did not split."""

    def fields(self, line: str) -> list[str]:
        """A row's fields, without quotes, comments, or the empty ones at its end."""
        line = _COMMENT.sub("", line)
        if self.quoted_rows:
            line = line.replace('"', "")
        if '"' in line:
            try:
                fields = next(
                    csv.reader([line.strip(" ")], delimiter=self.separator or " ", skipinitialspace=True)
                )
            except csv.Error:
                fields = [line]
        else:
            fields = line.split(self.separator)
        fields = [field.strip().strip("'") for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def number(self, field: str) -> float | complex | None:
        if self.grouping_mark:
            field = field.replace(self.grouping_mark, "")
        field = field.replace(self.decimal_mark, ".")
        try:
            return float(field)
        except ValueError:
            field = _SPACED_SIGN.sub(r"\1", _SPACED_THOUSANDS.sub("", field)).replace("+-", "-")
        try:
            return complex(field[:-1] + "j") if field.endswith(("i", "j")) else float(field)
        except ValueError:
            return None


def sniff_dialect(lines: list[str]) -> Dialect:
    rows = [line for line in lines if _NUMERIC_LINE.fullmatch(line)]
    rows = (
        rows if 2 * sum(map(len, rows)) > sum(map(len, lines)) else [line for line in lines if line.strip()]
    )
    # A title or a footer must not outvote the samples, be they many rows or one.
    rows = sorted(rows, key=len)
    typical = rows[-1:] if rows and len(rows[-1]) > 2000 else rows

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, row.strip())) for row in typical) > len(typical)

    separator: str | None = next((mark for mark in ";\t|" if usual(re.escape(mark))), None)
    blank_between_numbers = r'^[^"]*\d +[-+\d]' if not usual(r"\d[ij]") else r"[ij] +[-+\d]"
    if separator is None and usual(",") and (usual(r", |,-|\..*,") or not usual(blank_between_numbers)):
        separator = ","
    if separator is None and usual(r"^[^ij]*\d [-+] \d[^ij]*[ij]$"):
        separator = ","  # one complex number a line, with blanks inside
    if separator == "\t" and usual(r"\t\t.*\d"):
        separator = None  # aligned by eye
    dialect = Dialect(separator, quoted_rows=usual(r'^"[^"]*\d[,; \t]+[-+\d][^"]*"$'))
    return _with_marks(dialect, [field for row in typical for field in dialect.fields(row)])


def _with_marks(dialect: Dialect, fields: list[str]) -> Dialect:
    """Tell decimal marks from those between thousands, by all the numbers together."""
    fields = [field for field in fields if _NUMERIC_LINE.fullmatch(field) and ":" not in field]
    bare_integers = sum(bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}", field)) for field in fields)
    for mark, other in (",.", ".,"):
        marked = [field for field in fields if mark in field]
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d+)?")
        if not marked or not all(map(grouped.fullmatch, marked)):
            continue
        # Numbers rounded to three decimals would all have the mark; unrounded ones, other lengths too.
        if any(other in f or f.count(mark) > 1 for f in marked) or min(bare_integers, len(marked)) >= 8:
            return replace(dialect, decimal_mark=other, grouping_mark=mark)
    commas, points = (sum(mark in field for field in fields) for mark in ",.")
    return replace(dialect, decimal_mark=",") if commas > points else dialect


def component_named(label: str) -> str | None:
    """Which of `I`, `Q` and `polar` a label such as `rx1_imag` or `I (V)` names, if any."""
    label = re.sub(r"(?i)in[-_ ]phase", "inphase", label)
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", label)}
    return next((part for part, names in _WORDS.items() if words & names), None)


@dataclass(frozen=True)
class SampleTable:
    first_row: int
    """How many lines come before the samples."""
    width: int | None
    """Fields a row; None where all samples stand on one line."""
    columns: tuple[int, ...]
    """The fields to read: I then Q of each antenna, or its complex number."""
    is_complex: bool
    rate: float | None = None
    """By a column of times."""

    @property
    def antennas(self) -> int | None:
        """None where the values merely follow each other."""
        if len(self.columns) == 1:
            return None
        return len(self.columns) // (1 if self.is_complex else 2)


def find_table(lines: list[str], dialect: Dialect, name: str) -> SampleTable:
    """Make out the table from the first lines of a text."""
    rows = [dialect.fields(line) for line in lines]
    numbers = [[dialect.number(field) for field in row] for row in rows]
    shapes = [tuple(value is not None for value in row) for row in numbers]
    weights: Counter[tuple[bool, ...]] = Counter()
    for shape in shapes:
        weights[shape] += sum(shape)
    if not weights.total():
        raise InputError(
            f'{name} is text with no samples. Give "I Q" lines or CSV, or --format if it is binary.'
        )
    shape = weights.most_common(1)[0][0]
    first = shapes.index(shape)
    body = [row for row, its_shape in zip(numbers, shapes, strict=True) if its_shape == shape]
    is_complex = any(isinstance(value, complex) for value in chain(*body))
    if dialect.separator == ",":
        _refuse_decimal_commas([row for row, s in zip(rows, shapes, strict=True) if s == shape], name)
    if len(shape) > _MAX_COLUMNS:
        return SampleTable(first, None, (0,), is_complex)

    header = max((n for n in range(first) if any(map(component_named, rows[n]))), default=None)
    labels = [] if header is None else rows[header]
    if header is not None and len(labels) == len(shape):
        # A damaged first row is reported like any other.
        first = next(
            (n for n in range(header + 1, first) if any(shapes[n]) and len(rows[n]) == len(shape)), first
        )
    if not labels and first and "#" in lines[first - 1]:
        labels = dialect.fields(lines[first - 1].replace("#", ""))
    if len(shape) == 1 and not is_complex and labels and labels[0].lower() in _WORDS["I"] | _WORDS["Q"]:
        raise InputError(f"{name} has only one of I and Q. Export both.")
    # Titles, units and the like, which may name times and markers.
    above = [row for row in rows[max(first - 3, 0) : first] if len(row) == len(shape)]
    titles = [" ".join(row[column] for row in above) for column in range(len(shape))]
    numeric = [column for column, is_number in enumerate(shape) if is_number]
    columns = [column for column in numeric if not _MARKER.search(titles[column])] or numeric
    # A header may leave the leading index column without a label.
    parts = dict(enumerate(map(component_named, labels), max(len(shape) - len(labels), 0)))
    if len(labels) < len(shape) and not _counts_up([row[0] for row in body]):
        parts = dict(enumerate(map(component_named, labels)))
    i, q, polar = ([column for column in columns if parts.get(column) == part] for part in _WORDS)
    if i and len(i) == len(q) and not is_complex:
        columns = list(chain(*zip(i, q, strict=True)))
    elif polar:
        raise InputError(f"{name} has a column of magnitude or phase. Export I and Q instead.")
    elif len(columns) > 1:
        columns = [column for column in columns if not _counts_up([row[column] for row in body])]
        if len(columns) % 2 and not is_complex:  # An untitled marker is only ever on or off.
            columns = [column for column in columns if not {row[column] for row in body} <= {0, 1}] or columns
        if not columns or (len(columns) % 2 and not is_complex):
            raise InputError(
                f"{name} has {len(columns)} columns of samples, but I and Q come in pairs. "
                "Remove the other columns, or head those two I and Q."
            )
    times = ((titles[column], [row[column] for row in body]) for column in numeric if column not in columns)
    rates = (_rate_of_times(_reals(values), title) for title, values in times if _counts_up(values))
    table = SampleTable(first, len(shape), tuple(columns), is_complex, next(filter(None, rates), None))
    if (table.antennas or 1) > MAX_ANTENNAS:
        raise InputError(f"{name} has columns for {table.antennas} antennas, of {MAX_ANTENNAS} at most.")
    return table


def _reals(values: list[float | complex | None]) -> list[float]:
    return [value for value in values if isinstance(value, float)]


def _counts_up(values: list[float | complex | None]) -> bool:
    """Whether a column is an index or a time."""
    reals = _reals(values)
    return len(reals) >= 16 and reals[0] < reals[-1] and all(a <= b for a, b in pairwise(reals))


def _refuse_decimal_commas(rows: list[list[str]], name: str) -> None:
    """Split at its comma, -0,25 would pass for two numbers, of which the second is never negative."""
    wholes, fractions = (list(chain(*(row[first::2] for row in rows))) for first in (0, 1))
    negatives = sum(bool(re.fullmatch(r"-\d+", field)) for field in wholes)
    if negatives >= 16 and fractions and all(field.isdigit() for field in fractions):
        raise InputError(
            f"{name} seems to use commas as decimal marks, as in {wholes[0]:.20},{fractions[0]:.20}. "
            "Save it with semicolons between I and Q, or with decimal points."
        )


def facts_in_header(lines: Sequence[str], dialect: Dialect) -> Facts:
    """From lines such as `SampleRate = 20 MHz`, `Ch1_Clock[Hz];32000000` and `XDelta,3.90625E-08`."""
    return facts_among(each for line in lines for each in _named_numbers(line[:_LONGEST_LINE], dialect))


def _named_numbers(line: str, dialect: Dialect) -> Iterator[tuple[str, float]]:
    for found in _NAMED_NUMBER.finditer(line):
        text, unit = found["number"], (found["unit"] or found["unit_before"] or "").lower()
        if grouped := _GROUPED.match(text):
            text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
        if dialect.separator == "," and line[found.start("number") - 1] != '"':
            text = text.partition(",")[0]
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            continue
        is_rate = re.fullmatch(RATE_NAMES, found["name"], re.IGNORECASE)
        if unit in _SECONDS:
            value *= _SECONDS[unit]
        elif unit:
            value *= _PREFIXES.get(unit[0], 1)
        elif is_rate and MIN_RATE <= 1e6 * value <= MAX_RATE:
            value *= 1e6
        yield found["name"], float(f"{value:.15g}")


def _rate_of_times(times: Sequence[float], label: str) -> float | None:
    """The roundest rate that fits, since times are rounded too. None if no 802.11 recording has such times.

    They are in seconds unless the column's label has a unit.
    """
    if len(times) < _FEWEST_TIMES or not np.isfinite(times).all():
        return None
    unit = next((word for word in re.findall(r"[^\W\d_]+", label.lower()) if word in _SECONDS), "s")
    places = np.arange(len(times)) - (len(times) - 1) / 2
    with np.errstate(all="ignore"):
        seconds = (np.array(times) - times[0]) * _SECONDS[unit]
        period = seconds @ places / (places @ places)
        spread = np.std(seconds - period * places) / math.sqrt(places @ places)
        rate, doubt = float(1 / period), max(float(5 * spread / period), _FINEST)
    if not (MIN_RATE <= rate <= MAX_RATE * (1 + doubt) and doubt <= _ROUGHEST):
        return None
    return next(
        each for digits in range(11) if abs((each := float(f"{rate:.{digits}e}")) - rate) <= doubt * rate
    )
