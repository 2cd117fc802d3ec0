import hashlib
import json
from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from streamrx.errors import InputError
from streamrx.sources.opening import open_input
from tests.sources.reading import (
    damaged,
    memory_cap,
    read,
    reads_or_refuses,
    recording,
    samples_of,
    stored,
    written,
)
from tests.sources.recorders import tar
from tests.sources.test_raw import TYPES

DATA = stored(recording(), "<i2")[0]


def core(**fields):
    return {f"core:{key}": value for key, value in fields.items() if value is not None}


def metadata(captures=(), **fields):
    fields = {"datatype": "ci16_le", "version": "1.2.5", "sample_rate": 20e6} | fields
    return json.dumps({"global": core(**fields), "captures": captures, "annotations": []}).encode()


def save(folder, data=DATA, stem="a", **described):
    written(folder / f"{stem}.sigmf-data", data)
    return written(folder / f"{stem}.sigmf-meta", metadata(**described))


def two_antennas(folder=""):
    files = {}
    for stem, samples in zip("ba", recording(2), strict=True):
        files |= {
            f"{folder}{stem}.sigmf-meta": metadata(),
            f"{folder}{stem}.sigmf-data": stored(samples[None], "<i2")[0],
        }
    digest = hashlib.sha512(metadata()).hexdigest()
    streams = [{"name": "b", "hash": digest}, ["a", digest]]
    return files | {"both.sigmf-collection": json.dumps({"collection": core(streams=streams)}).encode()}


@pytest.mark.parametrize("datatype", TYPES)
def test_every_complex_datatype_with_two_channels(tmp_path, datatype):
    data, expected = stored(recording(2), TYPES[datatype])
    assert_array_equal(read(save(tmp_path, data, datatype=datatype, num_channels=2)), expected)


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ""])
def test_either_file_or_the_stem_names_it(tmp_path, suffix):
    captures = [core(sample_start=0, frequency=5.18e9, datetime="2001-09-09T01:46:40.5Z")]
    meta = save(tmp_path, stem="ch.36", sample_rate=30.72e6, captures=captures)
    source = open_input(tmp_path / f"ch.36{suffix}")
    assert_array_equal(samples_of(source), recording())
    assert (source.sample_rate, source.centre_hz, source.epoch_ns) == (30.72e6, 5.18e9, 10**18 + 5 * 10**8)
    assert set(source.paths) == {meta, meta.with_suffix(".sigmf-data")}


def test_what_the_sigmf_package_writes(tmp_path):
    from sigmf import SigMFFile

    written(tmp_path / "a.sigmf-data", DATA)
    file = SigMFFile(
        data_file=tmp_path / "a.sigmf-data", global_info=core(datatype="ci16_le", sample_rate=4e7)
    )
    file.add_capture(0)
    file.tofile(tmp_path / "a.sigmf-meta")
    file.archive(tmp_path / "packed.sigmf")
    for name in ("a", "packed"):
        assert_array_equal(read(tmp_path / name), recording())


def test_a_missing_rate_is_assumed_aloud_and_flags_override(tmp_path):
    source = open_input(save(tmp_path, sample_rate=None))
    assert source.sample_rate == 20e6
    assert "no sample rate" in source.notes[0]
    wrong = save(tmp_path, datatype="rf32_le", sample_rate=1e6, num_channels=99)
    source = open_input(wrong, format="ci16", rate=25e6, channels=1)
    assert_array_equal(samples_of(source), recording())
    assert source.sample_rate == 25e6
    assert sum("overrides" in note for note in source.notes) == 3


@pytest.mark.parametrize("offset", [0, 10**6])
def test_header_bytes_precede_each_segment(tmp_path, offset):
    written(tmp_path / "a.bin", b"HEAD!" + DATA[:2000] + b"HDR" + DATA[2000:] + b"trailer")
    captures = [core(sample_start=offset, header_bytes=5), core(sample_start=offset + 500, header_bytes=3)]
    written(tmp_path / "a.sigmf-meta", metadata(captures, dataset="a.bin", trailing_bytes=7, offset=offset))
    for name in ("a.sigmf-meta", "a.bin"):
        assert_array_equal(read(tmp_path / name), recording())


def test_a_jump_in_the_global_index_is_a_loss(tmp_path):
    captures = [core(sample_start=s, global_index=g) for s, g in [(0, 50), (100, 150), (300, 357)]]
    chunks = open_input(save(tmp_path, captures=captures)).chunks(Event())
    assert [(chunk.lost, chunk.samples[0, 0]) for chunk in chunks] == [
        (lost, recording()[0, first]) for lost, first in [(0, 0), (0, 100), (7, 300)]
    ]


def test_antennas_stay_aligned_when_they_lose_different_samples(tmp_path):
    def losing(stem, first, end):
        captures = [core(sample_start=0, global_index=0), core(sample_start=first, global_index=end)]
        return save(tmp_path, DATA[: 4 * first] + DATA[4 * end :], stem, captures=captures)

    chunks = list(open_input([losing("a", 100, 130), losing("b", 120, 150)]).chunks(Event()))
    expected = recording().repeat(2, axis=0)
    expected[0, 100:130] = expected[1, 120:150] = 0
    assert sum(chunk.lost for chunk in chunks) == 10
    assert_array_equal(np.hstack([np.pad(c.samples, ((0, 0), (c.lost, 0))) for c in chunks]), expected)


def test_a_collection_is_one_recording_an_antenna_in_its_order(tmp_path):
    for name, data in two_antennas().items():
        written(tmp_path / name, data)
    source = open_input(tmp_path / "both")
    assert_array_equal(samples_of(source), recording(2))
    assert (len(source.paths), source.notes) == (5, ())
    written(tmp_path / "a.sigmf-meta", metadata(description="edited"))
    assert "hash differs" in open_input(tmp_path / "both").notes[0]


def test_archives(tmp_path):
    files = two_antennas("deep/er/")
    assert_array_equal(read(written(tmp_path / "with.sigmf", tar(files))), recording(2))
    del files["both.sigmf-collection"]
    path = written(tmp_path / "without.tar", tar(files))
    with pytest.raises(InputError, match=r"deep/er/b, deep/er/a.*--recording"):
        open_input(path)
    assert_array_equal(read(path, recording="a"), recording(2)[1:])


def test_a_cut_off_archive_gives_what_is_there(tmp_path):
    data = tar({"a.sigmf-meta": metadata(), "a.sigmf-data": DATA})
    source = open_input(written(tmp_path / "a.sigmf", data[: 3 * 512 + 4000]))
    assert_array_equal(samples_of(source), recording()[:, :1000])
    assert "cut off" in source.notes[0]


@pytest.mark.parametrize("order", [sorted, list], ids=["before the rest", "after the rest"])
def test_annotations_of_any_length_take_no_memory(tmp_path, order):
    document = json.loads(metadata()) | {"annotations": [core(sample_start=0, comment="x" * 7000)] * 10_000}
    meta = written(save(tmp_path), json.dumps({key: document[key] for key in order(document)}).encode())
    assert meta.stat().st_size > 64 << 20
    with memory_cap(5 << 20):
        assert_array_equal(read(meta), recording())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_metadata_saved_by_windows(tmp_path, encoding):
    meta = save(tmp_path, description="here")
    meta.write_bytes(meta.read_text().replace("here", "Zürich").encode(encoding))
    assert_array_equal(read(meta), recording())


@pytest.mark.parametrize(
    ("described", "cause"),
    [
        ({"datatype": None}, "no core:datatype"),
        ({"datatype": "ri16_le"}, "needs I and Q"),
        ({"num_channels": 10**12}, "from 1 to 8"),
        ({"num_channels": 1.5}, "whole number"),
        ({"sample_rate": 2e6}, "20e6 or more"),
        ({"sample_rate": "fast"}, "must be a number"),
        ({"metadata_only": True}, "metadata_only"),
        ({"dataset": "../a.sigmf-data"}, "bare name"),
        ({"dataset": "gone.bin"}, "lacks"),
        ({"dataset": "a\0b"}, "lacks"),
        ({"trailing_bytes": 10**9}, "no samples"),
        ({"captures": [core(header_bytes=-1)]}, "whole number"),
        ({"extensions": [{"name": "packing", "version": "1", "optional": False}]}, "extension 'packing'"),
    ],
)
def test_refusals_name_the_cause(tmp_path, described, cause):
    with pytest.raises(InputError, match=cause):
        open_input(save(tmp_path, **described))


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.integers(0, 99) | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("name"), inner),
    max_leaves=3,
)


def some_of(keys):
    return st.dictionaries(st.sampled_from(keys.split()), anything, max_size=2)


@settings(max_examples=100)
@given(
    some_of("datatype sample_rate num_channels offset trailing_bytes dataset extensions metadata_only"),
    st.lists(some_of("sample_start header_bytes global_index frequency datetime"), max_size=3),
)
def test_metadata_with_any_values(scratch, fields, captures):
    reads_or_refuses(save(scratch, DATA[:800], captures=[core(**capture) for capture in captures], **fields))


@given(anything)
def test_collections_with_any_streams(scratch, streams):
    text = json.dumps({"collection": core(streams=streams)})
    reads_or_refuses(written(scratch / "any.sigmf-collection", text.encode()))


@given(damaged(metadata([core(sample_start=0, header_bytes=4)])))
def test_damaged_metadata(scratch, text):
    reads_or_refuses(written(save(scratch), text))


@given(damaged(tar({"é/a.sigmf-meta": metadata(), "é/a.sigmf-data": DATA[:800]}), within=3600))
def test_damaged_archives(scratch, data):
    reads_or_refuses(written(scratch / "damaged.sigmf", data))
