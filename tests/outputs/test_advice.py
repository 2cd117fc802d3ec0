"""What the summary says of a recording that holds more than was asked for, checked by doing as it says."""

import re
from threading import Event

import numpy as np
import pytest
from scipy.signal import resample

from streamrx.diagnosis.lookout import Excerpts, Lookout
from streamrx.diagnosis.search import reading_with_frames
from streamrx.diagnosis.survey import Trial
from streamrx.sources.opening import open_input
from streamrx.sources.wrapper import Watched
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import aggregate, padded, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from streamrx.stages.phy.vht import vht_format
from tests.decoding import psdus, raw, remedies
from tests.sources.reading import stored, written

SLOT_US = 400


def sent(kind, mhz, number):
    """A frame's samples at its own rate, and its PSDU."""
    psdu = with_fcs(np.random.default_rng(number).bytes(56))
    if kind == "vht":
        psdu = aggregate([psdu], vht=True)
        ppdu = ppdu_of(vht_format(1, mhz), len(psdu))
        psdu = padded(psdu, ppdu.users[0].length)
    else:
        ppdu = ppdu_of(ht_format(1, mhz) if kind == "ht" else legacy_format(12, mhz), len(psdu))
    return transmit(psdu, ppdu), psdu.hex()


def air(megasamples, scene, snr_db=25):
    """For a scene such as `ht40@10 legacy20@0`: samples with those frames in turn, and their PSDUs."""
    slots, expected = [], []
    for number, (kind, mhz, offset) in enumerate(re.findall(r"([a-z]+)(\d+)@(\S+)", scene)):
        samples, psdu = sent(kind, mhz := int(mhz), number)
        slot = np.pad(samples, ((0, 0), (40 * mhz, (SLOT_US - 40) * mhz - samples.shape[1])))
        fast = resample(slot, 400 * SLOT_US, axis=1)
        fast *= np.exp(2j * np.pi * float(offset) / 400 * np.arange(fast.shape[1]))
        slots.append(resample(fast, round(megasamples * SLOT_US), axis=1))
        expected.append(psdu)
    samples = np.concatenate(slots, axis=1)
    noise = complex_noise(np.random.default_rng(0), samples.shape, 10 ** (-snr_db / 10))
    return samples + noise, expected


@pytest.mark.parametrize(
    ("megasamples", "scene", "given", "named"),
    [
        (40, "ht40@0", "", ["--bandwidth 40"]),
        (40, "ht40@0", "--offset 10e6", ["--bandwidth 40 --offset 0"]),
        (60, "ht40@-10 legacy20@0", "", ["--bandwidth 40 --offset -10e6"]),
        (100, "vht80@10", "", ["--bandwidth 80 --offset 10e6"]),
        (200, "vht160@0", "", ["--bandwidth 160"]),
        (40, "legacy40@0", "", ["--bandwidth 40"]),
        (50, "ht20@15", "", ["--offset 15e6"]),
        (80, "ht20@-30 legacy20@10 vht40@20", "", ["--bandwidth 80"]),
        (80, "ht20@0 legacy20@20", "", ["--bandwidth 40 --offset 10e6"]),
        (80, "ht20@0 ht20@25", "", ["--offset 25e6"]),
        (60, "ht20@0 ht20@20 ht20@-20", "", ["--bandwidth 40 --offset 10e6", "--offset -20e6"]),
        (80, "ht20@10 vht80@0", "--bandwidth 40", ["--bandwidth 80"]),
        (80, "ht40@0 ht20@30", "--bandwidth 40", ["--bandwidth 80"]),
        (40, "ht20@0", "--bandwidth 40", ["--bandwidth 20"]),
        (20, "legacy10@0", "", ["--bandwidth 10"]),
        (40, "legacy10@5", "", ["--bandwidth 10 --offset 5e6"]),
        (25, "legacy5@0", "", ["--bandwidth 5"]),
        (10, "legacy5@0", "", ["--bandwidth 5"]),
        (20, "ht20@0", "--bandwidth 10", ["--bandwidth 20"]),
        (60, "ht40@7", "", ["--bandwidth 40 --offset 7e6"]),
    ],
)
def test_the_flags_that_are_named_get_every_frame(decode, tmp_path, megasamples, scene, given, named):
    samples, expected = air(megasamples, scene)
    command = [raw(tmp_path, samples), "--rate", megasamples * 1e6, *given.split()]
    frames, told = decode(*command)
    assert remedies(told) == named, told
    assert len(psdus(frames)) < len(expected)
    for flags in named:
        frames += decode(*command, *flags.split())[0]
    assert set(psdus(frames)) == set(expected)


@pytest.mark.parametrize(
    ("megasamples", "scene", "named"),
    [
        (80, "vht80@0", ["--rate 80e6 --bandwidth 80"]),
        (50, "ht40@0", ["--rate 50e6 --bandwidth 40"]),
        (20, "legacy10@0", ["--rate 40e6", "--bandwidth 10"]),
    ],
)
def test_a_raw_file_with_no_rate(decode, tmp_path, megasamples, scene, named):
    samples, expected = air(megasamples, scene)
    path = raw(tmp_path, samples)
    assert remedies(decode(path)[1]) == named
    for flags in named:
        assert psdus(decode(path, *flags.split())[0]) == expected


def test_advice_holds_for_a_mirrored_spectrum(decode, tmp_path):
    samples, expected = air(80, "ht20@10 ht20@30")
    command = [raw(tmp_path, samples.conj()), "--rate", 80e6, "--swap-iq", "--offset", 10e6]
    (flags,) = remedies(decode(*command)[1])
    assert psdus(decode(*command, *flags.split())[0]) == expected


@pytest.mark.parametrize(
    ("megasamples", "scene", "given", "words"),
    [
        (20, "ht40@10 ht20@0", "", "too narrow for its frames of 40 MHz"),
        (40, "vht80@20", "--bandwidth 40", "too narrow for its frames of 80 MHz"),
        (40, "ht40@20", "--offset 10e6", "too narrow for its frames of 40 MHz"),
        (10, "ht20@0 ht20@0 legacy20@0", "", "20 MHz wide, and 10 MS/s is too low"),
    ],
)
def test_no_flag_is_named_if_the_recording_is_too_narrow(decode, tmp_path, megasamples, scene, given, words):
    _, told = decode(raw(tmp_path, air(megasamples, scene)[0]), "--rate", megasamples * 1e6, *given.split())
    assert words in told
    assert "--bandwidth" not in told


@pytest.mark.parametrize("snr_db", [12, 40])
@pytest.mark.parametrize(
    ("megasamples", "scene", "given"),
    [
        (80, "ht20@0 legacy20@0", ""),
        (80, "legacy80@0 ht20@10", "--offset 10e6"),
        (100, "vht80@0 ht20@30 legacy40@-20", "--bandwidth 80"),
        (40, "legacy10@0", "--bandwidth 10"),
    ],
)
def test_no_advice_if_there_is_no_more(decode, tmp_path, megasamples, scene, given, snr_db):
    samples, expected = air(megasamples, scene, snr_db)
    frames, told = decode(raw(tmp_path, samples), "--rate", megasamples * 1e6, *given.split())
    assert psdus(frames) == expected
    assert told.endswith(f"{len(expected)} ok.\n")


def test_the_images_of_a_poor_interpolator_are_not_frames(decode, tmp_path):
    samples, expected = air(20, "ht20@0 legacy20@0", 60)
    stuffed = np.zeros((1, 4 * samples.shape[1]), complex)
    stuffed[:, ::4] = 4 * samples
    leaky = resample(samples, stuffed.shape[1], axis=1) + 0.02 * stuffed
    frames, told = decode(raw(tmp_path, leaky), "--rate", 80e6)
    assert psdus(frames) == expected
    assert not remedies(told)


@pytest.mark.parametrize("megasamples", [20, 40])
def test_a_run_with_nothing_amiss_reads_nothing_again(decode, tmp_path, monkeypatch, megasamples):
    monkeypatch.setattr(Trial, "survey", lambda _: pytest.fail("there was a survey"))
    samples, expected = air(megasamples, "ht20@0 legacy20@0 vht20@0")
    assert psdus(decode(raw(tmp_path, samples), "--rate", megasamples * 1e6)[0]) == expected


def test_one_weak_neighbour_in_a_long_recording_is_found_in_a_bounded_excerpt(decode, tmp_path):
    busy = np.tile(air(80, "ht20@0 legacy20@0", 40)[0], 15)
    weak, expected = air(80, "ht20@-25", 20)
    samples = np.concatenate([busy, 0.1 * weak, 0.5 * busy], axis=1).astype(np.complex64)
    excerpts = Excerpts(1, lambda: Lookout(80e6, 0.0, 20e6))
    source = Watched(open_input(samples, rate=80e6), excerpts.consider)
    assert sum(chunk.samples.size for chunk in source.chunks(Event())) > 1_900_000
    assert excerpts.telling().size <= 3 << 18
    path = raw(tmp_path, samples)
    (flags,) = remedies(decode(path, "--rate", 80e6)[1])
    assert psdus(decode(path, "--rate", 80e6, *flags.split())[0]) == expected


@pytest.mark.parametrize(
    ("megasamples", "scene"), [(80, "vht80@0"), (40, "ht20@-10"), (5, "legacy5@0"), (12, "legacy10@0")]
)
def test_frames_settle_the_sample_type_at_any_rate(tmp_path, megasamples, scene):
    samples = air(megasamples, scene)[0].astype(np.complex64)
    wrong = np.random.default_rng(0).permutation(samples, axis=1)
    assert reading_with_frames([wrong, samples], megasamples * 1e6) == 1
    assert reading_with_frames([wrong, wrong], megasamples * 1e6) is None
    source = open_input(written(tmp_path / "capture", stored(samples, "<i2")[0]), rate=megasamples * 1e6)
    assert source.sample_type.name == "ci16_le"


@pytest.mark.parametrize("megasamples", [30, 30.72, 40, 160])
def test_the_lookout_sees_a_neighbour_at_6_db_and_nothing_in_noise(megasamples):
    rate, noise = megasamples * 1e6, complex_noise(np.random.default_rng(0), (1, 1 << 20))
    lookout = Lookout(rate, -5e6, 20e6)
    assert not any(lookout.onsets(chunk) for chunk in np.split(noise, 8, axis=1))
    neighbour = air(megasamples, "legacy10@10", 6 - 10 * np.log10(megasamples / 10))[0]
    assert Lookout(rate, -5e6, 20e6).onsets(neighbour) >= 1
