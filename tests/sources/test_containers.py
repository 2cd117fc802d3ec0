"""Each container gives its samples and what it says of them, however it is packed, whole or damaged."""

import io
import re
import shutil
import struct
import subprocess
import zipfile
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
from tests.sources.recorders import (
    COMPRESSORS,
    as_oldest_tar,
    bbsignals,
    blue,
    iq_tar,
    matlab_bb,
    meta_header,
    sdriq,
    siq,
    spike_header,
    tar,
    wv,
    zipped,
)
from tests.sources.test_arrays import npy
from tests.sources.test_live import fifo
from tests.sources.test_sigmf import core, metadata
from tests.sources.test_wav import chunk, layout, wav

SAMPLES = recording()[:, :1500]
DATA = stored(SAMPLES, "<i2")[0]
RATE, CENTRE, SECOND = 30.72e6, 5.18e9, 1_700_000_000 * 10**9


def as_type(code):
    return stored(SAMPLES, code)[0]


def npz(**arrays):
    return zipped({f"{name}.npy": npy(array) for name, array in arrays.items()})


TUNED = [core(sample_start=0, frequency=CENTRE)]
SIGMF = {"r/a.sigmf-data": DATA, "r/a.sigmf-meta": metadata(TUNED, sample_rate=RATE)}
THREE_BYTES = np.frombuffer(as_type("<i4"), np.uint8).reshape(-1, 4)[:, :3].tobytes()
ROWS = "".join(f"{sample.real:g},{sample.imag:g}\n" for sample in SAMPLES[0])
SEGMENTS = [
    (meta_header(4000, (5, 0.0), RATE, rx_freq=CENTRE), DATA[:4000]),
    (meta_header(0, (5, 1000 / RATE), RATE), DATA[4000:]),
]
# By the name of the file to open: the files, the frequency and the time. All but bare samples state the rate.
RECORDINGS = {
    "a.cs16": ({"a.cs16": DATA}, None, None),
    "a.npy": ({"a.npy": npy(SAMPLES)}, None, None),
    "a.npz": ({"a.npz": npz(iq=SAMPLES, fs=RATE, center_freq=CENTRE, note="text")}, CENTRE, None),
    "a.csv": ({"a.csv": f"Sample Rate,{RATE}\nI,Q\n{ROWS}".encode()}, None, None),
    "x_5180000kHz_IQ.wav": (
        {"x_5180000kHz_IQ.wav": wav(layout(rate=int(RATE), bits=24), chunk(b"data", THREE_BYTES))},
        CENTRE,
        None,
    ),
    "a.sigmf": ({"a.sigmf": tar(SIGMF)}, CENTRE, None),
    "a.sigmf.zip": ({"a.sigmf.zip": zipped(SIGMF)}, CENTRE, None),
    "a.sigmf-data": ({name[2:]: data for name, data in SIGMF.items()}, CENTRE, None),
    "a.iq.tar": ({"a.iq.tar": iq_tar(as_type("<f4"), RATE, "float32")}, CENTRE, None),
    "old.iq.tar": ({"old.iq.tar": as_oldest_tar(iq_tar(DATA, RATE))}, CENTRE, None),
    "a.bb": ({"a.bb": matlab_bb(DATA, RATE, 1500)}, CENTRE, None),
    "a.bbsignals": (
        {"a.bbsignals": bbsignals(np.frombuffer(DATA, "<i2").reshape(-1, 1, 2), 3, b"C")},
        None,
        None,
    ),
    "float.iq": (
        {"float.xml": spike_header(RATE, "Complex Float"), "float.iq": as_type("<f4")},
        CENTRE,
        SECOND,
    ),
    "a.wv": ({"a.wv": wv(DATA, RATE)}, None, None),
    "a.siq": ({"a.siq": siq(as_type(">f4"), RATE, "IQ-Single", "Big", 1531)}, CENTRE, SECOND + 123_456_789),
    "a.siqd": ({"a.siqh": siq(b"", RATE), "a.siqd": DATA}, CENTRE, SECOND + 123_456_789),
    "a.sdriq": ({"a.sdriq": sdriq(DATA, RATE)}, CENTRE, SECOND + 123 * 10**6),
    "old.sdriq": ({"old.sdriq": sdriq(as_type("<i4"), RATE, 24, SECOND // 10**9)}, CENTRE, SECOND),
    "a.tmp": ({"a.tmp": blue(DATA, RATE, start=1030)}, CENTRE, SECOND + 25 * 10**7),
    "big.tmp": ({"big.tmp": blue(as_type("<f8"), RATE, "CD", ">")}, CENTRE, SECOND + 25 * 10**7),
    "a.det": (
        {"a.tmp": blue(DATA, RATE, data_order=">", detached=True), "a.det": as_type(">i2")},
        CENTRE,
        SECOND + 25 * 10**7,
    ),
    "a.iq": ({"a.xml": spike_header(RATE), "a.iq": DATA}, CENTRE, SECOND),
    "inline.dat": ({"inline.dat": b"".join(map(b"".join, SEGMENTS))}, CENTRE, None),
    "apart.dat": (
        {"apart.dat.hdr": b"".join(header for header, _ in SEGMENTS), "apart.dat": DATA},
        CENTRE,
        None,
    ),
    (GQRX := "gqrx_20231114_221320_5180000000_30720000_fc.raw"): ({GQRX: as_type("<f4")}, CENTRE, SECOND),
}
each_recording = pytest.mark.parametrize("name", RECORDINGS)


def laid_out(folder, files):
    for name, data in files.items():
        written(folder / name, data)


def check(path, name):
    source = open_input(path)
    chunks = list(source.chunks(Event()))
    assert_array_equal(np.hstack([each.samples for each in chunks]), SAMPLES)
    assert not any(each.lost for each in chunks)
    time_ns, centre_hz, _ = chunks[0].stamp or (source.epoch_ns, source.centre_hz, None)
    assert (centre_hz, time_ns) == RECORDINGS[name][1:]
    assert source.sample_rate == (20e6 if name in ("a.cs16", "a.npy", "a.bbsignals") else RATE)
    return source


@each_recording
def test_a_container_needs_no_flag_and_either_of_its_files_names_it(tmp_path, name):
    laid_out(tmp_path, files := RECORDINGS[name][0])
    for each in files:
        assert set(check(tmp_path / each, name).paths) == {tmp_path / file for file in files}


@each_recording
@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compressed(tmp_path, name, suffix):
    laid_out(
        tmp_path, {each + suffix: COMPRESSORS[suffix](data) for each, data in RECORDINGS[name][0].items()}
    )
    check(tmp_path / f"{name}{suffix}", name)


@each_recording
@pytest.mark.parametrize(
    "pack",
    [
        tar,
        zipped,
        lambda files: zipped(files, zipfile.ZIP_STORED),
        lambda files: zipped(files, zipfile.ZIP_BZIP2),
    ],
    ids=["tar", "deflate", "stored", "bzip2"],
)
def test_in_an_archive(tmp_path, name, pack):
    files = {f"folder/{each}": data for each, data in RECORDINGS[name][0].items()}
    check(written(tmp_path / "packed", pack(files | {"__MACOSX/folder/._a": b"junk"})), name)


@pytest.mark.parametrize("name", ["x_5180000kHz_IQ.wav", "a.wv", "a.siq", "a.sdriq", "inline.dat", GQRX])
def test_through_a_pipe(tmp_path, name):
    check(fifo(tmp_path / name, RECORDINGS[name][0][name]), name)


def test_an_archive_of_several_names_them_and_the_choice_works(tmp_path):
    path = written(
        tmp_path / "a.tgz", COMPRESSORS[".gz"](tar({"x/one.cs16": DATA, "x/two.cs16": DATA[:4000]}))
    )
    with pytest.raises(InputError, match=r"x/one\.cs16, x/two\.cs16\. Choose one with --recording"):
        open_input(path)
    assert_array_equal(read(path, recording="two.cs16"), SAMPLES[:, :1000])


def test_following_the_choices_reaches_any_recording_in_nested_archives(tmp_path):
    inner = zipped({"one.cs16": DATA[:4000], "two.cs16": DATA[:2000]})
    path = written(tmp_path / "a.tar", tar({"README": b"words", "x/m.zip": inner, "a.sigmf": tar(SIGMF)}))
    with pytest.raises(InputError, match=r"holds x/m\.zip/one\.cs16, x/m\.zip/two\.cs16\."):
        open_input(path, recording="m.zip")
    assert_array_equal(read(path, recording="x/m.zip/two.cs16"), SAMPLES[:, :500])
    assert_array_equal(read(path, recording="a.sigmf"), SAMPLES)
    beside_sigmf = written(tmp_path / "b.zip", zipped(SIGMF | {"b.cs16": DATA[:4000]}))
    assert_array_equal(read(beside_sigmf, recording="b.cs16"), SAMPLES[:, :1000])


def test_an_archive_cut_before_its_metadata_says_how_to_get_the_samples(tmp_path):
    path = written(tmp_path / "a.sigmf", tar(SIGMF)[: 512 + 4000])
    with pytest.raises(InputError, match="cut off") as refusal:
        open_input(path)
    assert_array_equal(
        read(path, recording=re.search(r"--recording (\S+)", str(refusal.value))[1]), SAMPLES[:, :1000]
    )


def test_several_channels_of_an_iq_tar_and_what_it_cannot_give(tmp_path):
    path = written(tmp_path / "a.iq.tar", iq_tar(stored(recording(3), "<i2")[0], RATE, channels=3))
    assert_array_equal(read(path), recording(3))
    with pytest.raises(InputError, match="'polar' samples"):
        open_input(written(path, iq_tar(DATA, RATE, form="polar")))


def test_a_type_given_for_a_compressed_file_is_that_of_its_content(tmp_path):
    assert_array_equal(read(written(tmp_path / "a", COMPRESSORS[".gz"](DATA)), format="ci16"), SAMPLES)
    look_alike = written(tmp_path / "b", b"\x1f\x8b\x08\0" + b"\xff" * 8 + DATA)
    assert_array_equal(read(look_alike, format="ci16")[:, 3:], SAMPLES)


@pytest.mark.parametrize("name", ["a.cs16.gz", "a.npz", "a.sigmf.zst"])
def test_a_long_compressed_file_takes_little_memory(tmp_path, name):
    pattern, repeats = recording(2)[:, :2000], 2000
    if name == "a.npz":
        data = npz(iq=np.tile(pattern, repeats))
    else:
        data = stored(pattern, "<f4")[0] * repeats
        described = metadata(datatype="cf32_le", num_channels=2)
        data = tar({"a.sigmf-data": data, "a.sigmf-meta": described}) if "sigmf" in name else data
        data = COMPRESSORS[name[name.rindex(".") :]](data)
    path, count = written(tmp_path / name, data), 0
    with memory_cap(pattern.nbytes * repeats // 3):
        for each in open_input(path, channels=2).chunks(Event()):
            assert_array_equal(each.samples[:, 0], pattern[:, count % 2000])
            count += each.samples.shape[1]
    assert count == 2000 * repeats


def test_a_compressed_file_that_is_cut_off_or_corrupt_gives_what_is_there_and_says_so(tmp_path):
    packed = COMPRESSORS[".gz"](stored(recording(), "<i2")[0])
    source = open_input(written(tmp_path / "cut.gz", packed[: len(packed) // 2]))
    samples = samples_of(source)
    assert samples.size > recording().size // 3
    assert_array_equal(samples, recording()[:, : samples.size])
    assert any("cut off" in note for note in source.notes)
    chunks = open_input(written(tmp_path / "bad.gz", packed[:-8] + bytes(8))).chunks(Event())
    assert_array_equal(next(chunks).samples, recording())
    with pytest.raises(InputError, match=r"bad\.gz is damaged \(CRC"):
        next(chunks)


@st.composite
def spoiled(draw, name, spoil):
    """The files of a recording, of which one is spoiled, perhaps inside or outside compression."""
    files = dict(RECORDINGS[name][0])
    victim, suffix = draw(st.sampled_from(sorted(files))), draw(st.sampled_from(["", *COMPRESSORS]))
    compress = COMPRESSORS.get(suffix, bytes)
    data = files.pop(victim)
    data = compress(draw(spoil(data))) if draw(st.booleans()) else draw(spoil(compress(data)))
    return files | {victim + suffix: data}, victim + suffix


def fresh_folder(parent):
    shutil.rmtree(parent / "fresh", ignore_errors=True)
    (parent / "fresh").mkdir()
    return parent / "fresh"


@pytest.mark.slow
@each_recording
@settings(max_examples=25)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused(scratch, name, data):
    def anywhere_that_matters(content):
        ends = damaged(content[::-1], within=min(400, len(content))).map(lambda each: each[::-1])
        return (
            damaged(content, within=min(64, len(content)))
            | damaged(content, within=min(1100, len(content)))
            | ends
        )

    files, victim = data.draw(spoiled(name, anywhere_that_matters))
    laid_out(folder := fresh_folder(scratch), files)
    reads_or_refuses(folder / victim)


@pytest.mark.parametrize("name", sorted(RECORDINGS.keys() - {"a.csv"}))
@settings(max_examples=10)
@given(data=st.data())
def test_a_file_that_is_cut_off_gives_its_first_samples_or_is_refused(scratch, name, data):
    # Its first bytes say what it is, so they must be there.
    files, victim = data.draw(
        spoiled(name, lambda each: st.integers(min(300, len(each)), len(each)).map(lambda n: each[:n]))
    )
    laid_out(folder := fresh_folder(scratch), files)
    if (samples := reads_or_refuses(folder / victim)) is not None:
        assert_array_equal(samples, SAMPLES[:, : samples.shape[1]])


def vita(order):
    header = (struct.pack(f"{order}II", 0x1000_0000 | n % 16 << 16 | 102, 7) for n in range(13, 23))
    return b"".join(each + DATA[:400] for each in header)


@pytest.mark.parametrize(
    ("data", "named"),
    [
        (vita(">"), "VITA-49"),
        (vita("<"), "VITA-49"),
        (b"TDSm\x0e\0\0\0" + DATA, "TDMS"),
        (b'<DataFile offset="000006104" version="1.0">' + DATA, "TIQ"),
        (b"fLaC\0" + DATA, "FLAC"),
        (b"7z\xbc\xaf\x27\x1c" + DATA, "7-Zip"),
        (b"\x80\x04\x95\x10\x20\0\0\0\0\0\0" + DATA, "pickle"),
        (zipped({"[Content_Types].xml": b"<x/>", "xl/workbook.xml": b"<x/>"}), "spreadsheet"),
        (zipped({"a": DATA}, zipfile.ZIP_LZMA), "rare method"),
        (b"{TYPE: SMU-WV,0}{WWAVEFORM-9:#12345678}", "encrypted"),
        (tar({"a": tar({"a": tar({"a": tar({"a": DATA})})})}), "layers deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_containers_are_refused_by_name(tmp_path, data, named):
    with pytest.raises(InputError, match=named):
        open_input(written(tmp_path / "capture", data))


@given(st.integers(0, 2**32), st.sampled_from([0.4, 3, 3000]), st.sampled_from(["i1", "<i2", ">i2", "<f4"]))
def test_noise_is_taken_for_no_container(scratch, seed, level, code):
    values = np.random.default_rng(seed).normal(0, min(level, 30) if code == "i1" else level, 40_000)
    source = open_input(written(scratch / "noise", values.astype(code).tobytes()), format="ci16")
    assert source.total_samples == values.astype(code).nbytes // 4


@pytest.mark.parametrize(
    "options", [{}, {"format": "cf32"}, {"format": "text"}, {"format": "wav"}, {"skip": 8}], ids=str
)
@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_the_advice_for_a_compressed_pipe_works(tmp_path, suffix, options):
    packed = COMPRESSORS[suffix](DATA)
    with pytest.raises(InputError, match="is compressed") as refusal:
        read(fifo(tmp_path / "pipe", packed), **options)
    command = re.search(r"through (\w+ -dc)", str(refusal.value))[1].split()
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    assert subprocess.run(command, input=packed, capture_output=True, check=True).stdout == DATA


def test_npz_as_numpy_writes_it(tmp_path):
    long = np.tile(recording(2), 11)
    for save in (np.savez, np.savez_compressed):
        save(file := io.BytesIO(), rx=long, tx=np.asfortranarray(long * 2), objects=np.array([{}]))
        path = written(tmp_path / "a.npz", file.getvalue())
        with pytest.raises(InputError, match=r"rx \(2, .*tx \(2, .*--variable"):
            open_input(path)
        assert_array_equal(read(path, variable="rx"), long)
        assert_array_equal(read(path, variable="tx"), long * 2)
