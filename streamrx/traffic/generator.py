"""Made-up traffic, as a receiver's antennas would hear it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.config.link import RadioLink, Traffic
from streamrx.config.own_channel import OwnChannel
from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.impairments import (
    complex_noise,
    sample_noise_variance,
    with_carrier_offset,
    with_clock_offset,
)
from streamrx.stages.channel.multipath import Multipath, Paths, delay_profile
from streamrx.stages.channel.tgn import FullTgn
from streamrx.stages.measure import ShownByShapes
from streamrx.stages.phy import mac
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.phy.ofdm import TonePlan
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.transmitter import transmit

GAP_SAMPLES = 400
# A data frame between locally administered addresses, and the EtherType set aside for experiments.
_MAC_HEADER = bytes.fromhex("0800 0000 020000000001 020000000002 020000000003")
_LLC_HEADER = bytes.fromhex("aaaa03 000000 88b5")


class _Air(NamedTuple):
    """What a frame went through."""

    paths: Paths
    plan: TonePlan
    shifts: Complexes
    preamble_samples: int


@dataclass(frozen=True, repr=False)
class SentFrame(ShownByShapes):
    start: int
    """The preamble's first sample."""
    end: int
    psdu: bytes

    @property
    def tones(self) -> NDArray[np.intp]:
        """(tones,): the data tones' numbers, negative below the carrier."""
        return self._air.plan.data_tones.copy()

    @property
    def channel(self) -> Complexes:
        """The true channel (antennas, space-time streams, tones), where the data begin."""
        return self.channel_at(self.start + self._air.preamble_samples)

    def channel_at(self, sample: int) -> Complexes:
        """The same at a sample of the capture. A link has unit mean power, and its stream's cyclic shift."""
        paths, plan, shifts, _ = self._air
        return np.asarray(paths.response(plan, np.array([sample - self.start]))[0, :, : len(shifts)] * shifts)

    @property
    def _air(self) -> _Air:
        # It is no field, so that a frame still compares, and turns into a tuple, as its three values.
        if not isinstance(air := vars(self).get("air"), _Air):
            raise AttributeError("only a frame from `generate` has a channel")
        return air


def pieces_of(traffic: Traffic) -> Iterator[tuple[Complexes, SentFrame | None]]:
    """Samples (antennas, n): a gap of five symbols, and then each frame with such a gap after it."""
    ppdu, antennas = traffic.ppdu, traffic.antennas
    format, gap = traffic.format, GAP_SAMPLES * ppdu.subchannels
    plan = format.plan
    variance = sample_noise_variance(traffic.snr, plan)
    yield complex_noise(np.random.default_rng([traffic.seed, 0]), (antennas, gap), variance), None
    start = gap
    for index in range(traffic.packets):
        rng = np.random.default_rng([traffic.seed, 1, index])
        psdu = mac.padded(_psdu(traffic, ppdu, index, rng), ppdu.users[0].length)
        paths = draw_channel(traffic, index, rng)
        heard = paths.apply(transmit(psdu, ppdu, int(rng.integers(1, 128))))
        if traffic.clock_ppm:
            heard = with_clock_offset(heard, traffic.clock_ppm, format.subchannels)
        if traffic.cfo:
            heard = with_carrier_offset(heard, traffic.cfo, plan.sample_rate, start)
        samples = complex_noise(rng, (antennas, ppdu.samples + gap), variance)
        samples[:, : heard.shape[1]] += heard
        frame = SentFrame(start, start + ppdu.samples, psdu)
        vars(frame)["air"] = _Air(paths, plan, cyclic_shifts(format), format.preamble_samples)
        yield samples, frame
        start += samples.shape[1]


def length_of(traffic: Traffic) -> int:
    """The samples in all its pieces."""
    gap = GAP_SAMPLES * traffic.format.subchannels
    return gap + traffic.packets * (traffic.ppdu.samples + gap)


def draw_channel(link: RadioLink, index: int, rng: np.random.Generator) -> Paths:
    """For the packet of this `index`."""
    format, rx = link.format, link.antennas
    tx, sample_rate = format.transmit_antennas, format.plan.sample_rate
    if isinstance(link.channel, OwnChannel):
        return link.channel.paths(index, rx, tx, sample_rate)
    if tgn := FullTgn.named(link.channel):
        return tgn.draw(rx, tx, rng, link.doppler_hz, sample_rate)
    return Multipath(
        delay_profile(link.channel, format.subchannels), rx, tx, rng, link.doppler_hz, sample_rate
    )


@cache
def cyclic_shifts(format: FrameFormat) -> Complexes:
    """(streams, tones). A receiver sees them as part of the channel."""
    return format.plan.shift_phases(format.shifts)[:, format.data_tones].astype(np.complex64)


def _psdu(traffic: Traffic, ppdu: Ppdu, index: int, rng: np.random.Generator) -> bytes:
    count, size = traffic.ampdu or 1, traffic.bytes - mac.FCS_BYTES
    mpdus = []
    for number in range(index * count, (index + 1) * count):
        head = _MAC_HEADER + (number % 4096 << 4).to_bytes(2, "little") + _LLC_HEADER
        head = head if size > len(head) else b""
        mpdus.append(mac.with_fcs(head + rng.bytes(size - len(head))))
    return mac.aggregate(mpdus, ppdu.phy.has_vht_framing) if ppdu.aggregation else mpdus[0]
