"""What the air and the radios do to one made-up frame, and to the trigger that calls for it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from streamrx.config.link import RadioLink
from streamrx.config.own_channel import OwnChannel
from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.impairments import sample_noise_variance, with_carrier_offset, with_clock_offset
from streamrx.stages.channel.multipath import Multipath, Paths, delay_profile
from streamrx.stages.channel.tgn import FullTgn
from streamrx.stages.phy.legacy import SIG_RATE, legacy_format
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import spatial_mapping, transmit

ACCESS_POINT = bytes.fromhex("020000000001")
SIFS_SAMPLES = 320
"""Of one subchannel, as is the next."""
_LATEST_STATION, _FURTHEST_STATION_HZ = 8, 350.0
"""What the standard allows a station that answers a trigger: 0.4 us, and that much carrier offset."""


def draw_channel(link: RadioLink, index: int, rng: np.random.Generator) -> Paths:
    """For the packet of this `index`."""
    return draw_paths(link, link.ppdu, link.antennas, index, rng)


def draw_paths(link: RadioLink, ppdu: Ppdu, rx: int, index: int, rng: np.random.Generator) -> Paths:
    """The same for any frame, and `rx` antennas. Stations that send together have unrelated ones."""
    if isinstance(link.channel, OwnChannel) or len(senders := ppdu.phy.senders(ppdu)) == 1:
        return _draw(link, ppdu, index, rx, ppdu.transmit_antennas, rng)
    return Paths.side_by_side(
        [_draw(link, ppdu, index, rx, ppdu.streams_of(places), rng) for places in senders]
    )


def arriving(
    ppdu: Ppdu, psdus: Sequence[bytes], seed: int, paths: Paths, rng: np.random.Generator
) -> Complexes:
    """(antennas, samples)."""
    return paths.apply(from_stations(ppdu, transmit(psdus, ppdu, seed), rng))


def from_stations(ppdu: Ppdu, sent: Complexes, rng: np.random.Generator, oversampling: int = 1) -> Complexes:
    """Stations that send together share the power, each a little late and off tune."""
    if len(ppdu.phy.senders(ppdu)) == 1:
        return sent
    latest = _LATEST_STATION * ppdu.subchannels * oversampling
    sent = np.pad(sent, ((0, 0), (0, latest)))
    for group in ppdu.sharers:
        tones = ppdu.users[group[0]].format.plan.used_tones / ppdu.used_tones
        for place in group:
            rows = _rows_of(ppdu, place)
            share = tones * ppdu.streams_of([place]) / ppdu.streams_of(group)
            late = np.roll(sent[rows], rng.integers(latest + 1), axis=1) * np.sqrt(share)
            sent[rows] = with_carrier_offset(
                late, rng.uniform(-1, 1) * _FURTHEST_STATION_HZ, ppdu.sample_rate * oversampling
            )
    return sent


def with_offsets(link: RadioLink, samples: Complexes, first: int = 0) -> Complexes:
    """Those of the sender's clock and carrier. `first` numbers the first of the samples."""
    ppdu = link.ppdu
    samples = with_fast_clock(ppdu, samples, link.clock_ppm)
    return with_carrier_offset(samples, link.cfo, ppdu.sample_rate, first) if link.cfo else samples


def with_fast_clock(ppdu: Ppdu, samples: Complexes, ppm: float) -> Complexes:
    fft_size = ppdu.users[0].format.plan.fft_size if ppdu.users else 0
    return with_clock_offset(samples, ppm, ppdu.subchannels, fft_size) if ppm else samples


def noise_variance(link: RadioLink, ppdu: Ppdu | None = None) -> float:
    """Of a sample, beside a signal of unit power: the link's own frame, or else that one."""
    if not (ppdu := ppdu or link.ppdu).users:
        return float(10 ** (-link.snr / 10))
    return sample_noise_variance(link.snr, ppdu.users[0].format.plan, ppdu.used_tones)


def trigger_of(ppdu: Ppdu) -> tuple[Ppdu, bytes] | None:
    """The frame that must come a SIFS before this one, if any must, and its PSDU."""
    if not ppdu.phy.is_answer(ppdu):
        return None
    psdu = ppdu.phy.trigger_for(ppdu, ACCESS_POINT)
    return ppdu_of(legacy_format(SIG_RATE, ppdu.bandwidth_mhz), len(psdu)), psdu


def lead_of(ppdu: Ppdu) -> int:
    """The samples from the start of its trigger to its own; 0 if it has none."""
    trigger = trigger_of(ppdu)
    return trigger[0].samples + SIFS_SAMPLES * ppdu.subchannels if trigger else 0


def with_trigger(
    link: RadioLink, index: int, heard: Complexes, rng: np.random.Generator
) -> tuple[Complexes, Paths | None]:
    """A frame as it is `heard`, after any trigger; and that trigger's channel."""
    ppdu = link.ppdu
    if not (trigger := trigger_of(ppdu)):
        return heard, None
    paths = _draw(link, ppdu, index, link.antennas, 1, rng)
    call, both = paths.apply(transmit(trigger[1], trigger[0])), np.pad(heard, ((0, 0), (lead_of(ppdu), 0)))
    both[:, : call.shape[1]] += call[:, : both.shape[1]]
    return both, paths


@lru_cache(maxsize=128)
def mixing_of(ppdu: Ppdu, place: int) -> Complexes:
    """(transmit antennas, that user's streams): what each sends of each. The columns have unit length."""
    format, antennas = ppdu.users[place].format, ppdu.transmit_antennas
    if len(ppdu.users) == 1 or len(ppdu.phy.senders(ppdu)) > 1:
        return np.eye(antennas, dtype=np.complex64)[:, _rows_of(ppdu, place)]
    group = next(group for group in ppdu.sharers if place in group)
    streams, first = ppdu.streams_of(group), ppdu.streams_of(group[: group.index(place)])
    mapping = spatial_mapping(antennas, streams) * np.sqrt(streams / antennas)
    return np.asarray(mapping[:, first : first + format.space_time_streams], np.complex64)


def _rows_of(ppdu: Ppdu, place: int) -> slice:
    return slice(ppdu.streams_of(range(place)), ppdu.streams_of(range(place + 1)))


def _draw(link: RadioLink, ppdu: Ppdu, index: int, rx: int, tx: int, rng: np.random.Generator) -> Paths:
    sample_rate = ppdu.sample_rate
    if isinstance(link.channel, OwnChannel):
        return link.channel.paths(index, rx, tx, sample_rate)
    if tgn := FullTgn.named(link.channel):
        return tgn.draw(rx, tx, rng, link.doppler_hz, sample_rate)
    return Multipath(delay_profile(link.channel, ppdu.subchannels), rx, tx, rng, link.doppler_hz, sample_rate)


def channel_of(ppdu: Ppdu, place: int, paths: Paths, times: np.ndarray, tones: np.ndarray) -> Complexes:
    """(times or 1, antennas, that user's streams, tones), as a receiver sees it: with the cyclic shifts."""
    format = ppdu.users[place].format
    links = paths.response(format.plan, times, tones)
    links = (
        links[:, :, : format.space_time_streams] if len(ppdu.users) == 1 else mixing_of(ppdu, place).T @ links
    )
    return np.asarray(links * format.plan.shift_phases(format.shifts)[:, tones].astype(np.complex64))
