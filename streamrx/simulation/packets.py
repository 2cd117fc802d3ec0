"""Packet i of a scenario, as tones or as samples.

The channel, the payload and the noise are drawn in that order and before any scaling, so every SNR and
every receiver sees the same packets, and the two paths see the same channels.
"""

from dataclasses import dataclass

import numpy as np

from streamrx.config.link import Scenario
from streamrx.stages.arrays import Bits, Complexes
from streamrx.stages.burst import Observation
from streamrx.stages.channel.impairments import (
    complex_noise,
    sample_noise_variance,
    with_carrier_offset,
    with_clock_offset,
)
from streamrx.stages.channel.multipath import Paths
from streamrx.stages.phy.mac import padded
from streamrx.stages.phy.transmitter import coded_bits, sent_points, transmit
from streamrx.traffic.generator import cyclic_shifts, draw_channel

_IDLE_SAMPLES = 200


@dataclass(frozen=True)
class Packet:
    psdu: bytes
    """Without VHT's padding, whose errors do not count."""
    observation: Observation | None
    """None if the front end missed the frame or misread its header."""
    channel: Complexes | None = None
    """The true H, on tones only: (symbols or 1, antennas, space-time streams, tones)."""
    bits: Bits | None = None
    """The coded bits, on tones only: (symbols, streams, bits a point, tones)."""
    samples: Complexes | None = None
    """What the front end was given: (antennas, samples)."""


def draw_packet(scenario: Scenario, index: int) -> Packet:
    rng = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(index,)))
    links = draw_channel(scenario, index, rng)
    payload = rng.bytes(scenario.length + 1)
    psdu, scrambler_seed = payload[1:], payload[0] % 127 + 1
    return (_as_samples if scenario.iq else _as_tones)(scenario, links, psdu, scrambler_seed, rng)


def through_front_end(scenario: Scenario, psdu: bytes, samples: Complexes) -> Packet:
    from streamrx.stages.frontend.acquisition import Acquisition

    ppdu = scenario.ppdu
    acquisition = Acquisition(len(samples), ppdu.sample_rate, bandwidth_mhz=scenario.bandwidth)
    bursts = [*acquisition.push(samples), *acquisition.finish()]
    found = (each for burst in bursts if burst.ppdu == ppdu for each in burst.observations)
    return Packet(psdu, next(found, None), samples=samples)


def _as_tones(
    scenario: Scenario, links: Paths, psdu: bytes, scrambler_seed: int, rng: np.random.Generator
) -> Packet:
    """z = H s + n with unit noise, and the least-squares estimate from the long training."""
    ppdu, format = scenario.ppdu, scenario.format
    bits = coded_bits(padded(psdu, ppdu.users[0].length), ppdu, 0, scrambler_seed)
    points, signs, period = sent_points(format, bits), format.training.mapping, format.plan.symbol_samples
    streams, training = signs.shape
    ends = np.concatenate([format.training.ends, ppdu.table.data_ends])
    gain = np.float32(10 ** (scenario.snr / 20) / streams**0.5)
    channel = links.response(format.plan, ends - period // 2)[:, :, :streams] * (gain * cyclic_shifts(format))

    received = complex_noise(rng, (len(points), channel.shape[1], format.tones))
    estimate = complex_noise(rng, channel.shape[1:], 1 / training)
    if scenario.random_phases:
        channel = channel * np.exp(2j * np.pi * rng.random(channel.shape[2:])).astype(np.complex64)
    if links.moving:
        estimate += np.einsum("lrtk,tl,sl->rsk", channel[:training], signs, signs) / training
        channel = channel[training:]
    else:
        estimate += channel[0]
    for stream in range(streams):
        received += channel[:, :, stream] * points[:, stream, None]
    variance = np.full(estimate.shape, 1 / training, np.float32)
    noise = np.ones(received.shape[1:], np.float32)
    return Packet(psdu, Observation(received, estimate, variance, noise), channel, bits)


def _as_samples(
    scenario: Scenario, links: Paths, psdu: bytes, scrambler_seed: int, rng: np.random.Generator
) -> Packet:
    ppdu = scenario.ppdu
    plan, idle = scenario.format.plan, _IDLE_SAMPLES * ppdu.subchannels
    arriving = links.apply(transmit(padded(psdu, ppdu.users[0].length), ppdu, scrambler_seed))
    lead = idle + int(rng.integers(plan.symbol_samples))
    samples = np.pad(arriving, ((0, 0), (lead, idle)))
    if scenario.clock_ppm:
        samples = with_clock_offset(samples, scenario.clock_ppm, ppdu.subchannels)
    if scenario.cfo:
        samples = with_carrier_offset(samples, scenario.cfo, plan.sample_rate)
    samples += complex_noise(rng, samples.shape, sample_noise_variance(scenario.snr, plan))
    return through_front_end(scenario, psdu, samples)
