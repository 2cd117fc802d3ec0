import gzip
from threading import Event

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from streamrx.errors import InputError
from streamrx.sources.feeds import ByteBlock, Feed
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.opening import open_input
from streamrx.sources.sample_types import sample_type_named
from tests.air import REAL_CAPTURES, real_capture
from tests.shared_data import shared_file
from tests.sources.reading import interleaved, read, reads_or_refuses, recording, samples_of, stored, written

TYPES = {"ci8": "i1", "cu8": "u1"} | {
    f"c{kind}{8 * size}_{order}": f"{mark}{kind}{size}"
    for kind, size in [("i", 2), ("u", 2), ("i", 4), ("u", 4), ("f", 4), ("f", 8)]
    for order, mark in [("le", "<"), ("be", ">")]
}
each_type = pytest.mark.parametrize("name", TYPES)


@each_type
@pytest.mark.parametrize("antennas", [1, 3])
def test_every_type_is_read_when_named_and_inferred_when_not(tmp_path, name, antennas):
    data, expected = stored(recording(antennas), TYPES[name])
    path = written(tmp_path / "capture.bin", data)
    assert_array_equal(read(path, format=name, channels=antennas), expected)
    source = open_input(path, channels=antennas)
    assert f"as {name} (inferred" in source.notes[0]
    assert_array_equal(samples_of(source), expected)


@pytest.mark.parametrize("name", REAL_CAPTURES)
def test_real_captures_need_no_flags(name):
    expected = real_capture(name).samples
    assert_array_equal(read(shared_file(f"captures/{name}.dat")), expected)


@each_type
def test_every_type_is_inferred_from_a_real_radios_samples(tmp_path, name):
    data, _ = stored(real_capture("dot11n_58.5mbps").samples, TYPES[name])
    assert open_input(written(tmp_path / "capture.bin", data)).sample_type.name == name


@pytest.mark.parametrize("name", ["ci8", "cu8", "ci16_le", "ci16_be", "cf32_le", "cf32_be", "cf64_le"])
@pytest.mark.parametrize("level", [0.6, 3, 30])
@pytest.mark.parametrize("dc", [0, 40 + 50j])
def test_inference_needs_only_noise_at_any_level(tmp_path, name, level, dc):
    kind = np.dtype(TYPES[name])
    values = np.random.default_rng(1).normal(0, level, (20000, 2)) + np.array([dc.real, dc.imag])
    values = values * 1e-4 if kind.kind == "f" else values.round().clip(-128, 127) + 128 * (kind.kind == "u")
    source = open_input(written(tmp_path / "noise", values.astype(kind).tobytes()))
    assert source.sample_type.name == name


@pytest.mark.parametrize(
    ("name", "prepare"),
    [
        ("ci16_le", lambda x: (x / 16).round() * 16),
        ("ci16_le", lambda x: (x / 16).round()),
        ("ci16_le", lambda x: (x * 4).clip(-32768, 32767)),
        ("cf32_le", lambda x: x / 32767),
        ("cf32_le", lambda x: x * 1e-20),
        ("cf32_le", lambda x: np.where(np.arange(len(x))[:, None] % 50, x / 32767, np.nan)),
        ("cf64_le", lambda x: (x / 32767).astype(np.float32)),
        ("ci16_le", lambda x: np.pad(x[:1000], ((1_000_100, 900_000), (0, 0)))),
    ],
    ids=["left-justified", "12-bit", "clipped", "unit", "tiny", "NaN", "widened", "nearly all silence"],
)
def test_inference_of_what_radios_and_scripts_write(tmp_path, name, prepare):
    data = prepare(interleaved(recording()).astype(np.float64)).astype(TYPES[name]).tobytes()
    assert open_input(written(tmp_path / "capture", data)).sample_type.name == name


def test_frames_decide_where_the_bytes_do_not(tmp_path):
    values = interleaved(recording())
    data = (values * 75 / values.std()).round().clip(-128, 127).astype("i1").tobytes()
    assert "as ci8 (inferred from its frames)" in open_input(written(tmp_path / "loud", data)).notes[0]


def test_random_bytes_get_a_question_unless_the_name_answers_it(tmp_path):
    data = np.random.default_rng(2).bytes(40000)
    with pytest.raises(InputError, match="Give --format"):
        open_input(written(tmp_path / "random.bin", data))
    assert "as cu8 (its name says)" in open_input(written(tmp_path / "random.cu8", data)).notes[0]


def test_a_wrong_flag_is_obeyed_and_the_right_type_is_known(tmp_path):
    path = written(tmp_path / "capture", stored(recording(), "<i2")[0])
    assert open_input(path, format="cf32").likelier_format() == "ci16_le"
    assert open_input(path, format="sc16").likelier_format() is None
    assert open_input(written(path, b"12 -7\n" * 999), format="ci16").likelier_format() == "text"


@pytest.mark.parametrize(
    ("alias", "name"),
    [
        ("ci16", "ci16_le"),
        ("sc16", "ci16_le"),
        ("CS16", "ci16_le"),
        ("fc32", "cf32_le"),
        ("double", "cf64_le"),
        ("int16be", "ci16_be"),
        ("cs8", "ci8"),
        ("cu8_le", "cu8"),
    ],
)
def test_aliases(alias, name):
    assert sample_type_named(alias).name == name


@pytest.mark.parametrize("scale", [1e-300, 1e-50, 1e50, 1e300])
def test_doubles_of_any_scale_survive(tmp_path, scale):
    expected = np.pad(np.tile(recording(), 8), ((0, 0), (70_000, 0)))
    samples = read(written(tmp_path / "doubles", (expected.astype(np.complex128) * scale).tobytes()))
    gain = np.abs(samples).max() / np.abs(expected).max()
    assert 1e-6 < gain < 1e6
    assert_allclose(samples / gain, expected, rtol=1e-5)


def test_one_file_an_antenna_even_of_unequal_lengths(tmp_path):
    expected = np.tile(recording(2), 12)
    first = written(tmp_path / "ch0", stored(expected[:1], "<i2")[0])
    second = written(tmp_path / "ch1", stored(expected[1:, :-500], "<f8")[0])
    expected[1, -500:] = 0
    source = open_input([first, second])
    assert_array_equal(samples_of(source) * np.array(source.scale.units)[:, None], expected)
    assert source.paths == (first, second)
    assert "differ in length" in source.notes[-1]


def test_a_cut_off_sample_is_reported(tmp_path):
    source = open_input(written(tmp_path / "cut", stored(recording(), "<i2")[0][:-1]))
    assert_array_equal(samples_of(source), recording()[:, :-1])
    assert "cut off" in source.notes[-1]


class Pieces(Feed):
    name = "pieces"
    live = True

    def __init__(self, blocks):
        self.pieces = blocks

    def blocks(self, stop):
        return iter(self.pieces)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=12))
def test_samples_keep_their_places_however_bytes_are_split_or_lost(sizes):
    data = np.arange(1000, dtype="<i2").tobytes()
    blocks, position = [], 0
    for lost, size in sizes:
        blocks.append(ByteBlock(data[position + lost : position + lost + size], lost))
        position += lost + size
    position = 0
    for chunk in RawSource(Pieces(blocks), sample_type_named("ci16"), 2).chunks(Event()):
        position += chunk.lost
        assert_array_equal(chunk.samples[0].real, 4 * (position + np.arange(chunk.samples.shape[1])))
        position += chunk.samples.shape[1]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (b"", {}, "is empty"),
        (gzip.compress(bytes(999))[:11], {}, "compressed, and cut off"),
        (b"\xd4\xc3\xb2\xa1" + bytes(99), {}, "packet capture"),
        (b"These are words, and nothing else.\n" * 40, {}, "text with no samples"),
        (bytes(8), {"format": "ci12"}, "not a sample type"),
        (bytes(8), {"format": "rf32_le"}, "needs I and Q"),
        (bytes(8), {"rate": 20}, "in Hz"),
        (bytes(8), {"rate": float("nan")}, "in Hz"),
        (bytes(8), {"channels": 0}, "from 1 to 8"),
        (bytes(8), {"channels": 10**9}, "from 1 to 8"),
        (bytes(8), {"channels": 1.5}, "from 1 to 8"),
        (bytes(8), {"replay": 0}, "fraction of the true rate"),
        (bytes(8), {"idle_timeout": -1}, "positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(tmp_path, data, options, cause):
    with pytest.raises(InputError, match=cause):
        open_input(written(tmp_path / "input", data), **options)


def test_what_is_not_a_file_is_refused(tmp_path):
    for inputs, cause in [(tmp_path, "directory"), (tmp_path / "x", "No such file"), ([], "Give a path")]:
        with pytest.raises(InputError, match=cause):
            open_input(inputs)
    with pytest.raises(InputError, match="too many"):
        open_input([tmp_path] * 9)


@given(st.binary(max_size=40), st.integers(1, 60), st.sampled_from(["", ".wav", ".npy", ".csv", ".sigmf"]))
def test_any_bytes_are_read_or_refused(scratch, data, repeats, suffix):
    reads_or_refuses(written(scratch / f"any{suffix}", data * repeats))
