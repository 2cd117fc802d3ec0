"""A diagnosis is true, or absent; and Python is told what the command prints."""

import logging
import pickle
import re
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import acquire, made, noisy, scene, tone
from tests.decoding import QUICK, run_here
from tests.sources.reading import stored, written

FEW = {"processes": 1, "iterations": 2}


def frames_of(format, count=4):
    return scene(*(part for n in range(count) for part in (400, made(format, 300, n)[0])), 400)


def clipped(samples):
    return acquire(samples)[1].clipped_fraction


def railed(samples, rail):
    return samples.view(np.float32).clip(-rail, rail).view(np.complex64)


@settings(max_examples=60)
@given(
    st.integers(0, 2**32), st.integers(-300, 400), st.integers(200, 3000), st.sampled_from([30, 300, 8000])
)
def test_no_short_recording_that_begins_near_a_frame_is_called_clipped(seed, lead, count, level):
    samples = noisy(frames_of(legacy_format(6)), 25 + seed % 100, seed)[:, 400 - lead :][:, :count]
    assert clipped(np.round(level * samples)) < 0.02


@pytest.mark.parametrize(
    "start",
    [
        np.full(60_000, 500 - 300j),
        np.round(500 + complex_noise(np.random.default_rng(0), (60_000,), 0.2)),
        np.round(500 * tone(60_000, 2.5e6)),
    ],
    ids=["DC", "noisy DC", "a tone"],
)
def test_nor_is_what_lies_at_its_extremes_for_another_reason(start):
    assert clipped(scene(start[None], np.round(25 * noisy(frames_of(ht_format(3)), 25)))) == 0


@pytest.mark.parametrize("rail", [0.7, 1.0, 1.4])
def test_true_clipping_is_measured(rail):
    samples = railed(noisy(scene(50_000, frames_of(ht_format(3))), 40), rail)
    peaks = np.maximum(np.abs(samples.real), np.abs(samples.imag))
    assert clipped(samples) == pytest.approx(
        (peaks == np.float32(rail)).sum() / (peaks > rail / 4).sum(), rel=0.05
    )


@pytest.mark.parametrize(
    "format", [legacy_format(6), ht_format(7), ht_format(12, 20, True), ht_format(3, 20, False, 1)]
)
@pytest.mark.parametrize("snr_db", [30, 60])
def test_frames_without_an_fcs_are_not_blamed_on_noise(format, snr_db):
    sent = [np.random.default_rng(n).bytes(300) for n in range(3)]
    samples = scene(*(part for psdu in sent for part in (400, transmit(psdu, ppdu_of(format, 300)))), 400)
    frames = streamrx.decode(noisy(samples, snr_db), **FEW)
    assert [frame.psdu for frame in frames] == sent
    assert "do not end in a valid FCS" in frames.summary.notes[-1]
    assert not re.search("noise|rescue|clipp", str(frames.summary))


@pytest.mark.parametrize("ldpc", [False, True])
def test_noise_is_blamed_only_if_there_is_too_much_of_it(ldpc):
    samples = frames_of(ht_format(7, 20, ldpc))
    assert "too much noise" in streamrx.decode(noisy(samples, 12), **FEW).summary.notes[-1]
    for start in range(400 + 800, samples.shape[1], (samples.shape[1] - 400) // 4):
        # The pilots are spared, so that it is no incident.
        spectra = np.fft.fft(samples[0, start : start + 240].reshape(3, 80)[:, 16:])
        spectra[:, 8:21] *= -1
        samples[0, start : start + 240] = np.fft.ifft(spectra)[:, np.arange(-16, 64)].ravel()
    said = str(streamrx.decode(noisy(samples, 60), **FEW).summary)
    assert "is ample" in said
    assert not re.search("noise|valid FCS", said)


@pytest.mark.parametrize(
    ("code", "header"), [("<i2", 2), ("<i2", 61), ("<i2", 25), ("<f4", 4), ("<f4", 22), ("i1", 1)]
)
@pytest.mark.parametrize("is_told", [False, True])
def test_the_advice_for_a_header_or_half_a_sample_leads_to_the_frames(tmp_path, code, header, is_told):
    samples = noisy(scene(200_000, frames_of(legacy_format(24)), 150_000), 30) * (
        25 if code == "i1" else 3000
    )
    data = stored(samples if code == "<f4" else np.round(samples), code)[0]
    told = ["--format", {"<i2": "ci16", "<f4": "cf32", "i1": "ci8"}[code]] * is_told
    command = "decode", written(tmp_path / "a", bytes(range(header)) + data), *told, *QUICK
    said = run_here(*command).stderr
    assert "--swap-iq" not in said
    if code == "<f4" and header % 4 and not is_told:  # Halves of floats are no sample type.
        assert "If it has a header, give --skip" in said
        return
    flags = re.search(r"Frames appear with (--skip.*)\.", said)[1].split()
    assert "4 frames: 4 ok." in run_here(*command, *flags).stderr


def test_swapped_samples_are_not_taken_for_half_a_sample(tmp_path):
    samples = np.round(3000j * noisy(frames_of(legacy_format(6)), 30).conj())
    assert (
        "give --swap-iq"
        in run_here("decode", written(tmp_path / "a", stored(samples, "<i2")[0]), *QUICK).stderr
    )


@pytest.mark.parametrize("options", [{}, {"triage": True, "rescue": True}, {"swap_iq": True}], ids=str)
def test_python_gets_the_notes_and_counts_that_the_command_prints(tmp_path, caplog, options):
    samples = np.round(3000 * noisy(scene(frames_of(ht_format(3)), frames_of(ht_format(7), 2) / 8), 30))
    path = written(tmp_path / "a.dat", stored(samples, "<i2")[0] + b"\0")
    printed = run_here("decode", path, *(f"--{name.replace('_', '-')}" for name in options), *QUICK).stderr
    with caplog.at_level(logging.INFO, "streamrx"):
        summary = streamrx.decode(path, **options, **FEW).summary
    assert list(summary.notes) == caplog.messages == printed.splitlines()
    assert (summary.samples, summary.lost_samples, summary.antennas) == (samples.size, 0, 1)
    if "swap_iq" not in options:
        assert (summary.headers, summary.statuses["ok"], summary.statuses["fcs_error"]) == (6, 4, 2)
    streamed = []
    list(streamrx.decode_iter(path, on_summary=streamed.append, **options, **FEW))
    assert streamed == [summary]


def test_a_summary_can_be_pickled_and_keeps_no_callers_array_alive():
    samples = noisy(np.zeros((1, 5000), np.complex64), 0)
    frames, alive = streamrx.decode(samples, **FEW), weakref.ref(samples)
    del samples
    assert alive() is None
    assert "no burst above the noise" in pickle.loads(pickle.dumps(frames)).summary.notes[-1]
