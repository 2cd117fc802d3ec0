"""Users' JSON and TOML are read rightly, and within bounds."""

import io
import json
import tomllib
from collections.abc import Iterator
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.errors import InputError
from streamrx.files.documents import members, read_toml
from streamrx.runtime.workers.topology import read_topology
from tests.sources.reading import damaged, memory_cap, written

STORED = Path(__file__).parents[1] / "promises" / "stored" / "0.1.0-d093f97"
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=90),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=8,
)
documents = st.dictionaries(st.sampled_from(["list", "a", "b"]), values | st.lists(values, max_size=5))


def streamed(data, piece_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streamrx.files.documents._PIECE_BYTES", piece_bytes)
        found = members(io.BytesIO(data), {"list"}, 1 << 20)
        return {key: list(value) if isinstance(value, Iterator) else value for key, value in found}


@given(
    documents,
    st.integers(4, 50),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([None, 1]),
)
def test_json_in_pieces_is_what_the_standard_library_reads(document, piece_bytes, encoding, indent):
    assert (
        streamed(json.dumps(document, indent=indent, ensure_ascii=False).encode(encoding), piece_bytes)
        == document
    )


@settings(max_examples=200)
@given(
    damaged(json.dumps({"a": [1.5e3, "x" * 80], "list": [{"b": None}, -12, [True]] * 4}).encode()),
    st.integers(4, 50),
)
def test_damaged_json_is_refused_exactly_where_the_standard_library_refuses_it(data, piece_bytes):
    def outcome(read):
        try:
            return document if isinstance(document := read(), dict) else None
        except ValueError:
            return None

    if b"\0" not in data[:piece_bytes]:  # Zeros there would pass for UTF-16.
        assert outcome(lambda: streamed(data, piece_bytes)) == outcome(
            lambda: json.loads(data.decode(errors="replace"))
        )


@pytest.mark.parametrize("line", ["{0} = 1", "[{0}]", "x = {{ {0} = 1 }}", "[[ {0} ]]"])
@pytest.mark.parametrize("part", ["a", '"a"', " 'a=,' "])
def test_a_key_of_60_000_parts_is_refused_unparsed(tmp_path, line, part):
    path = written(
        tmp_path / "hosts.toml", ("version = 1\n" + line.format(".".join([part] * 60_000))).encode()
    )
    with pytest.raises(InputError, match="dotted key of 60,000 parts"):
        read_topology(path)


def test_dots_in_strings_comments_and_numbers_are_no_keys(tmp_path):
    dots = "a." * 99
    lines = [f"# {dots}", f'a = "\\"{dots}"', f"b = '''{dots}\n{dots}''''", f'c = """{dots}"{dots}"""']
    text = "\n".join([*lines, f"d = [{'1.5, ' * 99}]"])
    assert read_toml(written(tmp_path / "a.toml", text.encode())) == tomllib.loads(text)


def padded(path, data, size):
    """With a hole after its first line, which takes no room on the disk."""
    head, _, tail = data.partition(b"\n")
    with path.open("wb") as file:
        file.write(head)
        file.seek(size)
        file.write(tail)
    return path


def replay(path):
    streamrx.decode(STORED / "capture.sigmf-meta", replay_trace=path, processes=1)


def resume(path):
    streamrx.simulate(out=path, packets=1, workers=1)


@pytest.mark.parametrize(("use", "name"), [(replay, "trace.json"), (resume, "results.json")])
def test_a_file_of_500_megabytes_is_refused_by_its_size(tmp_path, use, name):
    with pytest.raises(InputError, match=r"has 500 MB, (which is )?more than any"):
        use(padded(tmp_path / name, (STORED / name).read_bytes(), 500_000_000))


@pytest.mark.parametrize(("use", "key"), [(replay, "traceEvents"), (resume, "points")])
def test_a_long_file_of_rubbish_is_refused_in_little_memory(tmp_path, use, key):
    path = written(tmp_path / "a.json", b'{"%s": [%s[]]}' % (key.encode(), b"[]," * 10**7))
    with pytest.raises(InputError, match=r"a\.json is not a"):
        use(path)  # The first use loads modules.
    with memory_cap(5 << 20), pytest.raises(InputError):
        use(path)
