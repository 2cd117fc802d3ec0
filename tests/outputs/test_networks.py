"""The networks in the summary, and the choice of frames by address."""

import csv
import json
import pickle
import re
import tracemalloc
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

import streamrx
from streamrx import networks
from streamrx.frame import sound_headers
from streamrx.networks import Census
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.mac import aggregate
from streamrx.stages.phy.registry import ppdu_of
from tests.decoding import QUICK, raw, run_here
from tests.outputs import mpdus as m
from tests.outputs.mpdus import EVERYONE, address, beacon, downlink, element, holding, mpdu, uplink
from tests.outputs.test_pcap import needs_tshark, records, tshark
from tests.shared_data import listed, shared_file

HOME, CAFE, ATTIC, LAPTOP, PHONE, GUEST, PASSER_BY = map(address, range(1, 8))
FEW = {"processes": 1, "iterations": 1}
SUBFRAMES = aggregate([downlink(HOME, PHONE, flags) for flags in (0, m.RETRY, m.RETRY, 0)])


@pytest.fixture(scope="module")
def air():
    return m.on_the_air(
        beacon(HOME, b"home", element(3, b"\6")),
        beacon(CAFE, "Café".encode(), element(61, b"\x0b" + bytes(21))),
        beacon(ATTIC, b""),
        mpdu(m.PROBE, 0, EVERYONE, PASSER_BY, EVERYONE, body=element(0, b"elsewhere")),
        beacon(CAFE, "Café".encode(), first=m.PROBE_RESPONSE, to=PASSER_BY),
        uplink(LAPTOP, HOME),
        uplink(LAPTOP, HOME, m.RETRY),
        mpdu(m.ACK, 0, LAPTOP),
        (SUBFRAMES, ppdu_of(ht_format(3), len(SUBFRAMES), aggregation=True)),
        mpdu(m.BLOCK_ACK, 0, HOME, PHONE, body=b"\4" + bytes(11)),
        downlink(HOME, EVERYONE),
        uplink(GUEST, CAFE, m.RETRY),
        uplink(PASSER_BY, address(99))[:-1] + b"?",
    )


def census_of(*frames):
    census = Census()
    for each in frames:
        found = holding(each) if type(each) is bytes else each
        census.add(found, sound_headers(found))
    return census


def heard(*frames):
    return {network.bssid: network for network in census_of(*frames).networks()}


def counts_of(summary):
    return {each.bssid: (each.stations, each.mpdus, each.retries) for each in summary.networks}


def counts_by_tshark(pcap):
    fields = "wlan.fcs.status wlan.fc.type wlan.bssid wlan.staa wlan.fc.retry"
    stations, retries = defaultdict(set), defaultdict(list)
    for fcs, kind, bssid, station, retry in tshark(pcap.read_bytes(), *fields.split()):
        if fcs == "1" and kind != "1" and bssid != EVERYONE:
            stations[bssid] |= {station} - {"", EVERYONE}
            retries[bssid].append(retry in ("1", "True"))
    return {bssid: (len(stations[bssid]), len(each), sum(each)) for bssid, each in retries.items()}


@needs_tshark
@pytest.mark.parametrize("name", listed("captures"))
def test_tshark_counts_the_same_in_a_real_capture(tmp_path, name):
    frames = streamrx.decode(shared_file(f"captures/{name}"), pcap=tmp_path / "a.pcap", triage=True, **FEW)
    assert counts_of(frames.summary) == counts_by_tshark(tmp_path / "a.pcap") != {}


@needs_tshark
@pytest.mark.parametrize("triage", [False, True])
def test_tshark_counts_the_same_among_several_networks(tmp_path, air, triage):
    summary = streamrx.decode(air, pcap=tmp_path / "a.pcap", triage=triage, **FEW).summary
    expected = {HOME: (2, 8, 3), CAFE: (1, 3, 1), ATTIC: (0, 1, 0)}
    assert counts_of(summary) == counts_by_tshark(tmp_path / "a.pcap") == expected


def test_the_summary_ends_with_the_networks(tmp_path, air):
    told = run_here("decode", raw(tmp_path, air), *QUICK, "--frequency", "2.412e9").stderr
    # By the standard's formulas, the three have 404, 184 and 52 us of 744.
    assert re.sub(r"[23]\d\.\d  ", "30.0  ", told).splitlines()[-6:] == [
        "3 networks in 0.74 ms of airtime:",
        "  BSSID              channel  SNR, dB  stations  frames  airtime  retries  SSID",
        '  02:00:00:00:00:01        6     30.0         2       7    54.3%    37.5%  "home"',
        '  02:00:00:00:00:02       11     30.0         1       3    24.7%    33.3%  "Café"',
        "  02:00:00:00:00:03        1     30.0         0       1     7.0%     0.0%  hidden",
        "  unknown                                             2    14.0%",
    ]


def test_python_has_them_as_a_table(tmp_path, air):
    summary = pickle.loads(pickle.dumps(streamrx.decode(air, **FEW).summary))
    assert (type(summary.networks), type(summary.networks[0])) == (streamrx.Networks, streamrx.Network)
    assert summary.networks[0].snr_db == pytest.approx(30, abs=1.5)
    assert (summary.forgotten_addresses, summary.notes[-1].split()[0]) == (0, "unknown")
    for _ in range(2):
        summary.networks.to_csv(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        rows = [(row["ssid"], row["channel"]) for row in csv.DictReader(file)]
    assert rows == [("home", "6"), ("Café", "11"), ("", "")]


def test_control_frames_count_for_the_network_of_their_address():
    found = heard(
        uplink(LAPTOP, HOME),
        mpdu(m.ACK, 0, LAPTOP),
        mpdu(m.CTS, 0, HOME),
        mpdu(m.RTS, 0, HOME, PHONE),
        uplink(LAPTOP, CAFE),
        mpdu(m.ACK, 0, LAPTOP),
        mpdu(m.ACK, 0, PASSER_BY),
        mpdu(m.DATA, m.TO_DS | m.FROM_DS, GUEST, CAFE, PHONE, LAPTOP),
    )
    assert [(each.frames, each.airtime_share, each.mpdus, each.stations) for each in found.values()] == [
        (4, 4 / 8, 1, 1),
        (3, 3 / 8, 2, 2),
    ]


def test_a_ppdu_for_several_takes_its_airtime_once():
    failed, second, third = (
        holding(psdu, user=n)
        for n, psdu in enumerate([bytes(40), downlink(HOME, LAPTOP), downlink(HOME, PHONE)])
    )
    home = heard(failed, second, third, holding(b"", 300.0, status="unsupported"))[HOME]
    assert (home.frames, home.stations, home.airtime_us, home.airtime_share) == (2, 2, 100, 0.25)


def test_an_aggregate_that_begins_with_an_ack_finds_its_network():
    psdu = aggregate([mpdu(m.ACK, 0, PHONE), downlink(HOME, PHONE, m.RETRY), downlink(HOME, PHONE)])
    home = heard(holding(psdu, aggregation=True))[HOME]
    assert (home.frames, home.airtime_us, home.retry_share) == (1, 100, 0.5)


def test_the_level_is_the_access_points_own():
    levels = {
        beacon(HOME, b"a"): 10,
        downlink(HOME, PHONE): 14,
        uplink(PHONE, HOME): 40,
        uplink(GUEST, CAFE): 9,
    }
    found = heard(*(replace(holding(psdu), snr_db=level) for psdu, level in levels.items()))
    assert (found[HOME].snr_db, found[CAFE].snr_db) == (12, None)


def test_without_an_element_the_narrowest_frame_gives_the_channel():
    wide, narrow = (
        holding(downlink(HOME, PHONE), bandwidth_mhz=mhz, frequency_hz=hertz)
        for mhz, hertz in ((80, 5210e6), (20, 5200e6))
    )
    assert heard(wide, narrow, wide)[HOME].channel == 40


ASKING = mpdu(m.ASSOCIATE, 0, HOME, PHONE, HOME, body=bytes(4) + element(0, b"asked"))


@pytest.mark.parametrize(
    ("psdus", "ssid"),
    [
        ([uplink(PHONE, HOME)], None),
        ([mpdu(m.PROBE, 0, HOME, PHONE, HOME, body=element(0, b"guessed"))], None),
        ([beacon(HOME, bytes(6))], ""),
        ([beacon(HOME, b"secret", first=m.PROBE_RESPONSE), beacon(HOME, bytes(6))], "secret"),
        ([beacon(HOME, b""), ASKING, beacon(HOME, b"")], "asked"),
        ([beacon(HOME, b"old"), beacon(HOME, b"new"), ASKING], "new"),
    ],
)
def test_whose_word_names_a_network(psdus, ssid):
    assert heard(*psdus)[HOME].ssid == ssid


def test_a_long_table_sums_up_its_quietest():
    lines = list(census_of(*(beacon(address(n), b"a") for n in range(80))).lines())
    assert (len(lines), lines[-1].split()) == (53, ["30", "more", "30", "37.5%"])


def flood(first, count):
    return (uplink(address(2 * n), address(2 * n + 1)) for n in range(first, first + count))


def test_a_flood_of_addresses_takes_no_more_memory_and_spares_the_busy(monkeypatch):
    monkeypatch.setattr(networks, "MAX_NETWORKS", 64)
    monkeypatch.setattr(networks, "MAX_STATIONS", 128)
    census = census_of(beacon(HOME, b"early"), *[uplink(LAPTOP, HOME), uplink(PHONE, HOME)] * 3)

    def add(psdus):
        for found in map(holding, psdus):
            census.add(found, sound_headers(found))
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = add(flood(100, 2000))
        for n in range(100):
            add([*flood(10_000 + 30 * n, 30), uplink(GUEST, CAFE)])
        after = add([mpdu(m.ACK, 0, LAPTOP)])
    finally:
        tracemalloc.stop()
    assert after - before < 100_000
    late, early, *_ = found = census.networks()
    assert len(found) <= 64
    assert (late.bssid, late.frames, late.stations) == (CAFE, 100, 1)
    assert (early.ssid, early.frames, early.stations) == ("early", 8, 2)
    assert "over 64 networks or 128 stations" in list(census.lines())[-1]


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(10, 15), st.booleans(), st.integers(1, 999))))
def test_the_counts_are_those_of_what_was_sent(sent):
    found = heard(
        *(holding(uplink(address(who), address(to), m.RETRY * retry), us) for to, who, retry, us in sent)
    )
    assert found.keys() == {address(to) for to, *_ in sent}
    for bssid, network in found.items():
        stations, retries, times = zip(*(rest for to, *rest in sent if address(to) == bssid), strict=True)
        assert (network.stations, network.retries) == (len(set(stations)), sum(retries))
        assert network.airtime_share == pytest.approx(sum(times) / sum(us for *_, us in sent))


def test_only_frames_from_or_to_an_address_reach_the_outputs(tmp_path, air):
    files = {"--csv": "a.csv", "--pcap": "a.pcap", "--annotate": "a.sigmf-meta", "--csi": "a.npy"}
    chosen = "--address", LAPTOP.replace(":", "-"), "--address", "0200.0000.0006"
    arguments = (
        raw(tmp_path, air),
        *QUICK,
        "--json",
        *chosen,
        *(word for pair in files.items() for word in pair),
    )
    result = run_here("decode", *arguments, cwd=tmp_path)
    expected = [5, 6, 7, 11]
    assert [json.loads(line)["frame"] for line in result.stdout.splitlines()] == expected
    assert [int(row.split(",")[0]) for row in (tmp_path / "a.csv").read_text().splitlines()[1:]] == expected
    annotations = json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]
    assert [each["streamrx:frame"] for each in annotations] == expected
    assert np.unique(np.load(tmp_path / "a.npy")["frame"]).tolist() == expected
    assert len(list(records((tmp_path / "a.pcap").read_bytes()[24:]))) == 4
    assert "--address let 4 of 13 frames through.\n" in result.stderr
    assert "3 networks" in result.stderr


def test_the_functions_give_only_those_frames(air):
    async def under_trio():
        async with streamrx.decode_async(air, address=iter([PHONE]), **FEW) as frames:
            return [frame async for frame in frames]

    frames = streamrx.decode(air, address=PHONE, **FEW)
    assert [frame.index for frame in frames] == [8, 9]
    assert trio.run(under_trio) == frames
    assert len(streamrx.decode(air, address=None, triage=True, **FEW)) == 13


@pytest.mark.parametrize("text", ["", "home", HOME[:-1], HOME + ":00", f"{HOME},{CAFE}", "02:00-00:00:00:01"])
def test_what_is_no_address_is_refused_before_the_input_is_read(text):
    result = run_here("decode", "missing.dat", "--address", text)
    assert (result.returncode, "--address takes one MAC address" in result.stderr) == (2, True)


@pytest.mark.parametrize("given", [5, b"\2\0\0\0\0\1", [HOME, None]])
def test_an_address_is_text(given):
    with pytest.raises(streamrx.InputError, match="MAC address"):
        streamrx.decode("missing.dat", address=given)
