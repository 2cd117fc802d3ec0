"""A channel in use, as a listener's 16-bit radio records it, with the list of the frames that were sent.

Every station has its own multipath, level and crystal. A recording begins and ends in noise, so copies can
be laid end to end.
"""

import hashlib
import json
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from streamrx.config.link import Traffic
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.channel.multipath import Paths, delay_profile
from streamrx.stages.phy.dsss import Header, chips_of
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import FCS_BYTES, aggregate, padded, with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from streamrx.stages.phy.vht import vht_format
from tests.air import resampled, tone
from tests.dsss_air import BY_MBPS, filtered

CARRIER_HZ = 5.18e9
NOISE_RMS = 24
"""In steps of the converter."""
SIFS_US, DIFS_US, SLOT_US = 16, 34, 9
NEEDED_DB = 4, 7, 10, 13, 17, 21, 23, 25, 29
"""About the SNR that each MCS of one stream needs in mild multipath."""
_QUIET_ENDS_US = 100
_BEACON_INTERVAL_US = 102_400
_START_TOLERANCE_S = 0.5e-6
# The first byte of a MAC header (9.2.4.1.3).
BEACON, PROBE_RESPONSE, RTS, CTS, ACK, BLOCK_ACK, NULL, DATA = 0x80, 0x50, 0xB4, 0xC4, 0xD4, 0x94, 0x48, 0x88


class Sent(NamedTuple):
    start: int
    samples: int
    psdu_sha256: str
    sure: bool
    """Whether it is strong enough for its rate, so that a receiver must get it."""

    @property
    def end(self):
        return self.start + self.samples


@dataclass(frozen=True)
class Recording:
    values: np.ndarray
    """(n, antennas, 2) of int16, as in the file."""
    rate: float
    bandwidth_mhz: int
    frames: list[Sent]

    @classmethod
    def read(cls, path):
        """From NAME.ci16 and NAME.json, given either."""
        facts = json.loads(path.with_suffix(".json").read_text())
        values = np.fromfile(path.with_suffix(".ci16"), "<i2").reshape(-1, facts["channels"], 2)
        frames = [Sent(*(entry[key] for key in Sent._fields)) for entry in facts["list"]]
        return cls(values, facts["rate"], facts.get("bandwidth_mhz", 20), frames)

    def write(self, path, copies=1):
        """The samples alone, for `decode` with `flags`."""
        with path.open("wb") as file:
            file.writelines([self.values.data] * copies)
        return path

    @property
    def antennas(self):
        return self.values.shape[1]

    @property
    def seconds(self):
        return len(self.values) / self.rate

    @property
    def samples(self):
        """(antennas, n) of complex64."""
        return np.ascontiguousarray(self.values.astype(np.float32).view(np.complex64)[..., 0].T)

    @property
    def flags(self):
        band = "--rate", self.rate, "--bandwidth", self.bandwidth_mhz
        return "--format", "ci16", "--channels", self.antennas, *band

    def cut(self, seconds):
        """Its first part, up to the end of a frame."""
        frames = [frame for frame in self.frames if frame.end <= seconds * self.rate]
        later = self.frames[len(frames) :]
        end = later[0].start - round(1e-6 * self.rate) if later else round(seconds * self.rate)
        return replace(self, values=self.values[:end], frames=frames)

    def sent_as(self, start, psdu):
        """The frame that a decoded one is, with its start in that copy of the recording. None if wrong."""
        tolerance = _START_TOLERANCE_S * self.rate
        copy, within = divmod(start, len(self.values))
        place = bisect_left(self._starts, within - tolerance)
        for frame in self.frames[place : place + 1]:
            if frame.start <= within + tolerance and frame.psdu_sha256 == hashlib.sha256(psdu).hexdigest():
                return frame._replace(start=frame.start + copy * len(self.values))
        return None

    def sure_frames(self, copies=1):
        return [
            frame._replace(start=frame.start + copy * len(self.values))
            for copy in range(copies)
            for frame in self.frames
            if frame.sure
        ]

    def missed(self, decoded, copies=1):
        """The sure frames that are not among these pairs of a start and a PSDU."""
        right = {self.sent_as(start, psdu) for start, psdu in decoded}
        return [frame for frame in self.sure_frames(copies) if frame not in right]

    @cached_property
    def _starts(self):
        return [frame.start for frame in self.frames]


def start_and_psdu(line):
    """Of a line of `decode --json`."""
    fields = json.loads(line)
    return fields["start"], bytes.fromhex(fields.get("psdu") or "")


def _quantised(samples):
    parts = np.ascontiguousarray(samples.T, np.complex64)[..., None].view(np.float32)
    return np.rint(parts).clip(-(2**15), 2**15 - 1).astype("<i2")


class _Station(NamedTuple):
    paths: Paths
    snr_db: float
    ppm: float
    address: bytes


class _Channel:
    """Frames go on the air one after another, until one does not fit."""

    def __init__(self, seconds, seed, antennas=1, bandwidth_mhz=20, carrier_hz=CARRIER_HZ):
        self._carrier_hz = carrier_hz
        self.rng, self.is_full, self.now_us = np.random.default_rng(seed), False, _QUIET_ENDS_US
        self._mhz, self._rate, self._frames = bandwidth_mhz, 1e6 * bandwidth_mhz, []
        self._samples = complex_noise(self.rng, (antennas, round(seconds * self._rate)))

    def station(self, snr_db, streams=1, direct_share=0.6):
        """Behind 50 ns of multipath. Its mean gain over the band gives exactly that SNR."""
        profile, links = delay_profile("exponential", self._mhz // 20), (len(self._samples), streams)
        scattered = (1 - direct_share) * np.array(profile.powers)
        taps = complex_noise(self.rng, (*links, len(scattered))) * np.sqrt(scattered)
        taps[..., 0] += np.sqrt(direct_share) * np.exp(2j * np.pi * self.rng.random(links))
        taps *= 10 ** (snr_db / 20) / np.sqrt(np.mean(np.sum(np.abs(taps) ** 2, axis=2)))
        delays = np.array(profile.delays_ns) * 1e-9 * self._rate
        paths = Paths(delays, taps[..., None].astype(np.complex64), None, self._rate)
        return _Station(paths, snr_db, self.rng.uniform(-20, 20), b"\x02" + self.rng.bytes(5))

    def send(self, station, gap_us, format, kind, *lengths, sure=True, short_gi=False):
        """One MPDU of each length: several make an A-MPDU."""
        header = self._header(station, kind)
        mpdus = [with_fcs((header + self.rng.bytes(length))[: length - FCS_BYTES]) for length in lengths]
        is_vht = format.name in ("vht", "he")
        is_aggregate = is_vht or len(mpdus) > 1
        psdu = aggregate(mpdus, is_vht) if is_aggregate else mpdus[0]
        ppdu = ppdu_of(format, len(psdu), short_gi and format.name != "he", is_aggregate)
        psdu = padded(psdu, ppdu.users[0].length)
        samples = ppdu.samples * self._mhz // format.bandwidth_mhz
        if (start := self._booked(gap_us, samples, psdu, sure)) is not None:
            sent = transmit(psdu, ppdu, int(self.rng.integers(1, 128)))
            self._add(station, sent, format.bandwidth_mhz, start)

    def send_dsss(self, station, gap_us, mbps, kind, length, is_short=False):
        psdu = with_fcs((self._header(station, kind) + self.rng.bytes(length))[: length - FCS_BYTES])
        sent = filtered(chips_of(psdu, Header.announcing(BY_MBPS[mbps], int(length), is_short)))
        if (start := self._booked(gap_us, sent.shape[1], psdu, sure=True)) is not None:
            self._add(station, sent, 20, start)

    def _header(self, station, kind):
        return bytes([kind, 0, 0, 0]) + b"\x02" + self.rng.bytes(5) + station.address

    def _booked(self, gap_us, samples, psdu, sure):
        """Its start, if it fits."""
        start = round((self.now_us + gap_us) * self._mhz)
        self.is_full |= start + samples + _QUIET_ENDS_US * self._mhz > self._samples.shape[1]
        if self.is_full:
            return None
        self._frames.append(Sent(start, samples, hashlib.sha256(psdu).hexdigest(), sure))
        self.now_us = (start + samples) / self._mhz
        return start

    def _add(self, station, sent, mhz, start):
        if mhz < self._mhz:  # The lowest subchannel is the primary one.
            centre_hz = 1e6 * (mhz - self._mhz) / 2
            sent = with_carrier_offset(resampled(sent, self._rate), centre_hz, self._rate)
        heard = with_clock_offset(station.paths.apply(sent), station.ppm, self._mhz // 20)
        heard = with_carrier_offset(heard, 1e-6 * station.ppm * self._carrier_hz, self._rate, start)
        self._samples[:, start : start + heard.shape[1]] += heard

    def recording(self):
        return Recording(_quantised(NOISE_RMS * self._samples), self._rate, self._mhz, self._frames)


def busy(seconds, seed=0, far_share=0.0, vht=False, bandwidth_mhz=20, he=False, dsss=False):
    """Some 4,000 frames a second on one antenna, in two thirds of the time, from eight networks.

    Args:
        far_share: Of the exchanges. Their station is heard 2 to 10 dB too weakly for the rate of its data.
        vht: Whether data go in VHT, from every other station with LDPC, and not in HT.
        he: The same for HE.
        dsss: Whether it is at 2.4 GHz, where a third of the frames are 802.11b. They take most of the time.
        bandwidth_mhz: Of the data. All else is on the primary 20 MHz.
    """
    channel = _Channel(seconds, seed, bandwidth_mhz=bandwidth_mhz, carrier_hz=2.437e9 if dsss else CARRIER_HZ)
    rng, lowest_rate = channel.rng, legacy_format(6)

    def data_format(mcs, ldpc):
        if he:
            return Traffic(phy="he", mcs=mcs, coding=("bcc", "ldpc")[ldpc]).format
        return vht_format(mcs, bandwidth_mhz, ldpc=ldpc) if vht else ht_format(mcs, bandwidth_mhz)

    def clients(schemes, *margin_db):
        return [
            (
                channel.station(NEEDED_DB[mcs] + rng.uniform(*margin_db)),
                data_format(mcs, ldpc=n % 2),
            )
            for n, mcs in enumerate(schemes)
        ]

    access_points = [channel.station(rng.uniform(24, 38)) for _ in range(8)]
    fastest = 8 if vht or he else 7
    near = clients([2, 3, 4, 4, 5, 6, 7, 7, 7, 7, fastest, fastest], 11, 15)
    far = clients([4, 5, 5, 6, 7, 7, 7, 7], -10, -2)
    beacon_times = count(0, _BEACON_INTERVAL_US / len(access_points))
    beacon_due = next(beacon_times)
    while not channel.is_full:
        wait_us = DIFS_US + SLOT_US * rng.integers(16) + rng.exponential(75)
        access_point, is_far = access_points[rng.integers(len(access_points))], rng.random() < far_share
        client, data_rate = far[rng.integers(len(far))] if is_far else near[rng.integers(len(near))]
        control_rate, mcs = legacy_format(24 if client.snr_db > 24 else 12), data_rate.mcs
        ask = partial(channel.send, client, sure=not is_far)
        answer = partial(channel.send, access_point, SIFS_US, control_rate)
        exchange = rng.choice(
            ["probe", "aggregate", "null", "short", "long"], p=[0.02, 0.2, 0.28, 0.42, 0.08]
        )
        if dsss and (channel.now_us >= beacon_due or exchange == "probe"):
            is_beacon = channel.now_us >= beacon_due
            channel.send_dsss(
                access_point, wait_us, 1, BEACON if is_beacon else PROBE_RESPONSE, rng.integers(180, 340)
            )
            beacon_due = next(beacon_times) if is_beacon else beacon_due
        elif dsss and exchange != "aggregate" and rng.random() < 0.53:
            mbps = (1, 2)[rng.integers(2)] if exchange == "null" else (5.5, 11, 11)[rng.integers(3)]
            length = {"null": 28, "short": rng.integers(80, 300), "long": rng.integers(300, 1539)}[exchange]
            is_short = mbps > 1 and bool(rng.integers(2))
            channel.send_dsss(client, wait_us, mbps, NULL if exchange == "null" else DATA, length, is_short)
            channel.send_dsss(access_point, 10, mbps, ACK, 14, is_short)
        elif channel.now_us >= beacon_due:
            channel.send(access_point, wait_us, lowest_rate, BEACON, rng.integers(180, 340))
            beacon_due = next(beacon_times)
        elif exchange == "probe":
            channel.send(access_point, wait_us, lowest_rate, PROBE_RESPONSE, rng.integers(180, 340))
        elif exchange == "aggregate":
            subframes = min(1 + rng.geometric(0.3), 2 * mcs + 2) * (bandwidth_mhz // 20)
            ask(wait_us, control_rate, RTS, 20)
            answer(CTS, 14)
            ask(SIFS_US, data_rate, DATA, *[1538] * subframes, short_gi=mcs >= 7)
            answer(BLOCK_ACK, 32)
        elif exchange == "null":
            ask(wait_us, control_rate if rng.integers(2) else lowest_rate, NULL, 28)
            answer(ACK, 14)
        else:
            ask(
                wait_us,
                data_rate,
                DATA,
                rng.integers(80, 300) if exchange == "short" else rng.integers(300, 1539),
            )
            answer(ACK, 14)
    return channel.recording()


def acks(seconds, seed=0):
    """10,000 ACKs a second at 24 Mbit/s, where the cost of a frame is all that counts."""
    channel = _Channel(seconds, seed)
    stations = [channel.station(channel.rng.uniform(26, 36)) for _ in range(16)]
    while not channel.is_full:
        station = stations[channel.rng.integers(len(stations))]
        channel.send(station, channel.rng.uniform(SIFS_US, 128), legacy_format(24), ACK, 14)
    return channel.recording()


def saturated(seconds, seed=0):
    """1000 bytes at MCS 11 on two antennas, a SIFS apart, at 35 dB and with a new channel each."""
    channel, format = _Channel(seconds, seed, antennas=2), ht_format(11)
    while not channel.is_full:
        station = channel.station(35, streams=2, direct_share=0)
        response = station.paths.response(format.plan, np.zeros(1, int))[0].transpose(2, 0, 1)
        weaker_stream = np.linalg.svd(response, compute_uv=False)[:, -1] ** 2 / 2
        if 10 * np.log10(np.median(weaker_stream)) > 22:  # On less, a sender would use one stream.
            channel.send(station, SIFS_US, format, DATA, 1000)
    return channel.recording()


def with_steady_tone(recording):
    """10 dB over the noise, near 3.3 MHz. It has whole cycles, and so goes on through the next copy."""
    hertz = round(3.3e6 * recording.seconds) / recording.seconds
    spur = NOISE_RMS * tone(len(recording.values), hertz, 10, recording.rate)
    return replace(recording, values=_quantised(recording.samples + spur))


def at_25_msps(recording):
    """From 20 MS/s."""
    rate = 25e6
    ratio = rate / recording.rate
    frames = [
        frame._replace(start=round(ratio * frame.start), samples=round(ratio * frame.samples))
        for frame in recording.frames
    ]
    return replace(recording, values=_quantised(resampled(recording.samples, rate)), rate=rate, frames=frames)


edge = partial(busy, far_share=0.2)
"""A twentieth of its frames fail, as some always do for a listener."""

KINDS = {
    "busy": busy,
    "edge": edge,
    "acks": acks,
    "saturated": saturated,
    "tone": lambda seconds, seed=0: with_steady_tone(busy(seconds, seed)),
    "25-msps": lambda seconds, seed=0: at_25_msps(busy(seconds, seed)),
    "vht-ldpc": partial(busy, vht=True),
    "he": partial(busy, he=True),
    "dsss": partial(busy, dsss=True),
    "40-mhz": partial(busy, bandwidth_mhz=40),
    "80-mhz": partial(busy, vht=True, bandwidth_mhz=80),
}
"""Each makes a `Recording` from its seconds and a seed."""
