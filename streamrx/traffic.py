"""Made-up traffic, as a receiver's antennas would hear it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamrx.config.link import RadioLink, Traffic
from streamrx.stages.channel.impairments import (
    complex_noise,
    sample_noise_variance,
    with_carrier_offset,
    with_clock_offset,
)
from streamrx.stages.channel.multipath import Multipath
from streamrx.stages.channel.profiles import delay_profile
from streamrx.stages.dot11 import mac
from streamrx.stages.formats.transmitter import transmit
from streamrx.stages.simd.kernel import Complexes

GAP_SAMPLES = 400
# A data frame between locally administered addresses, and the EtherType set aside for experiments.
_MAC_HEADER = bytes.fromhex("0800 0000 020000000001 020000000002 020000000003")
_LLC_HEADER = bytes.fromhex("aaaa03 000000 88b5")


@dataclass(frozen=True)
class SentFrame:
    start: int
    """The preamble's first sample."""
    end: int
    psdu: bytes


def stretches_of(traffic: Traffic) -> Iterator[tuple[Complexes, SentFrame | None]]:
    """Samples (antennas, n): a gap of five symbols, and then each frame with such a gap after it."""
    header, antennas = traffic.header, traffic.antennas
    format, gap = header.format, GAP_SAMPLES * header.format.subchannels
    plan = format.plan
    variance = sample_noise_variance(traffic.snr, plan)
    yield complex_noise(np.random.default_rng([traffic.seed, 0]), (antennas, gap), variance), None
    start = gap
    for index in range(traffic.packets):
        rng = np.random.default_rng([traffic.seed, 1, index])
        psdu = mac.padded(_psdu(traffic, index, rng), header.length)
        heard = draw_channel(traffic, rng).apply(transmit(psdu, header, int(rng.integers(1, 128))))
        if traffic.clock_ppm:
            heard = with_clock_offset(heard, traffic.clock_ppm, format.subchannels)
        if traffic.cfo:
            heard = with_carrier_offset(heard, traffic.cfo, plan.sample_rate, start)
        samples = complex_noise(rng, (antennas, header.samples + gap), variance)
        samples[:, : heard.shape[1]] += heard
        yield samples, SentFrame(start, start + header.samples, psdu)
        start += samples.shape[1]


def length_of(traffic: Traffic) -> int:
    """The samples in all its stretches."""
    gap = GAP_SAMPLES * traffic.format.subchannels
    return gap + traffic.packets * (traffic.header.samples + gap)


def draw_channel(link: RadioLink, rng: np.random.Generator) -> Multipath:
    format = link.format
    profile = delay_profile(link.channel, format.subchannels)
    return Multipath(
        profile, link.antennas, format.transmit_antennas, rng, link.doppler_hz, format.plan.sample_rate
    )


def _psdu(traffic: Traffic, index: int, rng: np.random.Generator) -> bytes:
    count, size = traffic.ampdu or 1, traffic.bytes - mac.FCS_BYTES
    mpdus = []
    for number in range(index * count, (index + 1) * count):
        head = _MAC_HEADER + (number % 4096 << 4).to_bytes(2, "little") + _LLC_HEADER
        head = head if size > len(head) else b""
        mpdus.append(mac.with_fcs(head + rng.bytes(size - len(head))))
    return mac.aggregate(mpdus, traffic.phy == "vht") if traffic.is_aggregated else mpdus[0]
