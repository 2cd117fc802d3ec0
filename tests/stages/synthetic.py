"""Frames as the front end would hand them over, made straight from z = H s + n."""

import numpy as np

from streamrx.stages.burst import Lane, Observation
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.constellation import modulate
from streamrx.stages.measure import Wants
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.ends import BatchFeed
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver


def observe(rng, mode, length, snr_db, antennas):
    psdu = rng.bytes(length)
    points = modulate(mode.code.coded_bits(psdu, int(rng.integers(1, 128))))
    links = Multipath(delay_profile("exponential"), antennas, mode.streams, rng)
    channel = links.response(mode.plan, np.zeros(1))[0] * np.float32(10 ** (snr_db / 20) / mode.streams**0.5)
    received = np.einsum("rsk,nsk->nrk", channel, points) + complex_noise(
        rng, (len(points), antennas, mode.tones)
    )
    variance = 1 / len(mode.training.ends)
    estimate = channel + complex_noise(rng, channel.shape, variance)
    errors, noise = np.full(channel.shape, variance, np.float32), np.ones(received.shape[1:], np.float32)
    return psdu, ppdu_of(mode, length), Observation(received, estimate, errors, noise)


def batch_of(frames, tapped=False):
    return Batch([Lane(ppdu, observation) for _, ppdu, observation in frames], Wants(details=tapped))


def front_end_posts(design, batch, number=0):
    """All that it sends for a batch, and the plan that can read it."""
    feed = BatchFeed(design, batch, number, number)
    works = [feed.opening(), *(feed.next_symbol() for _ in range(feed.plan.symbols))]
    return [post for _, posts in works for post in posts], feed.plan


def run_whole_frame(design, batch, watch=lambda receiver: None):
    """The PSDUs. `watch` is shown the receiver after each iteration."""
    receiver = WholeFrameReceiver(design, batch)
    for _ in range(design.iterations):
        receiver.iterate()
        watch(receiver)
    return receiver.psdus


def assert_is_its_lane(alone, together, lane, tones):
    """What was tapped of one frame alone is, bit for bit, that lane of what was tapped of a batch."""
    for own, shared in zip(alone, together, strict=True):
        np.testing.assert_array_equal(own, shared[..., lane * tones : (lane + 1) * tones])
