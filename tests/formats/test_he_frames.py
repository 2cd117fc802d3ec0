"""802.11ax and frames for several users, against other people's tables and waveforms."""

import json
from functools import cache

import numpy as np
import pytest

import streamrx
from streamrx.outputs.pcap import FILE_HEADER
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.phy.he import sig_b, training, units
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.formats.he_frames import (
    as_received,
    decoded,
    entry_of,
    names,
    ppdu_like,
    psdus_of,
    samples_of,
    users_of,
)
from tests.outputs.frames import pcap_of
from tests.outputs.test_pcap import needs_tshark, tshark
from tests.shared_data import described, shared_file

WIDTHS = [20, 40, 80, 160]
SIGNS = {"+": 1, "-": -1, "0": 0}


@cache
def tables():
    return json.loads(shared_file("formats/he.json").read_text())


def spectrum_of(table, width):
    spectrum, values = np.zeros(width * 256 // 20), [SIGNS[each] for each in table["values"]]
    spectrum[table["first_tone"] + table.get("step", 1) * np.arange(len(values))] = values
    return spectrum


@pytest.mark.parametrize("width", WIDTHS)
def test_the_training(width):
    for size, table in tables()["ltf"][str(width)].items():
        np.testing.assert_array_equal(
            training.long_training(int(size), width // 20), spectrum_of(table, width)
        )
    for name, is_triggered in (("stf", False), ("stf_tb", True)):
        used = units.tones_of(units.Unit(units.WHOLE[width // 20], 1), width // 20)
        expected = spectrum_of(tables()[name][str(width)], width)
        np.testing.assert_array_equal(
            training.short_training(width // 20, is_triggered)[used], expected[used]
        )


@pytest.mark.parametrize("width", WIDTHS)
def test_every_resource_unit(width):
    for size, listed in tables()["ru"][str(width)].items():
        assert units.count_of(int(size), width // 20) == len(listed)
        for number, each in enumerate(listed, 1):
            unit, tones = (
                units.Unit(int(size), number),
                [n for a, b in each["tones"] for n in range(a, b + 1)],
            )
            assert units.tones_of(unit, width // 20).tolist() == tones
            assert units.pilots_of(unit, width // 20).tolist() == each["pilots"]


def test_sig_bs_tables():
    assert [[*map(list, row)] or None for row in sig_b.allocations()] == tables()["allocation"]
    for users, rows in tables()["spatial_configuration"].items():
        assert [*map(list, sig_b.configurations(int(users)))] == rows


@pytest.mark.parametrize("name", names("_model"))
def test_our_transmitter_sends_the_same_samples(name):
    """But for the bits that fill up the last symbol and SIG-B, which are arbitrary."""
    entry = entry_of(name)
    ppdu, theirs = ppdu_like(entry), samples_of(entry)
    ours = transmit(psdus_of(entry), ppdu, [user.get("scrambler_seed", 1) for user in users_of(entry)])
    if entry.get("trigger"):
        theirs = theirs[1:, entry["start_sample"] :]
    assert ours.shape == theirs.shape
    format, count, is_fixed = ppdu.users[0].format, ppdu.subchannels, np.ones(ours.shape[1], bool)
    whole = (
        0 if "er106_mcs00" in name else ppdu.symbols - format.symbols_at_once
    )  # It has a spare bit in each.
    is_fixed[ppdu.table.data_ends[whole - 1] if whole > 0 else format.preamble_samples :] = False
    if symbols := entry.get("sig_b_symbols"):
        first = 0 if entry["compressed"] or symbols == 1 else 1
        is_fixed[count * (640 + 80 * first) : count * (640 + 80 * symbols)] = False
    if not entry["n_sym"]:  # Its SIG-A may name either code.
        is_fixed[count * 480 : count * 640] = False
    if "unused" in name:  # It gives its units unequal powers, as a sender may.
        is_fixed[count * 720 :] = False
    assert np.abs(ours - theirs)[:, is_fixed].max() < 1e-4


@cache
def frames_of(name):
    entry = entry_of(name)
    return decoded(as_received(entry), entry["bandwidth_mhz"])


@pytest.mark.parametrize("name", [name for name in names() if "tb_data" not in name])
def test_every_mpdu_of_every_user_comes_through_a_channel(name):
    entry, frames = entry_of(name), frames_of(name)
    assert [frame.status for frame in frames] == ["ok"] * (len(users_of(entry)) + bool(entry.get("trigger")))
    own = [frame for frame in frames if frame.format != "legacy"]
    for frame, user in zip(own, users_of(entry), strict=True):
        assert frame.psdu.hex() == user["psdu"]
        assert [frame.psdu[m.offset :][: m.length].hex() for m in frame.mpdus] == user["mpdus"]
        facts = frame.to_json() | {"bss_colour": frame.bss_color, "dcm": int(bool(frame.dcm))}
        keys = (
            "mcs",
            "streams",
            "coding",
            "dcm",
            "sta_id",
            "ru_size",
            "ru_number",
            "gi_us",
            "ltf",
            "bss_colour",
        )
        known = {key: value for key, value in (entry | user).items() if key in keys}
        assert {key: facts.get(key) for key in known} == known
    if "users" in entry:
        assert [(frame.ppdu, frame.user) for frame in own] == [(own[0].index, n) for n in range(len(own))]


@pytest.mark.parametrize("name", ["ni_he80_mcs7.npy", "ni_he80_mcs11.npy"])
def test_a_commercial_generators_frames_come_through_a_channel(name):
    entry, sent = described("formats/outside", name), np.load(shared_file(f"formats/outside/{name}"))
    rng, rate = np.random.default_rng(0), entry["sample_rate"]
    sent = np.pad(np.atleast_2d(sent / sent.std()), ((0, 0), (9000, 9000)))
    heard = Multipath(delay_profile("exponential", round(rate / 20e6)), 2, 1, rng, 0, rate).apply(sent)
    heard = with_carrier_offset(with_clock_offset(heard, 20), 100e3, rate)
    frames = streamrx.decode(
        heard + complex_noise(rng, heard.shape, 1e-4), rate=rate, bandwidth=80, iterations=2
    )
    assert [(frame.status, frame.psdu.hex()) for frame in frames] == [("ok", entry["psdu"])]


@pytest.mark.parametrize("name", names("tb_data"))
def test_an_answer_says_that_its_trigger_was_missed_and_decodes_after_one(name):
    entry = entry_of(name)
    [alone] = frames_of(name)
    assert (alone.status, alone.he_format) == ("unsupported", "tb")
    assert "trigger was missed" in alone.reason
    ppdu = ppdu_like(entry | {"users": [user | {"mpdus": [user["psdu"][8:]]} for user in entry["users"]]})
    trigger = ppdu.phy.trigger_for(ppdu, bytes(6))
    call = transmit(trigger, ppdu_of(legacy_format(6), len(trigger))) * samples_of(entry).std()
    both = np.hstack([np.pad(call, ((0, 0), (500, 280))), np.pad(samples_of(entry), ((0, 0), (0, 500)))])
    assert [frame.psdu for frame in decoded(both, 20)] == [trigger, *psdus_of(entry)]


@pytest.mark.parametrize("name", names("vht_mu20_mcs3x2", "he_mu20_106_mimo"))
def test_with_one_antenna_every_user_still_has_a_line(name):
    entry = entry_of(name)
    frames = decoded(as_received(entry, antennas=1), 20)
    assert len(frames) == len(entry["users"])
    for frame, user in zip(frames, entry["users"], strict=True):
        if user.get("ru_number") == 2:  # It has its unit to itself.
            assert frame.psdu.hex() == user["psdu"]
        else:
            assert frame.status == "unsupported"
            assert "antennas, but 1 had a signal" in frame.reason


@pytest.mark.parametrize("name", names("vht_mu40", "vht_mu20_mcs1x1"))
def test_a_user_whose_beam_we_are_in_decodes_with_one_antenna(name):
    entry = entry_of(name)
    samples = np.pad(samples_of(entry), ((0, 0), (900, 900)))
    for place, gains in enumerate(([1, 0.02], [0.02, 1])):
        frames = decoded(np.array([gains @ samples], np.complex64), entry["bandwidth_mhz"])
        assert [frame.psdu for frame in frames if frame.status == "ok"] == [psdus_of(entry)[place]]


def dissected(name, *fields):
    frames = [frame for frame in frames_of(name) if frame.format != "legacy"]
    pcap = FILE_HEADER + b"".join(pcap_of(frame, 1e6 * frame.bandwidth_mhz) for frame in frames)
    rows = tshark(pcap, *(f"radiotap.{field}" for field in fields), "wlan.fcs.status", "_ws.expert")
    assert {row[-2:] for row in rows} == {("1", "")}
    return [
        [int({"True": "1", "False": "0"}.get(value, value) or "-1", 0) for value in row[:-2]] for row in rows
    ]


@needs_tshark
@pytest.mark.parametrize(
    "name", names("mcs02_ss2_ldpc", "er106_mcs00", "mcs04_ss1_bcc", "mu40_mixed", "tb80", "su160_mcs07")
)
def test_tshark_reads_the_he_field(name):
    entry = entry_of(name)
    fields = "1.ppdu_format 3.bss_color 3.data_mcs 3.data_dcm 3.coding 3.stbc 5.gi 5.ltf_symbol_size 6.nsts"
    rows = dissected(name, *(f"he.data_{each}" for each in [*fields.split(), "5.data_bw_ru_allocation"]))
    kind = next(n for n, word in enumerate(["su", "er", "mu", "tb"]) if word in entry["mode"].split("_")[:2])
    expected = []
    for user in users_of(entry):
        size = units.SIZES.index(user["ru_size"])
        row = [kind, entry["bss_colour"], user["mcs"], user["dcm"], user["coding"] == "ldpc", entry["stbc"]]
        row += [[0.8, 1.6, 3.2].index(entry["gi_us"]), entry["ltf"].bit_length(), user["space_time_streams"]]
        expected += [[*row, size + 4 if kind else size - 3]] * len(user["mpdus"])
    assert rows == expected


@needs_tshark
@pytest.mark.parametrize("name", names("mu40_mixed", "mu80_484_centre", "mu20_nine"))
def test_tshark_reads_the_he_mu_field(name):
    entry = entry_of(name)
    fields = "sig_b_mcs", "sig_b_dcm", "sig_b_syms_or_mu_mimo_users", "chan1_rus_0_index", "bw_from_sig_a"
    rows = dissected(name, "he.data_4.sta_id_user", *(f"he_mu.{each}" for each in fields))
    common = [
        entry["sig_b_mcs"],
        entry["sig_b_dcm"],
        min(entry["sig_b_symbols"] - 1, 15),
        entry["allocation"][0],
    ]
    common.append(WIDTHS.index(entry["bandwidth_mhz"]))
    assert rows == [[user["sta_id"], *common] for user in entry["users"] for _ in user["mpdus"]]


@needs_tshark
@pytest.mark.parametrize("name", names("vht_mu80"))
def test_tshark_reads_each_vht_user(name):
    entry = entry_of(name)
    rows = dissected(name, "vht.gid", *(f"vht.{key}.{n}" for n in range(4) for key in ("mcs", "nss")))
    expected = []
    for user in entry["users"]:
        row = [-1] * 8
        row[2 * user["position"] : 2 * user["position"] + 2] = user["mcs"], user["streams"]
        expected += [[entry["group_id"], *row]] * len(user["mpdus"])
    assert rows == expected
