"""What a frame says of its first sound MPDU, and of the bytes that a damaged A-MPDU has lost."""

import csv
import io
import json
import re
import unicodedata

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import streamrx
from streamrx.files.records import csv_rows
from streamrx.outputs.lines import json_line, readable_line
from streamrx.outputs.pcap import FILE_HEADER
from streamrx.stages.phy.mac import aggregate, padded, with_fcs
from tests.decoding import QUICK, raw, run_here
from tests.outputs import mpdus as m
from tests.outputs.frames import frame, pcap_of
from tests.outputs.mpdus import address, beacon, element, holding, mpdu, octets
from tests.outputs.test_pcap import needs_tshark, tshark

A, B, C, D = map(address, range(1, 5))
KEYS = "type", "ra", "ta", "bssid", "retry", "ssid"
CF_END, CF_END_ACK, CONTROL_EXTENSION = 0xE4, 0xF4, 0x64


def keys_of(found):
    """As the attributes, the JSON line and the row all have them."""
    values = tuple(getattr(found, key) for key in KEYS)
    assert tuple(map(found.to_record().get, KEYS)) == values
    line = found.to_json()
    assert {key: line[key] for key in KEYS if key in line} == {
        key: value for key, value in zip(KEYS, values, strict=True) if value is not None
    }
    return values


def dissected(psdus, *fields):
    return tshark(FILE_HEADER + b"".join(pcap_of(holding(each), 20e6) for each in psdus), *fields)


def spoilt(psdu, place=-1):
    return psdu[:place] + bytes([psdu[place] ^ 1]) + psdu[place:][1:]


def bytes_of(ssid):
    """As docs/outputs.md tells a reader to."""
    return re.sub(rb"\\x([0-9a-f]{2})", lambda found: bytes.fromhex(found[1].decode()), ssid.encode())


@needs_tshark
def test_tshark_finds_the_same_addresses_in_every_type():
    # tshark names one address of the first two in one way only, and knows the third from 60 GHz.
    firsts = [
        n for n in range(0, 256, 4) if n & 12 != 12 and n not in (CF_END, CF_END_ACK, CONTROL_EXTENSION)
    ]
    flags = 0, m.TO_DS, m.FROM_DS, m.TO_DS | m.FROM_DS, m.RETRY, m.HT_CONTROL
    psdus = [mpdu(first, each, A, B, C, D, body=bytes(30)) for first in firsts for each in flags]
    psdus += [
        mpdu(m.WRAPPER, 0, A, body=bytes([first, 0, 0, 0, 0, 0]) + octets(B) + bytes(30))
        for first in firsts
        if first & 12 == 4
    ]
    rows = dissected(psdus, "wlan.ra", "wlan.ta", "wlan.bssid", "wlan.fc.retry")
    theirs = [(*(each or None for each in addresses), retry[0] in "1T") for *addresses, retry in rows]
    assert [keys_of(holding(each))[1:5] for each in psdus] == theirs


@needs_tshark
def test_tshark_finds_the_same_ssids():
    fixed = {m.ASSOCIATE: 4, m.REASSOCIATE: 10, m.PROBE: 0, m.PROBE_RESPONSE: 12, m.BEACON: 12}
    elements = element(1, b"\x82") + element(0, b"second")
    psdus = [
        mpdu(first, flags, A, B, C, body=b"\1" * (size + 4 * (flags == m.HT_CONTROL)) + elements)
        for first, size in fixed.items()
        for flags in (0, m.HT_CONTROL, m.PROTECTED)
    ]
    names = {"": None, "second": "second", b"second".hex(): "second"}  # Its versions differ.
    assert [holding(each).ssid for each in psdus] == [names[row[0]] for row in dissected(psdus, "wlan.ssid")]
    assert [holding(each).ssid for each in psdus] == ["second", "second", None] * 5


@pytest.mark.parametrize(
    ("psdu", "expected"),
    [
        (mpdu(m.ACK, 0, A), ("ack", A, None, None, False, None)),
        (beacon(A, b"home"), ("beacon", m.EVERYONE, A, A, False, "home")),
        (mpdu(0x88, m.TO_DS | m.RETRY, A, B, C, body=bytes(2)), ("qos_data", A, B, A, True, None)),
        (mpdu(CF_END, 0, m.EVERYONE, B), ("cf_end", m.EVERYONE, B, B, False, None)),
        (mpdu(m.RTS, 0, A, "03" + B[2:]), ("rts", A, B, None, False, None)),  # It signals a bandwidth.
        (mpdu(m.WRAPPER, 0, A, body=b"\xb4" + bytes(5) + octets(B)), ("rts", A, B, None, False, None)),
        (mpdu(m.WRAPPER, 0, A, body=b"\x80" + bytes(11)), ("control_wrapper", A, None, None, False, None)),
        (mpdu(m.RTS, 0, A), ("rts", A, None, None, False, None)),  # The FCS is no address.
        (mpdu(m.BEACON, 0, A, B), ("beacon", A, B, None, False, None)),
        (with_fcs(b"\x08\x08"), ("data", None, None, None, True, None)),
        (mpdu(0x1C, 0, A, B, C), ("s1g_beacon", None, None, None, None, None)),
        (with_fcs(b"\x80"), (None,) * 6),
        *((mpdu(m.BEACON | version, 0, A, B, C), (None,) * 6) for version in (1, 2, 3)),
        (spoilt(beacon(A, b"home")), (None,) * 6),
    ],
)
def test_the_keys(psdu, expected):
    assert keys_of(holding(psdu)) == expected


@pytest.mark.parametrize(
    ("body", "ssid"),
    [
        (bytes(12) + element(0, b""), ""),
        (bytes(12) + element(0, bytes(2)), r"\x00\x00"),
        (bytes(12) + element(0, b"one") + element(0, b"two"), "one"),
        (bytes(12) + element(0, b"whole") + b"\3\7\1", "whole"),
        (bytes(12) + b"\0\5cut", None),
        (bytes(13), None),
        (bytes(5), None),
    ],
)
def test_an_ssid_counts_only_if_it_is_whole(body, ssid):
    assert keys_of(holding(mpdu(m.BEACON, 0, A, B, B, body=body))) == ("beacon", A, B, B, False, ssid)


def test_a_later_fragment_has_no_ssid():
    whole = beacon(A, b"home", first=m.PROBE_RESPONSE)[:-4]
    assert holding(with_fcs(whole[:22] + b"\1" + whole[23:])).ssid is None


def test_the_keys_are_of_the_first_sound_mpdu():
    psdu = aggregate([spoilt(m.uplink(C, D)), m.uplink(B, A, m.RETRY), m.uplink(C, D)])
    assert keys_of(holding(psdu, aggregation=True)) == ("data", A, B, A, True, None)


@given(st.sampled_from(range(0, 256, 4)), st.binary(max_size=60))
def test_any_bytes_give_addresses_that_are_among_them(first, rest):
    found = holding(with_fcs(bytes([first]) + rest))
    _, ra, ta, bssid, _, _ = keys_of(found)
    assert all(octets(each)[1:] in rest for each in (ra, ta, bssid) if each)
    assert readable_line(found, 0)[:-1].isprintable()


@pytest.mark.parametrize(
    ("ssid", "text"),
    [
        ("Café 東京 ☕".encode(), "Café 東京 ☕"),
        (rb'\_("o")_/', r'\_("o")_/'),
        (b"\x1b[2J\r\n", r"\x1b[2J\x0d\x0a"),
        ("a\u202eb\x9b".encode(), r"a\xe2\x80\xaeb\xc2\x9b"),
        (b"Caf\xe9", r"Caf\xe9"),
        (rb"Caf\xe9", r"Caf\x5cxe9"),
    ],
)
def test_how_an_ssid_is_spelt(ssid, text):
    assert holding(beacon(A, ssid)).ssid == text


PIECES = [b"\\", b"x", b"4", b"1", b"'", b"=", b"@", b"-", b'"', b",", b"\n", b"\t", b"\xff", b"\xed\xa0\x80"]


@given(st.binary(max_size=32) | st.lists(st.sampled_from(PIECES), max_size=8).map(b"".join))
@example(b"=1+1")
@example(b"'=1+1")
@example(rb"\\x41")
def test_any_ssid_stays_text_and_loses_nothing(ssid):
    found = holding(beacon(A, ssid))
    line, row = readable_line(found, 0)[:-1], csv_rows([found.to_record().values()])[:-1]
    assert not any(unicodedata.category(each)[0] == "C" for each in line + row + found.ssid)
    assert bytes_of(json.loads(json_line(found))["ssid"]) == ssid
    assert bytes_of(line.partition('"')[2][:-1]) == ssid
    cell = next(csv.reader([row]))[list(found.to_record()).index("ssid")]
    assert not cell.startswith(tuple("=+-@"))
    assert bytes_of(re.sub("^'(?=[-=+@])", "", cell)) == ssid


def test_a_line_marks_a_retry_and_names_a_network():
    assert readable_line(holding(m.uplink(B, A, m.RETRY)), 0).endswith(f" data {B} > {A} retry\n")
    assert readable_line(holding(beacon(A, b"home ")), 0).endswith(f' beacon {A} > {m.EVERYONE} "home "\n')


@pytest.mark.parametrize("triage", ["--triage", "--no-triage"])
def test_every_output_of_a_run_has_the_keys(tmp_path, triage):
    path = raw(tmp_path, m.on_the_air(beacon(A, b"=\x1b\xff")))
    table, notes = tmp_path / "a.csv", tmp_path / "a.sigmf-meta"
    for _ in range(2):  # The second run replaces the first one's files.
        result = run_here("decode", path, *QUICK, triage, "--json", "--csv", table, "--annotate", notes)
        assert result.returncode == 0
    expected = dict(zip(KEYS, ("beacon", m.EVERYONE, A, A, False, r"=\x1b\xff"), strict=True))
    expected["airtime_us"] = 20 + 4 * 8  # 45 bytes take 8 symbols.
    assert json.loads(result.stdout).items() >= expected.items()
    (annotation,) = json.loads(notes.read_text())["annotations"]
    assert {key: annotation[f"streamrx:{key}"] for key in expected} == expected
    (row,) = csv.DictReader(io.StringIO(table.read_text()))
    assert [row[key] for key in expected] == ["beacon", m.EVERYONE, A, A, "False", r"'=\x1b\xff", "52.0"]
    assert result.stderr.endswith('"=\\x1b\\xff"\n')


def test_a_table_with_a_users_own_column_is_not_replaced(tmp_path):
    frames, path = streamrx.Frames([holding(beacon(A, b"home"))]), tmp_path / "a.csv"
    frames.to_csv(path)
    path.write_text(path.read_text().replace(",ssid,", ",mine,ssid,"))
    with pytest.raises(streamrx.InputError, match="--force"):
        frames.to_csv(path)


def test_an_aggregate_that_lost_three_of_ten_subframes_says_so():
    psdu = aggregate([m.uplink(B, A, size=70)] * 10)  # Subframes of 4 + 98 + 2 bytes
    found = holding(spoilt(spoilt(spoilt(psdu, 2 * 104), 3 * 104), 6 * 104 + 50), aggregation=True)
    assert found.to_json()["unaccounted_bytes"] == found.to_record()["unaccounted_bytes"] == 208
    assert " 7/8 MPDUs (208 B unaccounted for) data " in readable_line(found, 0)


def test_an_aggregate_with_no_delimiter_is_all_unaccounted_for():
    assert readable_line(holding(bytes(301), aggregation=True), 0).endswith(
        "0/0 MPDUs (301 B unaccounted for)\n"
    )


def test_an_aggregate_that_was_cut_short_gives_both_the_reason_and_the_loss():
    psdu = aggregate([m.uplink(B, A)]) + bytes(100)
    line = readable_line(holding(psdu, aggregation=True, reason="the input ended"), 0)
    assert line.endswith(f"the input ended: 1/1 MPDUs (100 B unaccounted for) data {B} > {A}\n")


def test_only_a_damaged_aggregate_has_the_key():
    sound, lone = aggregate([m.uplink(B, A)] * 2), spoilt(m.uplink(B, A))
    frames = holding(sound, aggregation=True), holding(lone), holding(b"", aggregation=True, status="dropped")
    assert [each.unaccounted_bytes for each in frames] == [None] * 3
    assert not any("unaccounted_bytes" in each.to_json() for each in frames)


@given(
    st.lists(st.tuples(st.integers(0, 90), st.sampled_from(["sound", "bad", "lost"]), st.integers(0, 2))),
    st.integers(0, 40),
)
def test_the_unaccounted_bytes_are_the_lost_subframes_and_no_padding(subframes, padding):
    psdu, lost, idle = b"", 0, aggregate([b""])
    for size, fate, idlers in [(0, "bad", 0), *subframes]:
        whole = aggregate([m.uplink(B, A, size=size), b""])[: -len(idle)]
        psdu += {"sound": whole, "bad": spoilt(whole, 9), "lost": spoilt(whole, 0)}[fate] + idlers * idle
        lost += len(whole) * (fate == "lost")
    psdu = padded(psdu, len(psdu) + 4 + padding)
    assert frame(0, psdu, "vht", aggregation=True).unaccounted_bytes == lost
