import gzip
import io
from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat

from streamrx.errors import InputError
from streamrx.sources.formats import matlab_export
from streamrx.sources.formats.arrays import find_facts, find_samples
from streamrx.sources.opening import open_input
from tests.sources.reading import damaged, interleaved, read, reads_or_refuses, recording, samples_of, written
from tests.sources.recorders import mat73

FORMS = {
    "vector": (1, lambda x: x[0]),
    "column": (1, lambda x: x.T),
    "rows": (3, lambda x: x),
    "columns": (3, lambda x: x.T.copy()),
    "column-major": (3, np.asfortranarray),
    "big-endian doubles": (2, lambda x: x.astype(">c16")),
    "strided": (2, lambda x: x.repeat(2, axis=1)[:, ::2]),
    "real, in turn": (1, lambda x: interleaved(x).ravel().astype("i2")),
    "real columns": (2, interleaved),
    "real rows": (1, lambda x: interleaved(x).T.copy()),
    "unsigned": (1, lambda x: (interleaved(x) + 32768).astype(">u2")),
    "last axis": (3, lambda x: np.stack([x.real, x.imag], axis=-1)),
}


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def mat(variables, **options):
    savemat(buffer := io.BytesIO(), variables, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_arrays_and_their_files(tmp_path, form):
    antennas, arrange = FORMS[form]
    expected = np.tile(recording(antennas), 11)
    assert_array_equal(read(arrange(expected)), expected)
    assert_array_equal(read(written(tmp_path / "no-suffix", npy(arrange(expected)))), expected)


def test_chunks_are_copies():
    samples = recording().copy()
    assert not np.shares_memory(next(open_input(samples).chunks(Event())).samples, samples)


def test_an_empty_array_is_an_empty_source():
    assert read(np.empty((2, 0), np.complex64)).shape == (2, 0)


def test_a_cut_off_npy_gives_what_is_there_or_says_why_not(tmp_path):
    source = open_input(written(tmp_path / "one.npy", npy(recording())[:-803]))
    assert_array_equal(samples_of(source), recording()[:, :-101])
    assert "cut off" in source.notes[0]
    with pytest.raises(InputError, match="cut off"):
        open_input(written(tmp_path / "two.npy", npy(recording(2))[:-803]))


@pytest.mark.parametrize(
    "array",
    [
        np.zeros((9, 99), complex),
        np.zeros((2, 2, 99), complex),
        np.zeros((3, 99)),
        np.array(["1+2j"]),
        np.array([{}]),
        np.array(1j),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_other_arrays_are_refused(tmp_path, array):
    for inputs in (array, written(tmp_path / "a.npy", npy(array))):
        with pytest.raises(InputError, match="shape"):
            open_input(inputs)


@settings(max_examples=200)
@given(damaged(npy(np.ones((2, 50), np.complex64)), within=80))
def test_damaged_npy_headers(scratch, data):
    reads_or_refuses(written(scratch / "damaged.npy", data))


def test_mat_with_its_rate(tmp_path):
    variables = {"rx": recording(2).T.astype(complex), "Fs": 25e6, "t": np.arange(999.0), "comment": "x"}
    source = open_input(written(tmp_path / "a.mat", mat(variables, do_compression=True)))
    assert_array_equal(samples_of(source), recording(2))
    assert source.sample_rate == 25e6


@pytest.mark.parametrize(
    ("variables", "options", "wanted", "name", "rate"),
    [
        (lambda x: {"Y": x, "XDelta": 1 / 40e6}, {}, "", "Y", 40e6),
        (lambda x: {"I": x.real.astype("i2"), "Q": x.imag.astype("i2")}, {}, "", "I + j Q", None),
        (lambda x: {"capture": {"iq": x, "sampleRate": 3e7}}, {}, "", "capture.iq", 3e7),
        (lambda x: {"tx": x * 2, "rx": x}, {}, "rx", "rx", None),
        (lambda x: {"x": x, "cfg": {"rate": 0.5}, "rate": 24e6, "Fs": 2e7}, {}, "", "x", 2e7),
        (lambda x: {"x": x}, {"format": "4"}, "", "x", None),
    ],
)
def test_mat_variables(tmp_path, variables, options, wanted, name, rate):
    path = written(tmp_path / "a.mat", mat(variables(recording()[0]), **options))
    with path.open("rb") as file:
        arrays = matlab_export.mat_variables(file, "a.mat", wanted)
    found, samples = find_samples(arrays, "a.mat", wanted)
    assert (found, find_facts(arrays).rate) == (name, rate)
    assert_array_equal(np.hstack(list(samples.slabs(0, 1000, 0))), recording()[0])


def test_mat_version_7_3(tmp_path):
    long, words = np.tile(recording(2), 11), np.full(99, 65, np.uint16)
    variables = {"capture/rx": long.T.astype(complex), "capture/Fs": 25e6, "fc": 2.437e9, "comment": words}
    source = open_input(mat73(tmp_path / "a.mat", variables))
    assert (source.sample_rate, source.centre_hz) == (25e6, 2.437e9)
    assert any("capture.rx" in note for note in source.notes)
    assert_array_equal(samples_of(source), long)


def test_plain_hdf5_with_its_rate_as_an_attribute_also_compressed(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("iq", data=recording()[0]).attrs["sample_rate"] = 40e6
    source = open_input(written(tmp_path / "a.h5.gz", gzip.compress((tmp_path / "a.h5").read_bytes())))
    assert source.sample_rate == 40e6
    assert_array_equal(samples_of(source), recording())


@pytest.mark.slow
@pytest.mark.parametrize("version", ["7", "7.3"])
@settings(max_examples=4)
@given(data=st.data())
def test_damaged_mat_files(scratch, version, data):
    """Few, since each takes a process. The reading itself is the libraries'."""
    variables = {"x": recording()[:, :200], "fs": 25e6}
    whole = mat(variables) if version == "7" else mat73(scratch / "whole.mat", variables).read_bytes()
    reads_or_refuses(written(scratch / "damaged.mat", whole[:128] + data.draw(damaged(whole[128:]))))


def test_mat_refusals(tmp_path, monkeypatch):
    both = written(tmp_path / "a.mat", mat({"tx": recording(), "rx": recording()}))
    with pytest.raises(InputError, match=r"tx .*rx .*--variable"):
        open_input(both)
    with pytest.raises(InputError, match="cut off or damaged"):
        open_input(written(tmp_path / "b.mat", b"MATLAB 7.3 MAT-file"))
    with written(tmp_path / "c.mat", b"MATLAB 5.0").open("ab") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        open_input(tmp_path / "c.mat")
    monkeypatch.setattr(matlab_export, "MAX_ELEMENTS", 1000)
    with pytest.raises(InputError, match=r"over the limit.*-v7\.3"), both.open("rb") as file:
        matlab_export.mat_variables(file, "a.mat", "")


def test_a_mat_file_that_crashes_its_reader_is_refused(tmp_path):
    data = bytearray(mat({"x": recording()}))
    data[176] = 0  # the type of the real part's elements
    with pytest.raises(InputError, match="damaged"):
        open_input(written(tmp_path / "a.mat", data))
