"""Made-up traffic, as a receiver's antennas would hear it."""

import builtins
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamrx.errors import InputError
from streamrx.config.receiver import check_real, check_whole
from streamrx.stages.channel.impairments import (
    complex_noise,
    sample_noise_variance,
    with_carrier_offset,
    with_clock_offset,
)
from streamrx.stages.channel.multipath import Multipath
from streamrx.stages.channel.profiles import delay_profile
from streamrx.stages.dot11 import mac
from streamrx.stages.dot11.modes import MAX_ANTENNAS, Header, ht_mode, legacy_mode
from streamrx.stages.dot11.signal_fields import LegacySignal
from streamrx.stages.dot11.transmitter import transmit
from streamrx.stages.simd.kernel import Complexes

MAX_PACKETS = 1_000_000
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


@dataclass(frozen=True, kw_only=True)
class Traffic:
    """Frames of one format, 20 us apart, each through its own draw of the channel."""

    mcs: int = 11
    legacy_rate: int | None = None
    """In Mbit/s: send legacy frames, and ignore `mcs`."""
    packets: int = 100
    bytes: int = 1000
    """Of each MPDU, with its FCS."""
    ampdu: int | None = None
    """Aggregate so many MPDUs in each frame."""
    short_gi: bool = False
    snr: float = 25.0
    """In dB, per receive antenna and used tone, averaged over the fading; infinity for no noise."""
    rx: int | None = None
    """Receive antennas; None is one a stream."""
    channel: str = "exponential"
    doppler_hz: float = 0.0
    cfo: float = 0.0
    """The carrier offset in Hz."""
    clock_ppm: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_whole("the MCS", self.mcs, 0, 31)
        check_whole("the legacy rate", 6 if self.legacy_rate is None else self.legacy_rate, 6, 54)
        check_whole("packets", self.packets, 0, MAX_PACKETS)
        check_whole("bytes, the FCS included,", self.bytes, mac.FCS_BYTES + 1, 65535)
        check_whole("the MPDUs in an A-MPDU", 1 if self.ampdu is None else self.ampdu, 1, 64)
        check_whole("receive antennas", 1 if self.rx is None else self.rx, 1, MAX_ANTENNAS)
        check_whole("the seed", self.seed, 0, 2**63 - 1)
        check_real("the SNR in dB", self.snr, -100, math.inf)
        check_real("the carrier offset in Hz", self.cfo, -10e6, 10e6)
        check_real("the clock offset in ppm", self.clock_ppm, -1000, 1000)
        check_real("the Doppler shift in Hz", self.doppler_hz, 0, 50_000)
        try:
            delay_profile(str(self.channel))
            LegacySignal.of(self.header)
        except ValueError as error:
            raise InputError(str(error)) from None

    @property
    def header(self) -> Header:
        mode = ht_mode(self.mcs) if self.legacy_rate is None else legacy_mode(self.legacy_rate)
        length = len(mac.aggregate([bytes(self.bytes)] * self.ampdu)) if self.ampdu else self.bytes
        return Header(mode, int(length), self.short_gi, bool(self.ampdu))

    @property
    def antennas(self) -> int:
        return self.rx or self.header.mode.streams

    def stretches(self) -> Iterator[tuple[Complexes, SentFrame | None]]:
        """Samples (antennas, n) at 20 MS/s: a gap, and then each frame with the gap after it."""
        header, profile = self.header, delay_profile(self.channel)
        variance = sample_noise_variance(self.snr, header.mode)
        yield (
            complex_noise(np.random.default_rng([self.seed, 0]), (self.antennas, GAP_SAMPLES), variance),
            None,
        )
        start = GAP_SAMPLES
        for index in range(self.packets):
            rng = np.random.default_rng([self.seed, 1, index])
            psdu = self._psdu(index, rng)
            links = Multipath(profile, self.antennas, header.mode.streams, rng, self.doppler_hz)
            heard = links.apply(transmit(psdu, header, int(rng.integers(1, 128))))
            if self.clock_ppm:
                heard = with_clock_offset(heard, self.clock_ppm)
            samples = complex_noise(rng, (self.antennas, header.samples + GAP_SAMPLES), variance)
            samples[:, : heard.shape[1]] += with_carrier_offset(heard, self.cfo, start) if self.cfo else heard
            yield samples, SentFrame(start, start + header.samples, psdu)
            start += samples.shape[1]

    def _psdu(self, index: int, rng: np.random.Generator) -> builtins.bytes:
        count, size = self.ampdu or 1, self.bytes - mac.FCS_BYTES
        mpdus = []
        for number in range(index * count, (index + 1) * count):
            head = _MAC_HEADER + (number % 4096 << 4).to_bytes(2, "little") + _LLC_HEADER
            head = head if size > len(head) else b""
            mpdus.append(mac.with_fcs(head + rng.bytes(size - len(head))))
        return mac.aggregate(mpdus) if self.ampdu else mpdus[0]
