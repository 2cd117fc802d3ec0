"""Which columns of a table of text are I and Q."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise

from streamrx.errors import InputError
from streamrx.sources.text.dialect import Dialect
from streamrx.sources.text.timing import rate_of_times
from streamrx.stages.limits import MAX_ANTENNAS

_MAX_COLUMNS = 2 * MAX_ANTENNAS + 4
_WORDS = {
    "I": {"i", "re", "real", "inphase", "idata"},
    "Q": {"q", "im", "imag", "imaginary", "quad", "quadrature", "qdata"},
    "polar": {"mag", "magnitude", "abs", "angle", "phase"},
}
_MARKER = re.compile(r"marker|mkr|trigger", re.IGNORECASE)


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
    rates = (rate_of_times(_reals(values), title) for title, values in times if _counts_up(values))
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
