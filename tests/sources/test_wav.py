import io
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from streamrx.errors import InputError
from streamrx.sources.opening import open_input
from tests.sources.reading import damaged, read, reads_or_refuses, recording, samples_of, stored, written

DATA = stored(recording(), "<i2")[0]


def chunk(label, body, size=None):
    return label + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def layout(coding=1, channels=2, rate=20_000_000, bits=16, more=b""):
    return chunk(
        b"fmt ", struct.pack("<HHIIHH", coding, channels, rate, 0, channels * bits // 8, bits) + more
    )


def wav(*chunks, magic=b"RIFF"):
    return chunk(magic, b"WAVE" + b"".join(chunks))


@pytest.mark.parametrize("code", ["u1", "<i2", "<i4", "<f4", "<f8"])
@pytest.mark.parametrize("antennas", [1, 2])
def test_what_scipy_writes(tmp_path, code, antennas):
    data, expected = stored(recording(antennas), code)
    wavfile.write(file := io.BytesIO(), 25_000_000, np.frombuffer(data, code).reshape(-1, 2 * antennas))
    source = open_input(written(tmp_path / "a.wav", file.getvalue()))
    assert_array_equal(samples_of(source), expected)
    assert (source.sample_rate, source.notes) == (25e6, ())


def test_extra_chunks_are_not_samples(tmp_path):
    auxi = chunk(b"auxi", bytes(32) + struct.pack("<I", 2_437_000_000) + bytes(97))
    source = open_input(
        written(tmp_path / "a", wav(layout(), auxi, chunk(b"data", DATA), chunk(b"LIST", b"odd")))
    )
    assert_array_equal(samples_of(source), recording())
    assert (source.centre_hz, source.notes) == (2.437e9, ())


@pytest.mark.parametrize("size", [0, 4000, 2**31, 2**32 - 1])
def test_a_wrong_length_is_overruled(tmp_path, size):
    source = open_input(written(tmp_path / "a.wav", wav(layout(), chunk(b"data", DATA, size))))
    assert_array_equal(samples_of(source), recording())
    assert f"announces {size} bytes" in source.notes[0]


def test_rf64_and_extensible(tmp_path):
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 0, 0))
    extensible = layout(0xFFFE, more=struct.pack("<HHII12x", 22, 16, 3, 1))
    data = wav(sizes, extensible, chunk(b"data", DATA, 2**32 - 1), chunk(b"id3 ", bytes(80)), magic=b"RF64")
    assert_array_equal(read(written(tmp_path / "a.wav", data)), recording())


def test_flags_override_the_header(tmp_path):
    path = written(tmp_path / "a.wav", wav(layout(channels=1, rate=48000, bits=8), chunk(b"data", DATA)))
    source = open_input(path, format="ci16", rate=40e6, channels=1)
    assert_array_equal(samples_of(source), recording())
    assert source.sample_rate == 40e6
    assert sum("overrides" in note for note in source.notes) == 3


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (layout(rate=2_000_000), "20e6 or more"),
        (layout(channels=1), "two an antenna"),
        (layout(coding=6, bits=8), "WAV coding 6"),
        (b"", "fmt chunk"),
        (layout() + chunk(b"JUNK", b"", 2**32 - 1), "no data chunk"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        open_input(written(tmp_path / "a.wav", wav(header, chunk(b"data", DATA))))


@settings(max_examples=200)
@given(damaged(wav(layout(), chunk(b"auxi", bytes(37)), chunk(b"data", DATA[:400])), within=92))
def test_damaged_headers(scratch, data):
    reads_or_refuses(written(scratch / "damaged.wav", data))
