"""Packet i of a scenario, as tones or as samples.

The channel, the payload and the noise are drawn in that order and before any scaling, so every SNR and
every receiver sees the same packets, and the two paths see the same channels.
"""

from dataclasses import dataclass

import numpy as np

from streamrx.config.link import Scenario
from streamrx.stages.arrays import Bits, Complexes
from streamrx.stages.burst import Midambles, Observation
from streamrx.stages.channel.impairments import (
    complex_noise,
)
from streamrx.stages.channel.multipath import Paths
from streamrx.stages.phy.mac import FCS_BYTES, padded, with_fcs
from streamrx.stages.phy.ofdm import LEGACY_FFT
from streamrx.stages.phy.ppdu import TRAINING, Ppdu
from streamrx.stages.phy.transmitter import coded_bits, sent_points
from streamrx.traffic.air import (
    arriving,
    channel_of,
    draw_channel,
    noise_variance,
    with_offsets,
    with_trigger,
)

_IDLE_SAMPLES = 200
_DSSS_LEADS = 1024
"""So that its frames start anywhere between two glimpses of the search."""
_STEERED_TOGETHER = 4
"""Of the close tones of HE. No beamformer is told of any finer detail."""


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
    place: int = 0
    """Of the user whose PSDU it is."""
    decoded: bytes | None = None
    """In place of an observation, for 802.11b."""


def draw_packet(scenario: Scenario, index: int) -> Packet:
    return _drawn(scenario, index, scenario.iq)


def packet_on_tones(scenario: Scenario) -> Packet:
    """The first, whatever its scenario needs samples for. It serves to count bytes and times."""
    return _drawn(scenario, 0, False)


def _drawn(scenario: Scenario, index: int, as_samples: bool) -> Packet:
    rng = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(index,)))
    links, place = draw_channel(scenario, index, rng), scenario.place_of(index)
    payload = rng.bytes(scenario.length + 1)
    psdu, scrambler_seed = payload[1:], payload[0] % 127 + 1
    if not scenario.is_ofdm:
        psdu = with_fcs(psdu[:-FCS_BYTES])
    if as_samples:
        return _as_samples(scenario, index, links, psdu, scrambler_seed, rng)
    return _as_tones(scenario, place, links, psdu, scrambler_seed, rng)


def through_front_end(scenario: Scenario, psdu: bytes, samples: Complexes, place: int = 0) -> Packet:
    from streamrx.stages.frontend.acquisition import Acquisition

    ppdu = scenario.ppdu
    acquisition = Acquisition(len(samples), ppdu.sample_rate, bandwidth_mhz=scenario.bandwidth)
    bursts = [*acquisition.push(samples), *acquisition.finish()]
    if not scenario.is_ofdm:
        decoded = next((burst.psdu for burst in bursts if burst.ppdu == ppdu), None)
        return Packet(psdu, None, samples=samples, decoded=decoded)
    user, lanes = (
        ppdu.users[place],
        (lane for burst in bursts if burst.ppdu.signal == ppdu.signal for lane in burst.lanes),
    )
    # Other users may be missed or misread, and HE says of MU-MIMO only that it may be beamformed.
    found = (
        lane.observation
        for lane in lanes
        if (lane.user.format, lane.user.length) == (user.format, user.length)
    )
    return Packet(psdu, next(found, None), samples=samples, place=place)


def _as_tones(
    scenario: Scenario, place: int, links: Paths, psdu: bytes, scrambler_seed: int, rng: np.random.Generator
) -> Packet:
    """z = H s + n with unit noise, and the least-squares estimate from the long training."""
    ppdu = scenario.ppdu
    user, format = ppdu.users[place], ppdu.users[place].format
    bits = coded_bits(padded(psdu, user.length), ppdu, place, scrambler_seed)
    if format.plan.fft_size > LEGACY_FFT * format.subchannels:
        observation, channel = _on_close_tones(scenario, ppdu.of_users([place]), links, place, bits, rng)
        return Packet(psdu, observation, channel, bits, place=place)
    points, signs, period = sent_points(format, bits), format.training.mapping, format.plan.symbol_samples
    streams, training = signs.shape
    ends = np.concatenate([format.training.ends, ppdu.table.data_ends])
    gain = np.float32(10 ** (scenario.snr / 20) / streams**0.5)
    channel = channel_of(ppdu, place, links, ends - period // 2, format.data_tones) * gain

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
    return Packet(psdu, Observation(received, estimate, variance, noise), channel, bits, place=place)


def _on_close_tones(
    scenario: Scenario, alone: Ppdu, links: Paths, place: int, bits: Bits, rng: np.random.Generator
) -> tuple[Observation, Complexes]:
    """For training that may have gaps or come again: it is heard, and estimated as the front end does."""
    from streamrx.stages.frontend.ofdm.layout import layout_of
    from streamrx.stages.frontend.ofdm.signal_symbols import Noise
    from streamrx.stages.frontend.ofdm.training import trained_by

    format, layout, table = alone.users[0].format, layout_of(alone), alone.table
    plan, antennas, sent = format.plan, scenario.antennas, format.training.spectra
    tones, times = (
        np.union1d(plan.data_tones, plan.pilot_tones),
        table.ends - layout.sizes[: len(table.ends)] // 2,
    )
    channel = channel_of(scenario.ppdu, place, links, times, tones) * np.float32(
        10 ** (scenario.snr / 20) / sent.shape[1] ** 0.5
    )
    received = complex_noise(rng, (len(bits), antennas, format.tones))
    rows = np.flatnonzero(table.kinds == TRAINING).reshape(-1, len(sent))
    spectra = complex_noise(rng, (*rows.shape, antennas, plan.fft_size))
    if scenario.random_phases:
        phases = np.exp(2j * np.pi * rng.random((sent.shape[1], plan.fft_size))).astype(np.complex64)
        channel = channel * phases[:, tones // _STEERED_TOGETHER]
    spectra[..., tones] += (channel[rows % len(channel)] * sent[:, None][..., tones]).sum(axis=3)
    unit_noise = Noise(np.ones(antennas), np.zeros((antennas, plan.fft_size)), 1 << 30)
    first, *later = (trained_by(each, layout, unit_noise) for each in spectra)
    channel = (channel[table.data_rows] if links.moving else channel).take(
        tones.searchsorted(plan.data_tones), axis=3
    )
    for stream, points in enumerate(sent_points(format, bits).swapaxes(0, 1)):
        received += channel[:, :, stream] * points[:, None]
    midambles = Midambles(
        np.array([each.channel for each in later]), np.array([each.variance for each in later])
    )
    return Observation(
        received, first.channel, first.variance, first.noise, midambles=midambles if later else None
    ), channel


def _as_samples(
    scenario: Scenario, index: int, links: Paths, psdu: bytes, scrambler_seed: int, rng: np.random.Generator
) -> Packet:
    ppdu, place = scenario.ppdu, scenario.place_of(index)
    idle = _IDLE_SAMPLES * ppdu.subchannels
    psdus = [
        padded(psdu, user.length) if n == place else rng.bytes(user.length)
        for n, user in enumerate(ppdu.users)
    ] or [psdu]
    heard, _ = with_trigger(scenario, index, arriving(ppdu, psdus, scrambler_seed, links, rng), rng)
    lead = idle + int(rng.integers(scenario.format.plan.symbol_samples if scenario.is_ofdm else _DSSS_LEADS))
    samples = with_offsets(scenario, np.pad(heard, ((0, 0), (lead, idle))))
    samples += complex_noise(rng, samples.shape, noise_variance(scenario))
    return through_front_end(scenario, psdu, samples, place)
