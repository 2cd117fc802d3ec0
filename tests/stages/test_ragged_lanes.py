"""A frame's result does not depend on the lengths of the frames that share its batch."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.measure import Wants
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.in_memory import run_batch
from streamrx.stages.turbo.links import Llrs, MessageError

LINKS = {
    "bcc": {"mcs": 11, "snr": 14},
    "ldpc": {"mcs": 11, "snr": 14, "coding": "ldpc"},
    "stbc": {"mcs": 4, "snr": 14, "stbc": 1},
    "stbc and ldpc": {"mcs": 4, "snr": 14, "stbc": 1, "coding": "ldpc"},
    "two encoders": {"mcs": 23, "snr": 30, "bandwidth": 40},
}


def burst_of(link, length, seed, is_moving, is_struck):
    capture = streamrx.generate(packets=1, bytes=length, seed=seed, doppler_hz=1500 * is_moving, **link)
    samples, (sent,) = capture.samples, capture.frames
    if is_struck:
        samples[:, (sent.start + 3 * sent.end) // 4 :][:, :40] += 3
    acquisition = Acquisition(len(samples), capture.sample_rate, bandwidth_mhz=link.get("bandwidth", 20))
    return next(iter(acquisition.push(samples) + acquisition.finish()), None)


def decoded(design, bursts):
    """For each frame: its bytes, its last estimate, and the LLRs of each symbol from the last demapper."""
    tones, llrs = bursts[0].ppdu.users[0].format.tones, []

    def watch(actor, work, posts, plan):
        if actor == f"demapper-{design.iterations}":
            llrs.extend(each.llr for _, data in posts if type(each := plan.read(data)[1]) is Llrs)

    batch = Batch([burst.lanes[0] for burst in bursts], Wants(csi=True))
    outcome = run_batch(design, batch, watch)
    for lane, psdu in enumerate(outcome.psdus):
        cells = slice(lane * tones, (lane + 1) * tones)
        own = [llr[..., cells] for llr in llrs if llr.shape[-1] > cells.start]
        yield psdu, *(part[..., cells] for part in outcome.last_estimate), np.array(own)


@pytest.mark.parametrize("estimator", ["punctured", "joint", "preamble-smoothed"])
@pytest.mark.parametrize("link", LINKS)
@settings(max_examples=5)
@given(
    frames=st.lists(st.tuples(st.integers(400, 2200), st.booleans(), st.booleans()), min_size=2, max_size=4),
    lag=st.sampled_from([1, 2, 5]),
    doppler_hz=st.sampled_from([None, 800]),
)
def test_every_number_is_as_for_the_frame_alone(link, estimator, frames, lag, doppler_hz):
    design = design_of(Receiver(estimator=estimator, iterations=3, lag=lag, doppler_hz=doppler_hz))
    bursts = [burst_of(LINKS[link], length, n, *harms) for n, (length, *harms) in enumerate(frames)]
    bursts = sorted((each for each in bursts if each and each.lanes), key=lambda each: -each.ppdu.symbols)
    for burst, shared in zip(bursts, decoded(design, bursts), strict=True):
        (alone,) = decoded(design, [burst])
        assert shared[0] == alone[0]
        for ours, expected in zip(shared[1:], alone[1:], strict=True):
            np.testing.assert_array_equal(ours, expected)


@pytest.mark.parametrize(
    ("link", "lengths", "receiver", "words"),
    [
        ("bcc", (100, 300), {}, "longest frames must come first"),
        ("ldpc", (900, 20), {}, "cannot share a batch"),
        ("bcc", (300, 100), {"decoder": "streamrx.stages.codes.bcc.bcjr:MaxLogDecoder"}, "different lengths"),
        ("bcc", (300, 100), {"hardware": ["decoder-*=1us"], "timing": "free"}, "different lengths"),
    ],
)
def test_lengths_that_cannot_share_a_batch_are_refused(link, lengths, receiver, words):
    bursts = [burst_of(LINKS[link] | {"snr": 30}, length, 0, False, False) for length in lengths]
    with pytest.raises(MessageError, match=words):
        list(decoded(design_of(Receiver(**receiver)), bursts))
