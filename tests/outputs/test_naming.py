"""What cannot be decoded is named, and does not come out as a damaged legacy frame."""

from collections import Counter

import numpy as np
import pytest

from streamrx.stages.channel.impairments import with_carrier_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.phy.legacy import legacy_format
from tests import unsupported
from tests.air import acquire, made, noisy, scene
from tests.decoding import raw, remedies
from tests.shared_data import described, shared_file


def heard(frames, mhz, snr_db, offset=0.0):
    """Each through its own channel, of unit gain so that the SNR is each frame's, and 120 kHz off."""
    rng, profile, parts = np.random.default_rng(0), delay_profile("exponential", mhz // 20), []
    for samples in frames:
        faded = Multipath(profile, 1, 1, rng).apply(samples)
        parts += [30 * mhz, faded / faded.std()]
    return noisy(with_carrier_offset(scene(*parts, 30 * mhz), offset + 120e3, 1e6 * mhz), snr_db)


@pytest.mark.parametrize("snr_db", [30, 8])
@pytest.mark.parametrize(
    ("make", "mhz", "format", "words"),
    [
        (unsupported.multi_user, 20, "vht", "multi-user VHT"),
        (unsupported.multi_user, 80, "vht", "multi-user VHT"),
        (unsupported.unequal, 20, "ht", "unequal modulation"),
        (unsupported.unequal, 40, "ht", "unequal modulation"),
        (unsupported.he, 20, "he", "HE (802.11ax)"),
        (unsupported.he, 80, "he", "HE (802.11ax)"),
        (unsupported.he_extended_range, 20, "he", "HE (802.11ax)"),
        (unsupported.eht, 20, "eht", "EHT (802.11be)"),
        (unsupported.eht, 160, "eht", "EHT (802.11be)"),
    ],
)
def test_a_frame_is_named(decode, tmp_path, make, mhz, format, words, snr_db):
    rng = np.random.default_rng(0)
    samples = heard([make(rng, mhz) for _ in range(10)], mhz, snr_db)
    # One frame that decodes spares the run a search for the cause.
    samples = scene(samples, heard([made(legacy_format(6, mhz), 20)[0]], mhz, snr_db))
    (*frames, _), told = decode(raw(tmp_path, samples), "--rate", mhz * 1e6, "--bandwidth", mhz)
    assert [(f["format"], f["status"], f["bandwidth_mhz"]) for f in frames] == [
        (format, "unsupported", mhz)
    ] * 10
    assert all(words in frame["reason"] for frame in frames)
    assert words in told


def test_every_unequal_mcs_is_named():
    rng, values = np.random.default_rng(0), range(33, 77)
    bursts, _ = acquire(heard([unsupported.unequal(rng, mcs=mcs) for mcs in values], 20, 10))
    assert [burst.reason.text for burst in bursts] == [
        f"MCS {mcs}, which has unequal modulation" for mcs in values
    ]


def test_he_and_legacy_frames_are_told_apart_at_the_lowest_snr_that_data_can_bear():
    rng = np.random.default_rng(0)
    he = [unsupported.he(rng) for _ in range(200)]
    legacy = [made(legacy_format(6), 14 + seed % 40, seed)[0] for seed in range(200)]
    for frames, name in ((he, "he"), (legacy, "legacy")):
        found = Counter(burst.ppdu.facts()["format"] for burst in acquire(heard(frames, 20, 2))[0])
        assert found[name] >= 190
        assert found.total() - found[name] <= 2 * (name == "he")


@pytest.mark.parametrize(("name", "states_rate"), [("ni_he80_mcs7.npy", False), ("ni_he80_mcs11.npy", True)])
def test_the_summary_leads_to_an_outside_he_frame(decode, name, states_rate):
    path, rate = shared_file(f"formats/outside/{name}"), described("formats/outside", name)["sample_rate"]
    given = ["--rate", rate] * states_rate
    (flags,) = remedies(decode(path, *given)[1])
    assert flags == f"--rate {rate / 1e6:g}e6 " * (not states_rate) + "--bandwidth 80"
    frames, _ = decode(path, *given, *flags.split())
    assert [(frame["format"], frame["bandwidth_mhz"], frame["status"]) for frame in frames] == [
        ("he", 80, "ok")
    ]
