"""Made-up traffic, as a receiver's antennas would hear it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.config.link import Traffic
from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.impairments import (
    complex_noise,
)
from streamrx.stages.channel.multipath import Paths
from streamrx.stages.measure import ShownByShapes
from streamrx.stages.phy import mac
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.traffic.air import (
    arriving,
    channel_of,
    draw_channel,
    lead_of,
    noise_variance,
    trigger_of,
    with_offsets,
    with_trigger,
)

GAP_SAMPLES = 400
# A data frame between locally administered addresses, and the EtherType set aside for experiments.
_MAC_HEADER = bytes.fromhex("0800 0000 020000000001 020000000002 020000000003")
_LLC_HEADER = bytes.fromhex("aaaa03 000000 88b5")


class Air(NamedTuple):
    """What a frame went through."""

    paths: Paths
    ppdu: Ppdu
    place: int
    oversampling: float = 1
    """The capture's sample rate over the frame's own."""
    offset_hz: float = 0
    """Of its channel, within a wider one."""


@dataclass(frozen=True, repr=False)
class SentFrame(ShownByShapes):
    """One user of a frame, as `decode` gives one `Frame` for each."""

    start: int
    """The preamble's first sample."""
    end: int
    psdu: bytes

    @property
    def tones(self) -> NDArray[np.intp]:
        """(tones,): the data tones' numbers, negative below the carrier."""
        return self._air.ppdu.users[self._air.place].format.data_tones.copy()

    @property
    def channel(self) -> Complexes:
        """The true channel (antennas, space-time streams, tones), where the data begin."""
        return self.channel_at(self.start + round(self._air.ppdu.preamble_samples * self._air.oversampling))

    def channel_at(self, sample: int) -> Complexes:
        """The same at a sample of the capture. A link has unit mean power, and its stream's cyclic shift."""
        paths, ppdu, place, oversampling, _ = self._air
        times = np.array([(sample - self.start) / oversampling])
        return np.asarray(channel_of(ppdu, place, paths, times, self.tones)[0])

    @property
    def _air(self) -> Air:
        # It is no field, so that a frame still compares, and turns into a tuple, as its three values.
        if not isinstance(air := vars(self).get("air"), Air) or not air.ppdu.users:
            raise AttributeError("only an OFDM frame from `generate` has a channel")
        return air


Piece = tuple[Complexes, list[SentFrame]]


def pieces_of(traffic: Traffic) -> Iterator[Piece]:
    """Samples (antennas, n): a gap of five symbols, then each frame, after any trigger, with such a gap."""
    ppdu, antennas = traffic.ppdu, traffic.antennas
    gap, lead, trigger = GAP_SAMPLES * ppdu.subchannels, lead_of(ppdu), trigger_of(ppdu)
    variance = noise_variance(traffic)
    yield complex_noise(np.random.default_rng([traffic.seed, 0]), (antennas, gap), variance), []
    start = gap
    for index in range(traffic.packets):
        rng = np.random.default_rng([traffic.seed, 1, index])
        psdus = made_up_psdus(traffic, ppdu, index, rng)
        paths = draw_channel(traffic, index, rng)
        heard, its_paths = with_trigger(
            traffic, index, arriving(ppdu, psdus, int(rng.integers(1, 128)), paths, rng), rng
        )
        heard = with_offsets(traffic, heard, start)
        samples = complex_noise(rng, (antennas, lead + ppdu.samples + gap), variance)
        samples[:, : heard.shape[1]] += heard
        frames = (
            [sent_frame(start, trigger[1], Air(its_paths, trigger[0], 0))] if trigger and its_paths else []
        )
        yield (
            samples,
            frames + [sent_frame(start + lead, psdu, Air(paths, ppdu, n)) for n, psdu in enumerate(psdus)],
        )
        start += samples.shape[1]


def length_of(traffic: Traffic) -> int:
    """The samples in all its pieces."""
    ppdu = traffic.ppdu
    gap = GAP_SAMPLES * ppdu.subchannels
    return gap + traffic.packets * (lead_of(ppdu) + ppdu.samples + gap)


def sent_frame(start: int, psdu: bytes, air: Air) -> SentFrame:
    frame = SentFrame(start, start + round(air.ppdu.samples * air.oversampling), psdu)
    vars(frame)["air"] = air
    return frame


def air_of(frame: SentFrame) -> Air:
    air: Air = vars(frame)["air"]
    return air


def made_up_psdus(traffic: Traffic, ppdu: Ppdu, index: int, rng: np.random.Generator) -> list[bytes]:
    """For each user of the packet of this `index`."""
    lengths = [user.length for user in ppdu.users] or [traffic.bytes]
    return [
        mac.padded(_psdu(traffic, ppdu, index * len(lengths) + n, rng), length)
        for n, length in enumerate(lengths)
    ]


def _psdu(traffic: Traffic, ppdu: Ppdu, index: int, rng: np.random.Generator) -> bytes:
    count, size = traffic.ampdu or 1, traffic.bytes - mac.FCS_BYTES
    mpdus = []
    for number in range(index * count, (index + 1) * count):
        head = _MAC_HEADER + (number % 4096 << 4).to_bytes(2, "little") + _LLC_HEADER
        head = head if size > len(head) else b""
        mpdus.append(mac.with_fcs(head + rng.bytes(size - len(head))))
    return mac.aggregate(mpdus, ppdu.phy.has_vht_framing) if ppdu.aggregation else mpdus[0]
