"""`generate --from`: the frames of a pcap, or of a list, come back from `decode` as they were."""

import gzip
import json
import shutil
import struct
import subprocess
import zlib

import dpkt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from tests.decoding import run_here
from tests.shared_data import described, shared_file

QUICK = {"processes": 1, "iterations": 1}
HEADER = bytes.fromhex("0800 0000 020000000001 020000000002 020000000003 0000")
needs_editcap = pytest.mark.skipif(not shutil.which("editcap"), reason="Wireshark's tools are not installed")


def body(number, size=40):
    return HEADER + np.random.default_rng(number).bytes(size)


def with_fcs(mpdu):
    return mpdu + struct.pack("<I", zlib.crc32(mpdu))


def radiotap(mbps=6, flags=0, tsft=0, mcs=None, ampdu=None):
    """As Linux lays it out: with a second word for an antenna, so that TSFT must be aligned."""
    present = 0xA0000007 | (mcs is not None) << 19 | (ampdu is not None) << 20
    fields = struct.pack("<QBB", tsft, flags, round(2 * mbps)) + (
        bytes([2, 0, mcs]) if mcs is not None else b""
    )
    fields += bytes(-len(fields) % 4) + struct.pack("<IHxx", *ampdu) if ampdu else b""
    return struct.pack("<xxHII4x", 18 + len(fields), present, 0x820) + fields + b"\xc0\x01"


def written(path, packets, times_us=None, link=127, writer=dpkt.pcap.Writer):
    with path.open("wb") as file:
        out = writer(file, snaplen=1 << 18, linktype=link)
        for packet, time in zip(packets, times_us or [0] * len(packets), strict=True):
            out.writepkt(packet, time / 1e6)
    return path


def mpdus_of(frames):
    return [[each.psdu[m.offset : m.offset + m.length] for m in each.mpdus] for each in frames]


def heard(capture, **options):
    return streamrx.decode(capture.samples, rate=capture.sample_rate, **QUICK | options)


def starts_us(capture):
    return [round(1e6 * each.start / capture.sample_rate, 1) for each in capture.frames]


def assert_same_again(frames, pcap, within=3, **options):
    capture = streamrx.generate(from_=pcap)
    again = heard(capture, **options)
    assert frames
    assert (mpdus_of(again), capture.skipped) == (mpdus_of(frames), ())
    facts = "format mcs rate_mbps gi coding stbc streams greenfield extension_streams bandwidth_mhz preamble"
    facts += " aggregation sounding he_format gi_us ltf dcm midamble ru_size ru_number sta_id bss_color"
    for name in facts.split():
        assert [getattr(each, name) for each in again] == [getattr(each, name) for each in frames], name
    assert [each.start for each in again] == pytest.approx([each.start for each in frames], abs=within)


@pytest.mark.parametrize(
    "link",
    [
        {"legacy_rate": 36},
        {"legacy_rate": 2.25, "bandwidth": 5},
        {"phy": "dsss", "mcs": 1},
        {"phy": "dsss-short", "mcs": 2},
        {"mcs": 13, "ampdu": 3, "short_gi": True, "coding": "ldpc", "bandwidth": 40},
        {"mcs": 3, "stbc": 1, "extension_streams": 2},
        {"phy": "greenfield", "mcs": 2},
        {"mcs": 8, "sounding": True},
        {"phy": "vht", "mcs": 7, "streams": 2, "bandwidth": 80, "ampdu": 2, "short_gi": True},
        {"phy": "vht", "mcs": 4, "stbc": 1, "coding": "ldpc"},
        {"phy": "he", "mcs": 9, "streams": 2, "gi": 3.2, "bss_color": 9, "ampdu": 2, "bandwidth": 40},
        {"phy": "he", "mcs": 0, "dcm": True, "midamble": 10, "ltf": 1},
        {"phy": "he", "stbc": 1, "coding": "ldpc"},
        {"phy": "he", "sounding": True},
        {"phy": "he-er", "users": "106"},
        {"phy": "vht-mu", "users": "2,1", "ampdu": 2},
        {
            "phy": "he-mu",
            "users": "52,26x0,26,26,106x2,242",
            "bandwidth": 40,
            "ltf": 4,
            "gi": 0.8,
            "ampdu": 2,
        },
        {"phy": "he-mu", "users": "242x2"},
        {"phy": "he-tb", "users": "52,26,26,106", "ampdu": 2},
    ],
    ids=lambda link: "-".join(map(str, link.values())),
)
def test_each_format_is_sent_again_as_its_radiotap_says(tmp_path, link):
    first, width = (
        streamrx.generate(**link, packets=2, bytes=90, snr=40, channel="awgn"),
        link.get("bandwidth", 20),
    )
    frames = heard(first, pcap=tmp_path / "a.pcap", bandwidth=width)
    assert_same_again(frames, tmp_path / "a.pcap", max(3, width // 5), bandwidth=width)


@pytest.mark.parametrize("name", ["dot11a_18mbps.dat", "dot11n_7.2mbps.dat", "dot11n_65mbps.dat"])
def test_a_real_recording_is_sent_again(tmp_path, name):
    frames = streamrx.decode(
        shared_file(f"captures/{name}"), format="ci16", pcap=tmp_path / "a.pcap", **QUICK
    )
    assert_same_again(frames, tmp_path / "a.pcap")


@pytest.fixture
def three(tmp_path):
    """Frames of 802.11b, legacy and HT at 0.5, 1.5 and 2 ms."""
    heads = radiotap(11), radiotap(24), radiotap(mcs=5)
    return written(
        tmp_path / "three.pcap", [head + body(n) for n, head in enumerate(heads)], [500, 1500, 2000]
    )


def test_the_command_writes_what_decodes_to_the_records(tmp_path, three):
    result = run_here("generate", tmp_path / "a", "--from", three, "--rate", "40M", "--format", "ci8")
    assert result.stderr.endswith("frames 3, antennas 1, 40 MS/s.\n")
    frames = streamrx.decode(tmp_path / "a.sigmf-meta", **QUICK)
    assert [each.psdu for each in frames] == [with_fcs(body(n)) for n in range(3)]
    assert [each.start for each in frames] == pytest.approx([20_000, 60_000, 80_000], abs=3)
    notes = json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]
    assert [note["streamrx:format"] for note in notes] == ["dsss", "legacy", "ht"]


@needs_editcap
@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap", "modpcap"])
def test_wiresharks_files_give_the_same_signal(tmp_path, three, kind):
    subprocess.run(["editcap", "-F", kind, three, tmp_path / "b"], check=True)
    (tmp_path / "b.gz").write_bytes(gzip.compress((tmp_path / "b").read_bytes()))
    for name in "b", "b.gz":
        assert np.array_equal(
            streamrx.generate(from_=tmp_path / name).samples, streamrx.generate(from_=three).samples
        )


@needs_editcap
def test_each_interface_has_its_own_link_type_and_clock(tmp_path, three):
    wired = written(tmp_path / "e", [bytes(60)] * 2, [600, 700], link=1)
    subprocess.run(
        ["editcap", "-F", "nsecpcap", written(tmp_path / "b", [body(9)], [3000], 105), tmp_path / "n"],
        check=True,
    )
    subprocess.run(["mergecap", "-w", tmp_path / "all", wired, three, tmp_path / "n"], check=True)
    capture = streamrx.generate(from_=tmp_path / "all")
    assert starts_us(capture) == [500, 1500, 2000, 3000]
    assert list(map(str, capture.skipped)) == [
        "Records 2 to 3 are not sent: the link type is 1 (Ethernet), not radiotap or bare 802.11."
    ]


@needs_editcap
@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
def test_a_record_that_was_cut_short_is_not_sent(tmp_path, kind):
    whole = written(tmp_path / "a", [radiotap() + body(0, size) for size in (10, 500, 10)])
    subprocess.run(["editcap", "-F", kind, "-s", "100", whole, tmp_path / "b"], check=True)
    result = run_here("generate", tmp_path / "out", "--from", tmp_path / "b")
    assert (result.returncode, "frames 2," in result.stderr) == (0, True)
    assert result.stderr.startswith("Record 2 is not sent: it was captured only in part.")


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_bare_frames_go_as_the_flags_say_with_one_fcs_each(tmp_path, writer, caplog):
    path = written(tmp_path / "a", [body(0), with_fcs(body(1))], [10**15, 10**15 + 400], 105, writer)
    capture = streamrx.generate(from_=path, phy="vht", mcs=3)
    frames = heard(capture)
    assert mpdus_of(frames) == [[with_fcs(body(0))], [with_fcs(body(1))]]
    assert ([(each.format, each.mcs) for each in frames], starts_us(capture)) == ([("vht", 3)] * 2, [20, 420])
    assert "Record 1: an FCS is added" in caplog.text


def test_the_flags_override_radiotap_only_when_told(three, caplog):
    assert [each.format for each in heard(streamrx.generate(from_=three, phy="he"))] == [
        "dsss",
        "legacy",
        "ht",
    ]
    assert "give --ignore-rates" in caplog.text
    capture = streamrx.generate(from_=three, phy="he", ignore_rates=True)
    assert ([each.format for each in heard(capture)], starts_us(capture)) == (["he"] * 3, [500, 1500, 2000])


def test_a_bad_fcs_stays_bad_and_a_drivers_padding_goes(tmp_path):
    qos = b"\x88" + HEADER[1:] + b"\x05\x00"
    packets = [
        radiotap(flags=0x50) + body(0) + b"oops",
        radiotap(flags=0x40) + body(1),
        radiotap(flags=0x20) + qos + b"\0\0data",
    ]
    frames = heard(streamrx.generate(from_=written(tmp_path / "a", packets)))
    assert [each.mpdus[0].fcs_ok for each in frames] == [False, False, True]
    assert [each.psdu[:-4] for each in frames] == [body(0), body(1), qos + b"data"]
    assert frames[0].psdu.endswith(b"oops")


def test_subframes_are_gathered_by_their_reference_up_to_the_last(tmp_path):
    marks = [(7, 4), (7, 12), (7, 0), (8, 0), (8, 0), None]
    packets = [radiotap(mcs=4, ampdu=mark) + body(n) for n, mark in enumerate(marks)]
    frames = heard(streamrx.generate(from_=written(tmp_path / "a", packets)))
    assert mpdus_of(frames) == [[with_fcs(body(n)) for n in group] for group in ([0, 1], [2], [3, 4], [5])]
    assert [each.aggregation for each in frames] == [True, True, True, False]


def test_an_aggregate_that_is_too_long_is_split(caplog):
    mpdus = [with_fcs(body(n, 1500)) for n in range(4)]
    assert mpdus_of(heard(streamrx.generate(from_=mpdus, mcs=0, ampdu=4))) == [mpdus[:2], mpdus[2:]]
    assert "Record 3: a new frame begins here" in caplog.text


@pytest.mark.parametrize("phy", ["he-mu", "he-tb", "vht-mu"])
def test_the_users_of_a_frame_take_the_mpdus_in_turn(phy):
    mpdus, users = [with_fcs(body(n, 30 * n)) for n in range(4)], "1,1" if phy == "vht-mu" else "106,106"
    frames = heard(streamrx.generate(from_=mpdus, phy=phy, users=users))
    assert mpdus_of(each for each in frames if each.format != "legacy") == [[mpdu] for mpdu in mpdus]


def test_answers_without_their_trigger_are_sent_as_frames_of_their_own(tmp_path, caplog):
    first = streamrx.generate(phy="he-tb", users="106,106", packets=1, bytes=60, channel="awgn")
    answers = heard(first, pcap=tmp_path / "a.pcap")[1:]
    with (tmp_path / "a.pcap").open("rb") as file:
        packets = [packet for _, packet in dpkt.pcap.Reader(file)][1:]
    again = heard(streamrx.generate(from_=written(tmp_path / "b.pcap", packets)))
    assert (mpdus_of(again), [each.he_format for each in again]) == (mpdus_of(answers), ["su", "su"])
    assert "Record 1 and 1 more: its multi-user frame cannot be put together" in caplog.text


@pytest.mark.parametrize(("narrow_mhz", "offset_hz"), [(5200, 10e6), (5190, -10e6)])
def test_a_narrow_frame_lies_in_its_own_part_of_a_wide_channel(tmp_path, narrow_mhz, offset_hz):
    wide = struct.pack("<xxHIHH3B", 15, 1 << 3 | 1 << 19, 5190, 0x140, 3, 1, 2)
    narrow = struct.pack("<xxHIBxHH", 14, 1 << 2 | 1 << 3, 24, narrow_mhz, 0x140)
    capture = streamrx.generate(from_=written(tmp_path / "a", [narrow + body(0), wide + body(1)]))
    frames = heard(capture, bandwidth=40)
    assert [(each.status, each.bandwidth_mhz, each.offset_hz) for each in frames] == [
        ("ok", 20, offset_hz),
        ("ok", 40, 0),
    ]


@pytest.mark.parametrize(
    ("records", "tsfts", "options", "starts", "words"),
    [
        ([0, 0, 0], [0, 0, 0], {}, [20, 156, 292], ""),
        ([10**15 + n for n in (0, 777, 790)], [10**9 + n for n in (0, 500, 1000)], {}, [20, 520, 1020], ""),
        ([100, 400, 900], [120, 10**12, 10**12 + 500], {}, [100, 400, 900], ""),
        ([100, 150, 900], [0, 0, 0], {}, [100, 236, 900], "Record 2: it would overlap"),
        ([900, 100, 600], [0, 0, 0], {}, [900, 1036, 1536], "Record 2: its time goes backwards"),
        ([100, 10**10, 10**10 + 300], [0, 0, 0], {"max_gap": "1ms"}, [100, 1216, 1516], ""),
    ],
    ids=["no times", "TSFT", "a leap of TSFT", "overlap", "backwards", "a long pause"],
)
def test_times(tmp_path, caplog, records, tsfts, options, starts, words):
    """Each frame has 68 bytes at 6 Mb/s, and so lasts 20 + 4 * 24 = 116 us."""
    packets = [radiotap(tsft=tsft) + body(0) for tsft in tsfts]
    assert starts_us(streamrx.generate(from_=written(tmp_path / "a", packets, records), **options)) == starts
    assert words in caplog.text if words else not caplog.text


@pytest.mark.parametrize(
    ("packet", "words"),
    [
        (radiotap(22) + body(0), "22 Mbit/s is not a legacy OFDM rate"),
        (radiotap(mcs=40) + body(0), "MCS must be a whole number from 0 to 32, not 40"),
        (radiotap() + bytes(5000), "too long for its format (a PSDU has 1 to 4095 bytes"),
        (radiotap(mcs=0) + bytes(9000), "where the format allows 5484 us"),
        (radiotap(), "it holds no MPDU"),
        (struct.pack("<xxHIB", 9, 1 << 26, 1), "its PSDU was not captured"),
        (radiotap()[:12], "radiotap header is damaged"),
    ],
    ids=range(7),
)
def test_a_record_that_cannot_be_sent_is_named_and_the_rest_are_sent(tmp_path, packet, words):
    capture = streamrx.generate(
        from_=written(tmp_path / "a", [radiotap() + body(0), packet, radiotap() + body(1)])
    )
    ((records, reason),) = capture.skipped
    assert (list(records), words in reason) == ([2], True)
    assert [each.psdu for each in capture.frames] == [with_fcs(body(0)), with_fcs(body(1))]


def test_a_file_that_breaks_off_gives_the_records_before(three):
    three.write_bytes(three.read_bytes()[:-5])
    capture = streamrx.generate(from_=three)
    assert (len(capture.frames), str(capture.skipped[0])) == (
        2,
        "Record 3 is not sent: the file ends in the middle of it.",
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing", "cannot read missing"),
        ("text", "neither a pcap nor a pcapng"),
        (".", "must be a file"),
        ("wired", "no frame to send. Record 1 is not sent: the link type is 1 (Ethernet)"),
        ("empty", "It is empty."),
        ("hour", "pauses between these frames last 3600 s, and would take 576.0 GB"),
        ("hour --max-gap 100000 --rate 1e9 --rx 8", "are free"),
        ("hour --packets 3", "leave out --packets"),
    ],
)
def test_what_cannot_be_sent_at_all_is_refused_in_a_line(tmp_path, arguments, words):
    (tmp_path / "text").write_text("08 00 00 00")
    written(tmp_path / "wired", [bytes(60)], link=1)
    written(tmp_path / "empty", [])
    written(tmp_path / "hour", [radiotap() + body(0)] * 2, [1, 3600 * 10**6])
    result = run_here("generate", "out", "--from", *arguments.split(), cwd=tmp_path)
    assert (result.returncode, len(result.stderr.splitlines()), list(tmp_path.glob("out*"))) == (2, 1, [])
    assert words in result.stderr


@pytest.mark.parametrize("given", [b"one", ["0800"], 3])
def test_python_takes_only_a_name_or_a_list_of_bytes(given):
    with pytest.raises(streamrx.InputError, match="bytes"):
        streamrx.generate(from_=given)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.binary(min_size=1, max_size=200), min_size=1, max_size=4),
    st.sampled_from([{"legacy_rate": 9}, {"mcs": 10, "ampdu": 2}, {"phy": "he"}, {"phy": "dsss-short"}]),
    st.floats(20e6, 70e6),
)
def test_any_bytes_come_back_at_any_rate(bodies, link, rate):
    mpdus = list(map(with_fcs, bodies))
    frames = heard(streamrx.generate(from_=mpdus, rate=rate, format="ci16", **link))
    assert [mpdu for each in mpdus_of(frames) for mpdu in each] == mpdus


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.sampled_from([dpkt.pcap.Writer, dpkt.pcapng.Writer]),
    st.dictionaries(st.integers(0, 200), st.integers(0, 255), max_size=6),
)
def test_a_damaged_file_gives_frames_or_a_plain_error(tmp_path_factory, writer, damage):
    path = written(
        tmp_path_factory.getbasetemp() / "damaged",
        [radiotap(mcs=3, ampdu=(n, 0)) + body(n) for n in range(2)],
        writer=writer,
    )
    path.write_bytes(bytes(damage.get(n, byte) for n, byte in enumerate(path.read_bytes())))
    try:
        capture = streamrx.generate(from_=path, max_gap=0)
    except streamrx.InputError:
        assert damage
    else:
        assert 1 <= len(capture.frames) <= 2
        assert np.isfinite(capture.samples).all()


def test_a_frame_of_few_streams_is_spread_over_all_the_antennas(tmp_path):
    heads = [radiotap(54)] * 8 + [radiotap(11), radiotap(mcs=15), radiotap(mcs=31)]
    capture = streamrx.generate(
        from_=written(tmp_path / "a", [head + body(n, 300) for n, head in enumerate(heads)])
    )
    for sent in capture.frames:
        power = np.mean(np.abs(capture.samples[:, sent.start : sent.end]) ** 2, axis=1)
        assert (power.sum(), power.min() > 0.15) == (pytest.approx(1, abs=0.05), True)
    assert [each.psdu for each in heard(capture)] == [with_fcs(body(n, 300)) for n in range(11)]


@pytest.mark.parametrize("name", ["he_mu20_106_mimo_model.npy", "he_mu40_mixed_model.npy"])
def test_users_of_different_rates_stay_in_one_frame(tmp_path, name):
    width = described("formats/he", name)["bandwidth_mhz"]
    samples = np.pad(np.load(shared_file(f"formats/he/{name}")), ((0, 0), (800, 800)))
    frames = streamrx.decode(samples, rate=1e6 * width, bandwidth=width, pcap=tmp_path / "a.pcap", **QUICK)
    assert_same_again(frames, tmp_path / "a.pcap", width // 4, bandwidth=width)


def test_a_user_whose_resource_unit_is_not_known_gets_the_whole_channel(tmp_path):
    mu_at_mcs_3_in_40_mhz = struct.pack("<xxHI6H", 20, 1 << 23, 0x4022, 0, 3 << 8, 0, 1, 1)
    capture = streamrx.generate(from_=written(tmp_path / "a", [mu_at_mcs_3_in_40_mhz + body(0)]))
    (frame,) = heard(capture, bandwidth=40)
    assert (frame.he_format, frame.mcs, frame.ru_size, mpdus_of([frame])) == (
        "su",
        3,
        484,
        [[with_fcs(body(0))]],
    )
