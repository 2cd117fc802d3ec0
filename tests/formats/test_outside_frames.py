"""Other projects' frames of 802.11n, ac and p: we send the same samples, and decode theirs."""

import zlib

import numpy as np
import pytest

from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.phy.transmitter import transmit
from tests.air import acquire, noisy, scene
from tests.formats.outside import GENERATED, generated, ppdu_in
from tests.formats.scenes import decoded, through_a_room
from tests.shared_data import described, shared_file

TGAC = [f"tgac_vht_mcs{mcs}{gi}.npy" for mcs in range(9) for gi in ("", "_sgi")]


def test_all_ofdm_frames_are_tried():
    assert len([generated(name) for name in GENERATED]) == 149


@pytest.mark.parametrize("name", GENERATED)
def test_our_transmitter_matches_sample_by_sample(name):
    entry, theirs = generated(name)
    ppdu, kept = ppdu_in(entry), np.ones(theirs.shape[1], bool)
    if "seguar" in name:  # These are windowed, and their VHT-SIG-A forbids power saving.
        count = ppdu.users[0].format.subchannels
        time = np.arange(len(kept)) / count
        kept = (np.abs(time % 80 - 40) < 36) & (np.abs(time - 480) > 80)
    ours = transmit(bytes.fromhex(entry["psdu"]), ppdu, entry["scrambler_seed"])
    assert ours.shape == theirs.shape
    # One generator's QAM points are off in the fourth digit. A wrong point would show as 5e-3 or more.
    tolerance = 2e-4 if "cetc" in name and ppdu.users[0].format.bits_per_point > 1 else 1e-5
    ours, theirs = ours[:, kept].astype(complex), theirs[:, kept].astype(complex)
    assert np.abs(ours * (np.linalg.norm(theirs) / np.linalg.norm(ours)) - theirs).max() < tolerance


@pytest.mark.parametrize("name", GENERATED)
def test_it_decodes_after_multipath_with_an_antenna_for_each_spatial_stream(name):
    (entry, samples), rng = generated(name), np.random.default_rng(zlib.crc32(name.encode()))
    width, lead = entry["bandwidth_mhz"], int(rng.integers(100, 900))
    heard = noisy(scene(lead, through_a_room(samples, width, entry["streams"], rng)), 48)
    (burst,), _ = acquire(heard, sample_rate=entry["sample_rate"], bandwidth_mhz=width)
    (frame,) = decoded([burst])
    assert frame.psdu.hex() == decode_once(*burst.lanes).hex() == entry["psdu"]
    assert [frame.psdu[m.offset : m.offset + m.length].hex() for m in frame.mpdus] == entry["mpdus"]
    assert abs(frame.start - lead) <= 8 * max(width // 20, 1)

    line, is_legacy = frame.to_json(), entry["mode"] in ("dup", "11p")
    for key in ("bandwidth_mhz", "streams", "coding", "stbc", "gi", "rate_mbps" if is_legacy else "mcs"):
        assert line[key] == entry[key]
    assert line["format"] == ("legacy" if is_legacy else entry["mode"].replace("greenfield", "ht"))
    assert (line["status"], line.get("greenfield", False)) == ("ok", entry["mode"] == "greenfield")


@pytest.mark.parametrize("name", [*TGAC, "ni_ht20_mcs13.npy"])
def test_published_waveforms_give_their_psdus(name):
    entry, samples = described("formats/outside", name), np.load(shared_file(f"formats/outside/{name}"))
    (frame,) = decoded(acquire(samples, sample_rate=entry["sample_rate"])[0])
    assert frame.psdu.hex() == entry["psdu"]
