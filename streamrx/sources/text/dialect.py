"""How a text spells its fields and numbers."""

import csv
import re
from dataclasses import dataclass, replace

# Brackets round a sample or a list carry nothing; nor do Ctrl-Z and the marks of concatenated files.
_TIDY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ", "()[]{}\x1a\ufeff")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #N/A or #DIV/0!
_SPACED_SIGN = re.compile(r" *([-+]) *")
_NUMERIC_LINE = re.compile(r"[^A-DF-HK-Za-df-hk-z]*\d[^A-DF-HK-Za-df-hk-z]*")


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
