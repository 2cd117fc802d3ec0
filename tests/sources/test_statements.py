"""What a recording says of its rate, its time and its frequency reaches the frames and the outputs."""

import hashlib
import json
import struct
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import streamrx
from streamrx.errors import InputError
from streamrx.sources.opening import open_input
from tests.decoding import psdus
from tests.outputs.test_pcap import records
from tests.shared_data import shared_file
from tests.sources.reading import read, stored, written
from tests.sources.recorders import meta_header, pmt
from tests.sources.test_sigmf import core, save
from tests.sources.test_zeromq import SYSTEM_PYTHON, needs_gnuradio, sender

NOON = 1_767_268_800
FIELD_FILES = """nearly20.sigmf-meta hop.sigmf-meta gap.sigmf-meta arch.sigmf.gz arch.sigmf.zip
cap.cs16.gz cap.npz file_meta_sink.dat keysight.csv rs.csv time.csv awg.csv rs.iq.tar rs.wv tek.siq
midas.tmp angel16.sdriq gqrx_20260101_120000_2437000000_32000000_fc.raw with_string.mat"""


@cache
def capture():
    """Four frames. The third begins with the second half."""
    made = streamrx.generate(legacy_rate=24, packets=4, bytes=100, rx=1, snr=30)
    return made.samples, made.frames[2].start, [frame.psdu.hex() for frame in made.frames]


def at_25_megahertz():
    samples, _, _ = capture()
    return resample_poly(samples[0], 5, 4).astype(np.complex64)


def pcap_facts(path):
    """For each legacy record, its time in seconds after noon, its TSFT and its channel in MHz."""
    return [
        (seconds - NOON + nanoseconds / 1e9, *struct.unpack_from("<Q2xH", radiotap, 8))
        for seconds, nanoseconds, radiotap, _ in records(path.read_bytes()[24:])
    ]


@pytest.mark.parametrize("name", FIELD_FILES.split())
def test_a_recorders_file_gives_its_four_frames_with_no_flag(decode, tmp_path, name):
    frames, told = decode(shared_file(f"field/files/{name}"), "--pcap", tmp_path / "a.pcap")
    digests = [hashlib.sha256(bytes.fromhex(psdu)).hexdigest() for psdu in psdus(frames)]
    assert digests == json.loads(shared_file("field/files/psdu_sha256.json").read_text())
    times, _, channels = zip(*pcap_facts(tmp_path / "a.pcap"), strict=True)
    if name == "hop.sigmf-meta":
        assert (list(map(int, times)), channels) == ([0, 0, 10, 10], (2412, 2412, 2462, 2462))
    assert name not in ("file_meta_sink.dat", "keysight.csv", "tek.siq") or channels == (2437,) * 4
    assert ("100,000 samples" in told) == (name == "gap.sigmf-meta")


def test_the_files_that_hold_no_such_frames_say_what_they_hold(decode):
    with pytest.raises(InputError, match="VITA-49"):
        decode(shared_file("field/files/vita.vrt"))
    assert [frame["status"] for frame in decode(shared_file("field/files/eht.npy"))[0]] == ["unsupported"]


def test_each_capture_has_its_own_time_and_frequency_and_inherits_none(decode, tmp_path):
    from sigmf.validate import validate

    samples, half, _ = capture()
    starts = [frame.start for frame in streamrx.decode(samples, processes=1)]
    captures = [
        core(sample_start=0, frequency=2.412e9, datetime="2026-01-01T12:00:00.000000007Z"),
        core(sample_start=half, frequency=5.18e9, datetime="2026-01-01T12:00:10Z"),
        core(sample_start=starts[3] - 100, global_index=starts[3] + 1900),
    ]
    meta = save(tmp_path, samples.tobytes(), datatype="cf32_le", captures=captures)
    frames, _ = decode(meta, "--pcap", tmp_path / "a.pcap", "--annotate", tmp_path / "b.sigmf-meta")
    later = [10**10 + 50 * (starts[2] - half), 10**10 + 50 * (starts[3] + 2000 - half)]
    assert [frame["time_ns"] - NOON * 10**9 for frame in frames] == [7 + 50 * n for n in starts[:2]] + later
    assert [frame.get("frequency_hz") for frame in frames] == [2.412e9, 2.412e9, 5.18e9, None]
    assert [round(tsft / 1e6) for _, tsft, _ in pcap_facts(tmp_path / "a.pcap")] == [0, 0, 10, 10]
    validate(document := json.loads((tmp_path / "b.sigmf-meta").read_text()))
    assert document["captures"] == captures
    assert [each["core:freq_lower_edge"] for each in document["annotations"]] == [
        2.402e9,
        2.402e9,
        5.17e9,
        -1e7,
    ]


def test_a_recording_that_is_followed_has_its_captures_too(decode, tmp_path):
    samples, half, _ = capture()
    data = samples[:, :half].tobytes() + b"header" + samples[:, half:].tobytes()
    later = core(sample_start=half, global_index=half + 900, header_bytes=6, frequency=5.18e9)
    meta = save(tmp_path, data, datatype="cf32_le", captures=[core(sample_start=0, frequency=2.412e9), later])
    followed, told = decode(meta, "--follow", "--idle-timeout", 0.2)
    assert [frame["frequency_hz"] for frame in followed] == [2.412e9, 2.412e9, 5.18e9, 5.18e9]
    assert followed == decode(meta)[0]
    assert "900 samples" in told


def test_edges_follow_the_captures_of_a_file_that_is_only_added_to(decode, tmp_path):
    meta = save(tmp_path, capture()[0].tobytes(), datatype="cf32_le", captures=[core(sample_start=0)])
    decode(meta, "--frequency", 2437e6, "--annotate", meta)
    assert {each["core:freq_upper_edge"] for each in json.loads(meta.read_text())["annotations"]} == {10e6}


def test_a_frequency_from_the_user_reaches_the_frames_and_the_captures(decode, tmp_path):
    path = written(tmp_path / "a.cf32", capture()[0].tobytes())
    frames, _ = decode(path, "--frequency", 2437e6, "--annotate", tmp_path / "a.sigmf-meta")
    assert {frame["frequency_hz"] for frame in frames} == {2437e6}
    document = json.loads((tmp_path / "a.sigmf-meta").read_text())
    assert document["captures"] == [core(sample_start=0, frequency=2437e6)]
    assert document["annotations"][0]["core:freq_upper_edge"] == 2447e6


@pytest.mark.parametrize("ppm", [-0.05, -8, -300])
@pytest.mark.parametrize(
    "options",
    [{"mcs": 7}, {"legacy_rate": 6, "bandwidth": 5}, {"phy": "vht", "mcs": 7, "bandwidth": 80}],
    ids=str,
)
def test_a_rate_a_little_under_the_channels_width(options, ppm):
    import soxr

    made = streamrx.generate(packets=2, bytes=1500, rx=1, snr=40, channel="awgn", **options)
    rate = made.sample_rate * (1 + 1e-6 * ppm)
    twice = resample_poly(
        made.samples[0], 8, 1, window=np.sinc(np.arange(-1200, 1201) / 8) * np.hanning(2401) / 8
    )
    slower = soxr.resample(
        twice.astype(np.complex64).view(np.float32).reshape(-1, 2), 8 * made.sample_rate, 8 * rate
    )
    width = options.get("bandwidth") if options.get("bandwidth") != 5 else None
    frames = streamrx.decode(slower[::8], rate=rate, bandwidth=width, processes=1, iterations=2)
    assert [frame.psdu for frame in frames] == [frame.psdu for frame in made.frames]


ROWS = "".join(f"{n % 7 - 3}.5{{0}}{n % 5 - 2}.25\n" for n in range(40))


@pytest.mark.parametrize(
    ("header", "separator", "rate", "centre_hz"),
    [
        ("SampleRate = 61.44 MHz", ",", 61.44e6, None),
        ("# fs=25e6, fc=2.437GHz", " ", 25e6, 2.437e9),
        ("XDelta,3.2552083333333333E-08\nInputCenter,5180000000\nY", ",", 30.72e6, 5.18e9),
        ("Ch1_Clock[Hz];40000000\nCh1_CenterFrequency[Hz];2412000000", ";", 40e6, 2.412e9),
        ("Sample rate (MS/s)\t56", "\t", 56e6, None),
        ('"Sampling Frequency","25,600,000"', ",", 25.6e6, None),
        ("Sample interval: 12.5 ns", ",", 80e6, None),
        ("sample_rate,25,MHz", ",", 25e6, None),
        ("Sample Clock,100000000\nSample Rate,+2.500000E+07", ",", 25e6, None),
        ("XDelta,.00000004", ",", 25e6, None),
        ("# dt=2.5e-8", " ", 40e6, None),
        ("Clock;25000000", ";", 25e6, None),
        ("Data rate: 54 Mbps, bit rate 6.5e6, reference clock 10 MHz, offs 7e6", ",", 20e6, None),
        ("samp_rate = 32000", ",", 20e6, None),
    ],
)
def test_a_rate_in_the_header_of_a_text(tmp_path, header, separator, rate, centre_hz):
    source = open_input(written(tmp_path / "a.csv", f"{header}\n{ROWS.format(separator)}".encode()))
    assert (source.sample_rate, source.centre_hz) == (rate, centre_hz)


@pytest.mark.parametrize("between", ["", "V,,,V,,\n", "a note\0\n"])
def test_marker_columns_are_no_antennas(tmp_path, between):
    rows = "".join(f"{n % 7 - 3},0,{n % 2},{n % 5 - 2},1,0\n" for n in range(99))
    text = f"Y1, SyncMarker1, SampleMarker1, Y2, SyncMarker2, SampleMarker2\n{between}{rows}"
    assert read(written(tmp_path / "a.csv", text.encode())).tolist() == [
        [complex(n % 7 - 3, n % 5 - 2) for n in range(99)]
    ]


def test_a_stated_rate_that_is_too_low_is_refused_and_the_flag_overrides_it(tmp_path):
    path = written(tmp_path / "a.csv", f"SampleRate,2.4e6\n{ROWS.format(',')}".encode())
    with pytest.raises(InputError, match="--rate"):
        open_input(path)
    assert open_input(path, rate=25e6).sample_rate == 25e6


@settings(max_examples=20)
@given(
    st.sampled_from([20e6, 23.04e6, 25.6e6, 61.44e6, 100e6, 245.76e6]),
    st.sampled_from([("time", 1, ".9f"), ("", 1, ".6e"), ("Time (us)", 1e6, ".4f"), ("t_ns", 1e9, ".0f")]),
    st.sampled_from([0, -2e-5, 1e-3]),
)
def test_a_rate_from_a_column_of_rounded_times(scratch, rate, column, origin):
    title, scale, form = column
    rows = "".join(f"{n},{(origin + n / rate) * scale:{form}},{n % 7 - 3},{n % 5 - 2}\n" for n in range(3000))
    source = open_input(written(scratch / "a.csv", (f"n,{title},I,Q\n" * bool(title) + rows).encode()))
    assert (source.sample_rate, source.antennas) == (rate, 1)


def tag(item, key, value):
    return struct.pack("<Q", item) + pmt(key) + pmt(value) + pmt(False)


def usrp_messages(samples, overflow_at, lost, second_rate=25e6):
    """As gr-uhd has it: an overflow leaves no gap in the offsets, and shows only in the new time."""
    tags = {
        0: {"rx_time": (NOON, 0.5), "rx_rate": 25e6, "rx_freq": 2412e6},
        overflow_at: {
            "rx_time": (NOON, 0.5 + (overflow_at + lost) / 25e6),
            "rx_rate": second_rate,
            "rx_freq": 2437e6,
        },
    }
    for first in range(0, len(samples), 1000):
        own = [tag(n, *each) for n in tags if first <= n < first + 1000 for each in tags[n].items()]
        yield (
            struct.pack("<HBQQ", 0x5FF0, 1, first, len(own))
            + b"".join(own)
            + samples[first : first + 1000].tobytes()
        )


def check_the_overflow(frames, told):
    assert psdus(frames) == capture()[2]
    assert "77,777 samples" in told
    assert "at 25 MS/s" in told
    assert [frame["frequency_hz"] for frame in frames] == [2412e6, 2412e6, 2437e6, 2437e6]
    assert [frame["time_ns"] for frame in frames] == [
        NOON * 10**9 + 5 * 10**8 + 40 * frame["start"] for frame in frames
    ]
    assert abs(frames[2]["start"] - capture()[1] * 1.25 - 77_777) <= 4


OVERFLOW_AT = 4044


def test_a_usrps_tags_give_the_rate_the_frequency_and_an_overflow(decode, tmp_path):
    with sender(zmq.PUSH, list(usrp_messages(at_25_megahertz(), OVERFLOW_AT, 77_777))) as address:
        check_the_overflow(*decode(address, "--idle-timeout", 1, "--annotate", tmp_path / "a.sigmf-meta"))
    document = json.loads((tmp_path / "a.sigmf-meta").read_text())
    assert document["global"]["core:sample_rate"] == 25e6
    assert document["captures"][1] == core(
        sample_start=OVERFLOW_AT,
        global_index=81_821,
        frequency=2437e6,
        datetime="2026-01-01T12:00:00.503272840Z",
    )


def test_a_rate_that_changes_ends_the_run_after_the_frames_so_far(decode, capfd):
    with (
        sender(zmq.PUSH, list(usrp_messages(at_25_megahertz(), OVERFLOW_AT, 0, 40e6))) as address,
        pytest.raises(InputError, match=r"After 4,044 samples.*give --rate 40000000"),
    ):
        decode(address, "--idle-timeout", 5)
    assert capfd.readouterr().out.count('"ok"') == 2


def test_the_segments_of_a_meta_file_give_the_same(decode, tmp_path):
    data = stored(at_25_megahertz()[None] * 3000, "<i2")[0]
    first = meta_header(4 * OVERFLOW_AT, (NOON, 0.5), rx_freq=2412e6) + data[: 4 * OVERFLOW_AT]
    second = meta_header(0, (NOON, 0.5 + 81_821 / 25e6), rx_freq=2437e6) + data[4 * OVERFLOW_AT :]
    check_the_overflow(*decode(written(tmp_path / "a.dat", first + second)))


@needs_gnuradio
@pytest.mark.parametrize("headers", ["inline", "detached"])
def test_what_gnu_radios_own_sink_writes(decode, tmp_path, headers):
    sent = written(tmp_path / "sent", at_25_megahertz().tobytes())
    script = Path(__file__).with_name("meta_flowgraph.py")
    subprocess.run([SYSTEM_PYTHON, "-I", script, sent, tmp_path / "a.dat", headers], check=True)
    check_the_overflow(*decode(tmp_path / "a.dat"))
