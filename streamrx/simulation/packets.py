"""Packet i of a scenario, as tones or as samples.

The channel, the payload and the noise are drawn in that order and before any scaling, so every SNR and
every receiver sees the same packets, and the two paths see the same channels.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from streamrx.simulation.point import Scenario
from streamrx.stages.burst import Observation
from streamrx.stages.channel.impairments import (
    complex_noise,
    sample_noise_variance,
    with_carrier_offset,
    with_clock_offset,
)
from streamrx.stages.channel.multipath import Multipath
from streamrx.stages.channel.profiles import delay_profile
from streamrx.stages.dot11 import ofdm
from streamrx.stages.dot11.coding import data_field, encode
from streamrx.stages.dot11.constellation import modulate
from streamrx.stages.dot11.modes import Header, Mode, ht_mode
from streamrx.stages.dot11.transmitter import transmit
from streamrx.stages.simd.kernel import Bits, Complexes

_SYMBOL_SAMPLES = ofdm.FFT_SIZE + ofdm.GUARD
_IDLE_SAMPLES = 200

_profile = cache(delay_profile)


@dataclass(frozen=True)
class Packet:
    psdu: bytes
    observation: Observation | None
    """None if the front end missed the frame or misread its header."""
    channel: Complexes | None = None
    """The true H, on tones only: (symbols, antennas, streams, tones), with one symbol if it stands still."""
    bits: Bits | None = None
    """The coded bits, on tones only: (symbols, streams, bits a point, tones)."""
    samples: Complexes | None = None
    """What the front end was given: (antennas, samples)."""


def header_of(scenario: Scenario) -> Header:
    return Header(ht_mode(scenario.mcs), scenario.length)


def draw_packet(scenario: Scenario, index: int) -> Packet:
    rng = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(index,)))
    links = Multipath(
        _profile(scenario.channel), scenario.antennas, scenario.streams, rng, scenario.doppler_hz
    )
    payload = rng.bytes(scenario.length + 1)
    psdu, scrambler_seed = payload[1:], payload[0] % 127 + 1
    return (_as_samples if scenario.iq else _as_tones)(scenario, links, psdu, scrambler_seed, rng)


def through_front_end(scenario: Scenario, psdu: bytes, samples: Complexes) -> Packet:
    from streamrx.stages.frontend.synchroniser import FrontEnd

    front_end, header = FrontEnd(len(samples)), header_of(scenario)
    bursts = [*front_end.push(samples), *front_end.finish()]
    found = (burst.observation for burst in bursts if burst.header == header)
    return Packet(psdu, next(found, None), samples=samples)


def _as_tones(
    scenario: Scenario, links: Multipath, psdu: bytes, scrambler_seed: int, rng: np.random.Generator
) -> Packet:
    """`eq:z` with unit noise, and the least-squares estimate from the HT-LTFs."""
    mode = ht_mode(scenario.mcs)
    bits = encode(data_field(psdu, mode, scrambler_seed), mode)
    points = modulate(bits)
    training = mode.training_symbols
    middles = (
        mode.preamble_samples + _SYMBOL_SAMPLES * np.arange(-training, len(points)) + _SYMBOL_SAMPLES // 2
    )
    gain = np.float32(10 ** (scenario.snr_db / 20) / mode.streams**0.5)
    channel = links.response(mode.data_tones, middles) * (gain * _cyclic_shifts(mode))

    received = complex_noise(rng, (len(points), scenario.antennas, mode.tones))
    estimate = complex_noise(rng, channel.shape[1:], 1 / training)
    if scenario.random_phases:
        channel = channel * np.exp(2j * np.pi * rng.random(channel.shape[2:])).astype(np.complex64)
    if links.moving:
        signs = ofdm.TRAINING_MAP[: mode.streams, :training]
        estimate += np.einsum("lrtk,tl,sl->rsk", channel[:training], signs, signs) / training
        channel = channel[training:]
    else:
        estimate += channel[0]
    for stream in range(mode.streams):
        received += channel[:, :, stream] * points[:, stream, None]
    variance = np.full(estimate.shape, 1 / training, np.float32)
    noise = np.ones(received.shape[1:], np.float32)
    return Packet(psdu, Observation(received, estimate, variance, noise), channel, bits)


def _as_samples(
    scenario: Scenario, links: Multipath, psdu: bytes, scrambler_seed: int, rng: np.random.Generator
) -> Packet:
    header = header_of(scenario)
    arriving = links.apply(transmit(psdu, header, scrambler_seed))
    lead = _IDLE_SAMPLES + int(rng.integers(_SYMBOL_SAMPLES))
    samples = np.pad(arriving, ((0, 0), (lead, _IDLE_SAMPLES)))
    if scenario.clock_ppm:
        samples = with_clock_offset(samples, scenario.clock_ppm)
    if scenario.cfo_hz:
        samples = with_carrier_offset(samples, scenario.cfo_hz)
    samples += complex_noise(rng, samples.shape, sample_noise_variance(scenario.snr_db, header.mode))
    return through_front_end(scenario, psdu, samples)


@cache
def _cyclic_shifts(mode: Mode) -> Complexes:
    """(streams, tones). A receiver sees them as part of the channel."""
    return ofdm.shift_phases(ofdm.HT_SHIFTS[: mode.streams])[:, mode.data_tones].astype(np.complex64)
