import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_array_equal

from streamrx.errors import InputError
from streamrx.sources.opening import open_input
from tests.sources.reading import damaged, interleaved, read, reads_or_refuses, recording, samples_of, written

# Long enough to outlast the first piece that is read, with eighths so that decimals are exact.
SAMPLES = recording()[:, :6000] / 8
PAIRS = interleaved(SAMPLES).tolist()


def rows(template, end="\n"):
    return "".join(template.format(i=i, q=q, n=n, t=n / 20e6) + end for n, (i, q) in enumerate(PAIRS))


def continental(text):
    return text.translate(str.maketrans(",.", ".,"))


def from_numpy(array, **options):
    np.savetxt(file := io.StringIO(), array, **options)
    return file.getvalue()


FORMS = {
    "blanks": lambda: rows("{i} {q}"),
    "aligned": lambda: rows("{i:12} {q:12}  "),
    "tabs": lambda: rows("{i}\t{q}"),
    "csv": lambda: rows("{i},{q}"),
    "no last newline": lambda: rows("{i}, {q}")[:-1],
    "header": lambda: "I,Q\r\n" + rows("{i},{q}", "\r\n"),
    "old Mac": lambda: "real,imag\r" + rows("{i},{q}", "\r"),
    "Q first": lambda: "Quadrature (V),In-phase (V)\n" + rows("{q},{i}"),
    "comment header": lambda: from_numpy(np.fliplr(PAIRS), header="imag real"),
    "title and footer": lambda: "Run 7, 2.4 GHz\nPoints,6000\n\nI,Q\n" + rows("{i},{q}") + "\nTotal,6000\n",
    "index": lambda: ",I,Q\n" + rows("{n},{i},{q}"),
    "unlabelled index": lambda: '"re","im"\n' + rows('"{n}",{i},{q}'),
    "time, no header": lambda: rows("{t:.9e} {i} {q}"),
    "other columns": lambda: "when,I,Q,magnitude\n" + rows("2020-01-01 10:00:00,{i},{q},{q}"),
    "semicolons": lambda: "sep=;\nI;Q;\n" + continental(rows("{i};{q};")),
    "decimal commas and blanks": lambda: continental(rows("{i} {q}")),
    "decimal commas and tabs": lambda: continental(rows("{i:.7E}\t{q:.7E}")),
    "quoted decimal commas": lambda: rows('"{i}","{q}"').replace(".", ","),
    "thousands": lambda: rows('"{i:,}","{q:,}"'),
    "continental thousands": lambda: continental(rows("{i:,};{q:,}")),
    "spaced thousands": lambda: rows("{i:,};{q:,}").replace(",", "\u00a0").replace("-", "\u2212"),
    "unsplit by a spreadsheet": lambda: rows('"{i},{q}"'),
    "empty rows": lambda: rows("{i},{q},,\n,,,\n") + "\x1a",
    "C++": lambda: rows("({i},{q})"),
    "numpy complex": lambda: from_numpy(SAMPLES[0]),
    "MATLAB complex": lambda: rows("{i}{q:+}i"),
    "spaced complex": lambda: rows("{i} + {q}i").replace("+ -", "- "),
    "a value a line": lambda: rows("{i}\n{q}"),
    "one line": lambda: rows("{i},{q}", ",")[:-1],
    "one line, ended": lambda: "samples\r\n" + rows("{i}, {q}", ", ") + "\r\n",
    "one line of blanks": lambda: rows("{i} {q}", " "),
    "one line, continental": lambda: continental(rows("{i};{q}", ";")),
    "one line, quoted": lambda: rows('"{i}","{q}"', ",").replace(".", ","),
    "one line, complex": lambda: rows("{i}{q:+}i", ","),
    "JSON": lambda: str(PAIRS),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    assert_array_equal(read(written(tmp_path / "capture.dat", FORMS[form]().encode())), SAMPLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = "I (µV),Q (µV)\r\n" + rows("{i},{q}", "\r\n")
    assert_array_equal(read(written(tmp_path / "capture", text.encode(encoding))), SAMPLES)


@pytest.mark.parametrize("mark", ",.")
def test_whole_numbers_with_marks_between_thousands(tmp_path, mark):
    text = "".join(f"{i * 8:,.0f};{q * 8:,.0f}\n" for i, q in PAIRS).replace(",", mark)
    assert_array_equal(read(written(tmp_path / "a.csv", text.encode())), SAMPLES * 8)


def test_two_columns_an_antenna(tmp_path):
    values = interleaved(recording(2))
    text = from_numpy(values, fmt="%d", delimiter=", ")
    assert_array_equal(read(written(tmp_path / "a.csv", text.encode())), recording(2))
    text = from_numpy(values[:, [0, 2, 1, 3]], fmt="%d", delimiter=",", header="I1,I2,Q1,Q2", comments="")
    assert_array_equal(read(written(tmp_path / "a.csv", text.encode())), recording(2))
    text = from_numpy(values.reshape(1, -1), fmt="%d", delimiter=",")
    assert_array_equal(read(written(tmp_path / "a.csv", text.encode()), channels=2), recording(2))


def test_a_cut_off_last_row_is_reported(tmp_path):
    source = open_input(written(tmp_path / "a.csv", (rows("{i},{q}") + "12.5,-").encode()))
    assert_array_equal(samples_of(source), SAMPLES)
    assert "line 6001 ('12.5,-')" in source.notes[-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lambda: rows("{i},{q}") + "1,oops\n1,2\n", r"line 6001 \('1,oops'\)"),
        (lambda: rows("{i},{q}") + "1\n1,2\n", "line 6001"),
        (lambda: rows("{i},{q}") + "1,2,3\n1,2\n", "line 6001"),
        (lambda: rows("{i},{q}") + "7" * 10**6, "over 262144 characters"),
        (lambda: rows("{i},{q}", ",") + "x,1,2", "value 12001"),
        (lambda: rows("{i}", ",") + "\n" + rows("{q}", ","), "several long lines"),
        (lambda: rows("{i},{q},{i}"), "come in pairs"),
        (lambda: rows("{t},{i}"), "come in pairs"),
        (lambda: "magnitude,phase\n" + rows("{i},{q}"), "magnitude or phase"),
        (lambda: rows("{i},{q}").replace(".", ","), "decimal marks"),
        (lambda: rows("{i}\n{q}").replace(".", ","), "decimal marks"),
        (lambda: "I,Q\n", "no samples"),
        (lambda: rows("{i},{q}") + "#DIV/0!,1\n1,2\n", "line 6001"),
        (lambda: "I,Q\nn/a,1\n" + rows("{i},{q}"), "line 2"),
        (lambda: "I,Q\n" + rows("{i},"), "only one of I and Q"),
        (lambda: re.sub(r"-([\d.]+)", r"(\1)", rows("{i},{q}")), "in brackets"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_damaged_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(written(tmp_path / "a.csv", text().encode()))


@pytest.mark.parametrize("form", ["header", "semicolons", "one line, quoted", "numpy complex"])
def test_damaged_text(scratch, form):
    @settings(max_examples=60)
    @given(damaged(FORMS[form]()[:600].encode()))
    def check(data):
        reads_or_refuses(written(scratch / "damaged.csv", data), format="text")

    check()
