"""Our demappers and decoder alone, as the stages call them, in units of work per second of CPU time."""

import time
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from streamrx.config.link import Scenario
from streamrx.config.runtime import AUTOMATIC_LANES
from streamrx.simulation.packets import draw_packet
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.codes.bcc.bcjr import MaxLogDecoder
from streamrx.stages.codes.ldpc.layered import LayeredDecoder
from streamrx.stages.codes.ldpc.matrices import base_matrix
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ht import ht_format

LDPC_BASE = base_matrix(1944, Fraction(1, 2))


def rate(work: Callable[[], object], units: int, seconds: float) -> float:
    work()
    began, done = time.process_time(), 0
    while (elapsed := time.process_time() - began) < seconds:
        work()
        done += units
    return done / elapsed


def decoder_steps(seconds: float) -> float:
    lanes, steps = AUTOMATIC_LANES, ht_format(11).data_bits
    llr = np.random.default_rng(0).normal(0, 5, (lanes, steps, 2)).astype(np.float32)
    decoder, blind, far = (
        MaxLogDecoder(lanes),
        np.zeros((lanes, 64), np.float32),
        np.full(lanes, 8022, np.int32),
    )
    return rate(lambda: decoder.decode(llr, blind, far), lanes * steps, seconds)


def ldpc_bits(seconds: float) -> float:
    """Ten iterations on noise, which never converges."""
    llr = np.random.default_rng(0).normal(0, 2, (AUTOMATIC_LANES, 1944)).astype(np.float32)
    decoder = LayeredDecoder(LDPC_BASE, 81)
    return rate(lambda: decoder.propagate(llr, 10), llr.size, seconds)


def demapper_vectors(kind: type[Demapper], mode: FrameFormat, seconds: float) -> float:
    rng = np.random.default_rng(0)
    streams, cells = mode.streams, AUTOMATIC_LANES * mode.tones
    received, channel = complex_noise(rng, (streams, cells)), complex_noise(rng, (streams, streams, cells))
    noise = np.full((streams, cells), 0.08, np.float32)
    prior = rng.normal(0, 5, (streams, mode.bits_per_point, cells)).astype(np.float32)
    demapper = kind(mode)
    return rate(lambda: demapper.demap(received, channel, noise, prior), cells, seconds)


def first_demapper_vectors(kind: type[Demapper], seconds: float, **link: object) -> float:
    """On 40 simulated frames with no priors, for a demapper whose work depends on the channel."""
    scenario, inputs = Scenario(**link), []
    mode = scenario.format
    for seen in (draw_packet(scenario, n).observation for n in range(40)):
        channel, noise = (np.tile(each, len(seen.received)) for each in (seen.channel, seen.noise))
        prior = np.zeros((mode.streams, mode.bits_per_point, noise.shape[1]), np.float32)
        inputs.append((np.concatenate(seen.received, axis=1), channel, noise, prior))
    demapper = kind(mode)
    return rate(lambda: [demapper.demap(*each) for each in inputs], len(inputs) * noise.shape[1], seconds)
