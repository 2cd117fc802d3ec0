"""A frame that was cut short costs work only for the symbols that were heard, and gives what they hold."""

import math

import numpy as np
import pytest

import streamrx
from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.heard import as_heard
from streamrx.stages.rescue.attempt import rescue
from streamrx.stages.salvage import mac_framing
from streamrx.stages.turbo import whole_frame
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.in_memory import run_batch
from tests.air import noisy
from tests.runtime.runs import wait_until
from tests.runtime.watched import Watched

MPDUS, SNR_DB = 20, 25
GRACE = 8
"""The symbols after a signal's end that may still be worked on."""
LINKS = {
    "bcc": {"mcs": 9},
    "ldpc": {"mcs": 9, "coding": "ldpc"},
    "stbc": {"mcs": 3, "stbc": 1, "rx": 2},
    "two encoders": {"mcs": 21, "bandwidth": 40, "bytes": 1500, "rx": 4},
    "vht80": {"phy": "vht", "mcs": 1, "bandwidth": 80, "coding": "ldpc"},
}


def sent(link, seed=0):
    return streamrx.generate(**{"bytes": 300} | link, packets=1, ampdu=MPDUS, snr=math.inf, seed=seed)


def cut_lane(link, share, then_silence=False, snr_db=SNR_DB, seed=0):
    """The lane, if there is one, its PSDU, and how many of its OFDM symbols were sent whole."""
    capture, width = sent(link, seed), link.get("bandwidth", 20)
    (frame,), samples = capture.frames, capture.samples.copy()
    cut = frame.start + int(share * (frame.end - frame.start))
    samples[:, cut:] = 0
    acquisition = Acquisition(len(samples), 1e6 * width, bandwidth_mhz=width)
    bursts = acquisition.push(noisy(samples if then_silence else samples[:, :cut], snr_db))
    burst, *_ = *bursts, *acquisition.finish()
    return next(iter(burst.lanes), None), frame.psdu, np.sum(frame.start + burst.ppdu.table.data_ends <= cut)


def sound_mpdus(lane, psdu):
    return [psdu[m.offset : m.offset + m.length] for m in lane.ppdu.read_psdu(psdu)[1] if m.fcs_ok]


@pytest.mark.parametrize("link", LINKS)
def test_frames_cut_at_different_places_share_a_batch_and_lose_nothing_to_the_erasures(link):
    cuts = [cut_lane(LINKS[link], 0.8), cut_lane(LINKS[link], 0.45, then_silence=True)]
    design = design_of(Receiver(estimator="joint", iterations=2))
    padded = run_batch(design, Batch([lane for lane, _, _ in cuts])).psdus
    psdus = run_batch(design, Batch([as_heard(lane) for lane, _, _ in cuts])).psdus
    for (lane, psdu, symbols), ours, theirs in zip(cuts, psdus, padded, strict=True):
        assert symbols <= len(as_heard(lane).observation.received) <= symbols + GRACE + 2
        assert len(ours) == len(decode_once(lane)) == len(psdu)
        expected = sound_mpdus(lane, theirs)
        assert expected == sound_mpdus(lane, psdu)[: len(expected)]
        assert len(expected) >= MPDUS * symbols // lane.user.symbols - 1
        assert sound_mpdus(lane, ours) == sound_mpdus(lane, decode_once(lane)) == expected


@pytest.mark.parametrize("snr_db", [5, 10, 15])
@pytest.mark.parametrize("mcs", [0, 8])
def test_noise_does_not_pass_for_the_rest_of_a_frame_nor_a_weak_frame_for_noise(mcs, snr_db):
    link = {"mcs": mcs, "bytes": 150, "rx": 2}
    for seed in range(4):
        lane, _, symbols = cut_lane(link, 0.05, True, snr_db, seed)
        assert symbols <= as_heard(lane).symbols < lane.user.symbols / 5
        whole, _, _ = cut_lane(link, 1, True, snr_db, seed)
        assert as_heard(whole).symbols == whole.user.symbols


@pytest.mark.parametrize("link", ["bcc", "ldpc"])
def test_a_rescue_demaps_only_what_was_heard_and_wins_it_back(link, monkeypatch):
    lane, psdu, symbols = cut_lane(LINKS[link], 0.2)
    demap, cells, iterations = whole_frame.demap, [], []

    def counting(demapper, format, heard, *rest):
        cells.append(heard.received.shape[1])
        return demap(demapper, format, heard, *rest)

    monkeypatch.setattr(whole_frame, "demap", counting)
    damaged = psdu[:100] + bytes(len(psdu) - 100)
    rescued = rescue(lane, damaged, mac_framing(lane.ppdu), before_iteration=lambda: iterations.append(1))
    assert sound_mpdus(lane, rescued.psdu) == sound_mpdus(lane, psdu)[:3]
    assert sum(cells) == (len(iterations) + 1) * symbols * lane.user.format.tones


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("then", ["the input ends", "samples are lost", "silence", "another frame"])
@pytest.mark.parametrize("symbols", [0, 20])
def test_the_pipeline_gets_only_what_was_heard(symbols, then, live):
    capture, other = sent(LINKS["bcc"]), streamrx.generate(mcs=9, bytes=20, packets=1, snr=math.inf, seed=1)
    cut, announced = capture.frames[0].start + 800 + 80 * symbols, 468
    rest = np.zeros_like(capture.samples[:, cut:])
    if then == "another frame":
        rest[:, : other.samples.shape[1] - 200] = other.samples[:, 200:]
    samples = noisy(np.hstack([capture.samples[:, :cut], rest]), SNR_DB)
    watched = Watched(live)
    watched.source.hand(samples[:, :cut])
    if live and symbols:
        wait_until(lambda: watched.symbols_done_by("demapper-1"))
    if then != "the input ends":
        watched.source.hand(samples[:, cut : cut + 8000], 100 * (then == "samples are lost"))
        watched.source.hand(samples[:, cut + 8000 :])
    (frame, *others), _ = watched.results()
    # A frame that was cutting through goes in again once it is known to be cut short.
    assert watched.symbols_done_by("demapper-1") <= (1 + live) * (symbols + GRACE + 2 * len(others))
    assert [each.status for each in others] == ["ok"] * (then == "another frame")
    assert (frame.status, frame.length) == ("truncated", len(capture.frames[0].psdu))
    assert f"after {symbols} of {announced} data symbols" in frame.reason
    if symbols:
        assert len(frame.psdu) == frame.length
        assert frame.psdu[:250] == capture.frames[0].psdu[:250]
        assert frame.details.received.shape == (announced, 2, 52)
        assert frame.details.channel.shape == (7, announced, 2, 2, 52)
        assert frame.details.decoder_llr.shape == (7, announced, 2, 2, 52)
