"""Files as instruments, toolboxes and public data sets have them, with their oddities."""

import lzma
import os
import re
import shutil
import struct
import subprocess
from pathlib import Path
from threading import Event

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from streamrx.errors import InputError
from streamrx.sources.opening import open_input
from streamrx.sources.stored import zstd
from streamrx.stages.frontend.conditioning import tones
from tests.decoding import run_here
from tests.sources.reading import read, recording, samples_of, stored, written
from tests.sources.recorders import (
    COMPRESSORS,
    as_oldest_tar,
    bbsignals,
    iq_tar,
    matlab_bb,
    pmt,
    spike_header,
    tar,
    zipped,
)
from tests.sources.test_live import fifo
from tests.sources.test_statements import SYSTEM_PYTHON, needs_gnuradio

ONE, TWO = recording(), recording(2)
DATA = stored(ONE, "<i2")[0]


def losses_of(source):
    return [chunk.lost for chunk in source.chunks(Event()) if chunk.lost]


def test_an_instruments_tar_is_not_called_cut_off_and_may_spell_its_names_in_any_encoding(tmp_path):
    packed = iq_tar(DATA, 32e6).replace(b"a.complex.int16\0", b"\xe7.complex.int16\0")
    source = open_input(written(tmp_path / "a.iq.tar", _with_checksums(packed)))
    assert_array_equal(samples_of(source), ONE)
    assert source.notes == ()


def _with_checksums(packed):
    at = packed.index(b"\xe7.complex")
    header = bytearray(packed[at : at + 512])
    header[148:156] = b" " * 8
    header[148:156] = b"%06o\0 " % sum(header)
    return as_oldest_tar(packed[:at] + header + packed[at + 512 :])


def test_rswaveform_writes_one_channel_after_the_other(tmp_path):
    planes = b"".join(stored(each[None], "<f4")[0] for each in TWO)
    path = written(tmp_path / "a.iq.tar", iq_tar(planes, 20e6, "float32", 2, writer="Python iq.tar Writer"))
    assert_array_equal(read(path), TWO)


@pytest.mark.parametrize("code", ["<i2", "<f4", "<f8"])
@pytest.mark.parametrize("metadata", [b"", b"\x04\0\0\0Date\x0d" + b"01-Jan-2026 12:00:00" * 9])
def test_matlabs_baseband_file_of_any_type_and_with_any_metadata(tmp_path, code, metadata):
    source = open_input(
        written(tmp_path / "a", matlab_bb(stored(TWO, code)[0], 40e6, TWO.shape[1], 2, metadata))
    )
    assert_array_equal(samples_of(source), TWO)
    assert (source.sample_rate, source.centre_hz) == (40e6, 5.18e9)


@pytest.mark.parametrize("code", ["<i2", "<f4"])
@pytest.mark.parametrize("order", [b"R", b"C"])
@pytest.mark.parametrize("version", [2, 3])
def test_picoscenes_by_rows_and_by_columns(tmp_path, version, order, code):
    values = np.frombuffer(stored(TWO, code)[0], code).reshape(-1, 2, 2)
    assert_array_equal(read(written(tmp_path / "a", bbsignals(values, version, order))), TWO)


def test_slices_of_a_spike_recording_are_joined_and_a_missing_one_is_a_gap(tmp_path):
    header, parts = written(tmp_path / "p.xml", spike_header(20e6)), np.array_split(ONE, 3, axis=1)
    for second, part in zip((8, 9, 11), parts, strict=True):
        written(tmp_path / f"p_{second}-{second + 1}s.iq", stored(part, "<i2")[0])
    assert_array_equal(read(header), ONE)
    assert losses_of(open_input(header)) == [20_000_000]
    alone = open_input(tmp_path / "p_9-10s.iq")
    assert (alone.epoch_ns - open_input(header).epoch_ns, alone.centre_hz) == (10**9, 5.18e9)
    assert_array_equal(samples_of(alone), parts[1])


@pytest.mark.parametrize(
    ("name", "header", "content"),
    [
        ("a.sigmf-data", "a.sigmf-meta", b'{"_metadata": {"global": {}}}'),
        ("a.sigmf-data", "a.sigmf-meta", b"{"),
        ("a.iq", "a.xml", spike_header("fast")),
    ],
)
def test_a_header_that_cannot_be_read_does_not_block_samples_that_the_user_describes(
    tmp_path, name, header, content
):
    path, header = written(tmp_path / name, DATA), written(tmp_path / header, content)
    with pytest.raises(InputError, match=header.name):
        open_input(path)
    source = open_input(path, format="ci16", rate=25e6)
    assert (source.sample_rate, set(source.paths)) == (25e6, {path, header})
    assert header.name in source.notes[0]
    assert_array_equal(samples_of(source), ONE)


@pytest.mark.parametrize("skip", [1, 2, 61, 3_000_000])
@pytest.mark.parametrize("way", ["file", "gzip", "zip", "pipe"])
def test_skip_leaves_out_a_header_that_we_do_not_know(tmp_path, way, skip):
    data = (b"RIFF....WAVEfmt " * skip)[:skip] + DATA
    packed = {"gzip": COMPRESSORS[".gz"], "zip": lambda each: zipped({"a.bin": each})}.get(way, bytes)(data)
    assert_array_equal(read((fifo if way == "pipe" else written)(tmp_path / "a", packed), skip=skip), ONE)


def test_what_skip_cannot_do(tmp_path):
    path = written(tmp_path / "a", DATA)
    for given, options, words in (
        (path, {"skip": len(DATA)}, "leaves nothing"),
        (path, {"skip": -1}, "whole number"),
        (path, {"skip": 4, "format": "text"}, "bare samples"),
        (ONE, {"skip": 4}, "a file or a pipe"),
    ):
        with pytest.raises(InputError, match=words):
            open_input(given, **options)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_pattern_reads_the_arrays_in_numerical_order(tmp_path, suffix):
    count = 1200 if suffix == ".npz" else 12
    bursts = {
        f"arr_{n}": each for n, each in reversed([*enumerate(np.array_split(np.tile(ONE[0], 20), count))])
    }
    arrays, path = bursts | {"fs": np.array(25e6), "other": ONE[0]}, tmp_path / f"a{suffix}"
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        np.savez(path, **arrays) if suffix == ".npz" else savemat(path, arrays)
    with pytest.raises(InputError, match=r"--variable 'arr_\*'"):
        open_input(path)
    source = open_input(path, variable="arr_*")
    assert (source.sample_rate, source.total_samples) == (25e6, 20 * ONE.size)
    assert_array_equal(samples_of(source), np.tile(ONE, 20))


def test_a_pattern_must_match_one_recording(tmp_path):
    np.savez(path := tmp_path / "a.npz", a1=ONE, a2=TWO)
    for pattern, words in ("a*", "a2 has 2"), ("b*", r"no 'b\*'"):
        with pytest.raises(InputError, match=words):
            open_input(path, variable=pattern)


def test_digital_rf_states_its_rate_as_a_fraction_and_its_time_in_samples(tmp_path):
    values = np.frombuffer(DATA, "<i2").reshape(-1, 2).copy()
    values[:100] = -32768  # Before the first sample that was written
    with h5py.File(path := tmp_path / "rf@1700000000.000.h5", "w") as file:
        file["rf_data"] = values.view([("r", "<i2"), ("i", "<i2")])
        file["rf_data_index"] = np.array([[1_700_000_001 * 100_000_000 // 3, 0]], np.uint64)
        stated = {"sample_rate_numerator": 100_000_000, "sample_rate_denominator": 3, "H5Tget_precision": 16}
        file["rf_data"].attrs.update({name: np.uint64(value) for name, value in stated.items()})
    source = open_input(path)
    assert source.sample_rate == pytest.approx(100e6 / 3)
    assert source.epoch_ns == pytest.approx(1_700_000_001 * 10**9, abs=1000)
    assert_array_equal(samples_of(source), np.where(np.arange(ONE.size) < 100, 0, ONE))


def pcapng_of(payloads, port):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    def packet(payload):
        udp = struct.pack(">4H", 50_000, port, 8 + len(payload), 0) + payload
        ip = struct.pack(">BBH4xBB2x8s", 0x45, 0, 20 + len(udp), 64, 17, bytes([192, 0, 2, 1] * 2)) + udp
        return block(6, struct.pack("<12xII", *[14 + len(ip)] * 2) + bytes(12) + b"\x08\0" + ip)

    opening = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + block(
        1, struct.pack("<H2xI", 1, 0)
    )
    return opening + b"".join(map(packet, payloads))


def test_vita_49_in_a_packet_capture_is_named_and_the_advice_gives_its_samples(tmp_path):
    data = stored(ONE[:, :3000], ">i2")[0]
    packets = [
        struct.pack(">II", 0x1000_0000 | n << 16 | 302, 7) + data[1200 * n :][:1200] for n in range(10)
    ]
    with pytest.raises(InputError, match="packet capture, which") as refusal:
        open_input(written(tmp_path / "other.pcapng", pcapng_of([each[4:] for each in packets], 5600)))
    assert "IQ" not in str(refusal.value)
    with pytest.raises(InputError, match="VITA-49") as refusal:
        open_input(path := written(tmp_path / "a.pcapng", pcapng_of(packets, 5600)), format="ci16_be")
    if not (shutil.which("tshark") or os.environ.get("STREAMRX_REQUIRE_TSHARK")):
        pytest.skip("tshark is not installed")
    command = re.search(r"tshark [^|]+", str(refusal.value))[0].replace("FILE", str(path)).split()
    assert bytes.fromhex(subprocess.run(command, capture_output=True, check=True, text=True).stdout) == data


@pytest.mark.parametrize("padding", [0, 4, 200_000])
def test_xz_may_have_zeros_between_its_streams(tmp_path, padding):
    streams = (lzma.compress(each) + bytes(padding) for each in (DATA[:5000], b"", DATA[5000:]))
    source = open_input(written(tmp_path / "a.cs16.xz", b"".join(streams)))
    assert_array_equal(samples_of(source), ONE)
    assert not any("cut off" in note for note in source.notes)


@pytest.mark.parametrize("options", [{}, {"format": "ci16"}], ids=str)
def test_zstd_with_a_long_window_is_not_called_damaged(tmp_path, options):
    packed = bytearray((packer := zstd.ZstdCompressor()).compress(DATA) + packer.flush())
    packed[5] = 31 - 10 << 3  # The window, as RFC 8878 has it
    with pytest.raises(InputError, match="zstd -dc --long=31"):
        open_input(written(tmp_path / "a.zst", packed), **options)


@pytest.mark.parametrize(
    "packed", [COMPRESSORS[".zst"](DATA), tar({"a": DATA}), b"\x04\x22\x4d\x18\x64" + DATA], ids=len
)
def test_a_growing_file_that_is_packed_is_refused_whatever_its_format_is_said_to_be(tmp_path, packed):
    path = written(tmp_path / "a", packed)
    result = run_here("decode", path, "--follow", "--format", "cf32", "--idle-timeout", 0.2, "--processes", 1)
    assert (result.returncode, result.stdout) == (2, "")
    assert re.fullmatch(r"streamrx: .* is (compressed|a tar file).*\n", result.stderr)


@pytest.mark.parametrize("kind", ["cf32", "cf64"])
def test_random_bytes_as_floats_bring_no_warning_from_numpy(tmp_path, kind):
    path = written(tmp_path / "a", np.random.default_rng(0).bytes(400_000))
    result = run_here("decode", path, "--format", kind, "--rate", "40e6", "--processes", 1)
    assert result.returncode == 0
    assert "Warning" not in result.stderr


@pytest.mark.parametrize("seed", range(3))
def test_filler_that_repeats_gets_its_answer_after_few_fits(tmp_path, monkeypatch, seed):
    fits = []
    monkeypatch.setattr(
        tones, "fit_tones", lambda samples, fit=tones.fit_tones: fits.append(1) or fit(samples)
    )
    filler = np.random.default_rng(seed).integers(32, 127, 23, np.uint8).tobytes() * 5000
    with pytest.raises(InputError, match="--format"):
        open_input(written(tmp_path / "a", bytes(600) + filler + np.random.default_rng(seed).bytes(140_000)))
    assert len(fits) < 400


# What GNU Radio's File Meta Sink is given: an item's bytes, its type, and the sink's relative rate.
SINKS = {"short": (2, 1, 1.0), "two antennas": (16, 5, 1.0), "decimated": (8, 5, 0.5)}


def check_the_sinks_file(path, kind):
    source = open_input(path, rate=25e6 if kind == "decimated" else None)
    assert (source.sample_rate, losses_of(source)) == (25e6, [])
    assert_array_equal(read(path), TWO if kind == "two antennas" else ONE)
    assert losses_of(open_input(path)) == []


def items_for(kind):
    return DATA if kind == "short" else stored(TWO if kind == "two antennas" else ONE, "<f4")[0]


@pytest.mark.parametrize("kind", SINKS)
def test_the_meta_sink_counts_items(tmp_path, kind):
    (size, type, relative), data, segments = SINKS[kind], items_for(kind), []
    for n, first in enumerate(range(0, len(data), 1000 * size)):
        part = data[first : first + 1000 * size]
        fields = {
            "size": size,
            "type": type,
            "cplx": type == 5,
            "rx_time": (0, n * 1000 / 25e6),
            "bytes": len(part),
        }
        fields["rx_rate"] = 25e6 / relative
        segments.append(pmt({"strt": len(pmt({"strt": 0} | fields)) + 1} | fields) + pmt({}) + part)
    check_the_sinks_file(written(tmp_path / "a.dat", b"".join(segments)), kind)


@needs_gnuradio
@pytest.mark.parametrize("headers", ["inline", "detached"])
@pytest.mark.parametrize("kind", SINKS)
def test_so_does_gnu_radios_own(tmp_path, kind, headers):
    sent, script = written(tmp_path / "sent", items_for(kind)), Path(__file__).with_name("meta_flowgraph.py")
    arguments = sent, tmp_path / "a.dat", headers, *map(str, SINKS[kind])
    subprocess.run([SYSTEM_PYTHON, "-I", script, *arguments], check=True)
    check_the_sinks_file(tmp_path / "a.dat", kind)
