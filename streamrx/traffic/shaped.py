"""A signal that a radio can send: windowed symbols at any sample rate, each frame at its own time.

OFDM symbols are made at twice their width, so that no sharp filter need part the outermost tones from their
images. The window and the resampler's short filter then leave all but the guard interval untouched.
"""

from collections.abc import Callable, Iterator

import numpy as np

from streamrx.config.own_channel import OwnChannel
from streamrx.config.transmission import Transmission
from streamrx.errors import InputError
from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset
from streamrx.stages.channel.multipath import Paths
from streamrx.stages.frontend.conditioning.resampler import REACH, Resampler
from streamrx.stages.limits import MAX_ANTENNAS
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.transmitter import Shaping, spatial_mapping, transmit
from streamrx.traffic.air import draw_paths, from_stations, noise_variance, with_fast_clock
from streamrx.traffic.generator import Air, Piece, SentFrame, sent_frame
from streamrx.traffic.remarks import Remarks, Skipped
from streamrx.traffic.schedule import Slot, slots_of, usual_gap_ns

_PIECE_SAMPLES = 1 << 17
_MARGIN = 2 * REACH
"""Samples of one subchannel before and after a frame, for what filters spread there."""


class ShapedSignal:
    """The frames are read once here, to find its shape, and again for each call of `pieces`."""

    def __init__(self, given: Transmission) -> None:
        self._given, self._remarks = given, Remarks()
        self.antennas = self.frames = self.idle_ns = 0
        widest, end_ns, gap_ns = None, 0, usual_gap_ns(given.ppdu)
        for slot in slots_of(given, self._remarks):
            ppdu = slot.ppdu
            # The first of the widest sets the noise, and an answer does so in place of its trigger.
            if not widest or ppdu.bandwidth_mhz > widest.ppdu.bandwidth_mhz or slot.packet == widest.packet:
                widest = slot
            self.antennas = max(self.antennas, self._antennas_for(ppdu))
            self.frames, self.idle_ns = slot.packet + 1, self.idle_ns + slot.start_ns - end_ns
            end_ns, gap_ns = slot.end_ns, usual_gap_ns(ppdu)
        if not widest and given.from_ is not None:
            raise InputError(f"--from has no frame to send. {self._remarks.first_skipped or 'It is empty.'}")
        self._widest = widest or Slot(0, given.ppdu, [], 0)
        self.antennas = self.antennas or self._antennas_for(given.ppdu)
        self.bandwidth_mhz = self._widest.ppdu.bandwidth_mhz
        self.sample_rate = float(given.rate or 1e6 * self.bandwidth_mhz)
        if self.sample_rate < 1e6 * self.bandwidth_mhz:
            raise InputError(
                f"--rate {self.sample_rate:g} cannot hold frames of {self.bandwidth_mhz} MHz: "
                f"give {self.bandwidth_mhz}e6 or more"
            )
        self.length = self._sample_at(end_ns + gap_ns)

    def remarks(self, on_skipped: Callable[[Skipped], None]) -> list[str]:
        """Name each record that is not sent, and return what there is to say of the others."""
        if self._remarks.skipped:
            for _ in slots_of(self._given, Remarks(on_skipped)):
                pass
        return self._remarks.changes()

    def pieces(self) -> Iterator[Piece]:
        """`length` samples in all. A frame comes with the last piece before it."""
        rng = np.random.default_rng([self._given.seed, 2])
        ppdu = self._widest.ppdu
        variance = noise_variance(self._given, ppdu) * self.sample_rate / ppdu.sample_rate
        for samples, frames in self._noiseless():
            yield samples + complex_noise(rng, samples.shape, variance) if variance else samples, frames

    def _noiseless(self) -> Iterator[Piece]:
        # What is held begins at `position`. The next frame's margin may yet be added to it.
        position, held = 0, np.zeros((self.antennas, 0), np.complex64)
        for slot in slots_of(self._given, Remarks()):
            first, samples, frames = self._heard(slot)
            yield from _padded_pieces(held, max(first - position, 0))
            held = held[:, max(first - position, 0) :]
            samples, position = samples[:, max(position - first, 0) :], max(first, position)
            both = np.zeros((self.antennas, max(held.shape[1], samples.shape[1])), np.complex64)
            both[:, : held.shape[1]] = held
            both[:, : samples.shape[1]] += samples
            held = both
            yield held[:, :0], frames
        yield from _padded_pieces(held, self.length - position)

    def _heard(self, slot: Slot) -> tuple[int, Complexes, list[SentFrame]]:
        """The place of its first sample, the samples with their margins, and its users."""
        given, ppdu = self._given, slot.ppdu
        rng = slot.rng or np.random.default_rng([given.seed, 1, slot.packet])
        if given.has_channel:
            paths = draw_paths(given, ppdu, self.antennas, slot.packet, rng)
        else:
            wires = _spread(self.antennas, ppdu.transmit_antennas)
            paths = Paths(np.zeros(1), wires[..., None, None], None, ppdu.sample_rate)
        factor = 2 if ppdu.users and self.sample_rate > ppdu.sample_rate else 1
        overhang = factor * ppdu.subchannels * bool(ppdu.users)  # 50 ns at the full clock
        samples = transmit(slot.psdus, ppdu, int(rng.integers(1, 128)), Shaping(factor, overhang))
        margin = _MARGIN * ppdu.subchannels * factor
        samples = np.pad(samples, ((0, 0), (margin - overhang, margin)))
        if given.has_channel:
            samples = paths.oversampled(factor).apply(from_stations(ppdu, samples, rng, factor))
        elif len(samples) < self.antennas:
            samples = wires @ samples
        samples = with_fast_clock(ppdu, samples, given.clock_ppm)
        if (own_rate := factor * ppdu.sample_rate) != self.sample_rate:
            resampler = Resampler(len(samples), own_rate, self.sample_rate, ppdu.sample_rate)
            samples = np.concatenate([resampler.push(samples), resampler.drain()], axis=1)
        lead_ns, offset_hz = margin / own_rate * 1e9, self._offset_of(slot)
        first = self._sample_at(slot.start_ns - lead_ns)
        if shift_hz := given.cfo + offset_hz:
            samples = with_carrier_offset(samples, shift_hz, self.sample_rate, first)
        start, oversampling = first + self._sample_at(lead_ns), self.sample_rate / ppdu.sample_rate
        airs = (Air(paths, ppdu, place, oversampling, offset_hz) for place in range(len(slot.psdus)))
        return first, samples, [sent_frame(start, *each) for each in zip(slot.psdus, airs, strict=True)]

    def _antennas_for(self, ppdu: Ppdu) -> int:
        given = self._given
        if not given.has_channel:
            return ppdu.transmit_antennas
        if not isinstance(given.channel, OwnChannel):
            return given.rx or min(ppdu.streams_on_a_tone, MAX_ANTENNAS)
        given.channel.check_fits(given.antennas, ppdu.transmit_antennas, ppdu.sample_rate, ppdu.subchannels)
        return given.antennas

    def _offset_of(self, slot: Slot) -> float:
        """A narrow frame takes the part of the channel that its frequency names, or else the lowest."""
        width, whole = max(slot.ppdu.bandwidth_mhz, 20), max(self.bandwidth_mhz, 20)
        places, named = range((width - whole) // 2, whole // 2, width), slot.frequency_mhz
        offset = named - self._widest.frequency_mhz
        return 1e6 * (offset if named and offset in places else places[0])

    def _sample_at(self, time_ns: float) -> int:
        return round(time_ns * self.sample_rate / 1e9)


def _spread(antennas: int, used: int) -> Complexes:
    """(antennas, used), keeping the power. A receiver takes a mostly silent antenna for broken."""
    return np.asarray(spatial_mapping(antennas, used) * np.sqrt(used / antennas), np.complex64)


def _padded_pieces(samples: Complexes, count: int) -> Iterator[Piece]:
    """The first so many, with zeros after their end."""
    for first in range(0, count, _PIECE_SAMPLES):
        piece = np.zeros((len(samples), min(count - first, _PIECE_SAMPLES)), np.complex64)
        part = samples[:, first : first + piece.shape[1]]
        piece[:, : part.shape[1]] = part
        yield piece, []
