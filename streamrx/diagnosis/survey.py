"""Bands within a recording, and trials that show what the front end finds in each."""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.config.input import check_band
from streamrx.errors import InputError
from streamrx.frame import Frame, frame_of
from streamrx.stages.burst import Burst
from streamrx.stages.first_pass import decode_once
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.statistics import Statistics

_SAME_CENTRE_HZ = 0.6e6
"""Centres this close count as one, since the front end corrects that much carrier offset."""
SUBCHANNEL_WIDTHS = 20, 10, 5
_FRAMES_TRIED = 8
_STEPS = {20: (5e6, 24), 10: (5e6, 7), 5: (2.5e6, 7)}
"""By width: the spacing of channels, and how many are tried on either side of the centre."""


class Band(NamedTuple):
    """What `--bandwidth` and `--offset` select."""

    mhz: int
    offset: float = 0.0

    @property
    def subchannels(self) -> list["Band"]:
        """Its parts of 20 MHz, or itself if it is no wider."""
        count = max(self.mhz // 20, 1)
        return [Band(min(self.mhz, 20), self.offset + 10e6 * step) for step in range(1 - count, count, 2)]

    def holds(self, other: "Band") -> bool:
        """Whether a receiver for this band reads frames that take up the other."""
        mine = self.subchannels
        return all(any(each.is_like(part) for each in mine) for part in other.subchannels)

    def is_like(self, other: "Band") -> bool:
        return self.mhz == other.mhz and abs(self.offset - other.offset) < _SAME_CENTRE_HZ

    def around(self, mhz: int) -> list["Band"]:
        """The bands of that width that hold it."""
        spare = (mhz - self.mhz) // 20
        if self.mhz < 20 and mhz != self.mhz:
            return []
        return [Band(mhz, self.offset + 10e6 * step) for step in range(-spare, spare + 1, 2)]


def fits(band: Band, sample_rate: float) -> bool:
    """Whether the receiver accepts the band in a recording of that rate."""
    try:
        check_band(sample_rate, band.offset, band.mhz)
    except InputError:
        return False
    return True


def usual_bands(mhz: int, sample_rate: float, offset: float = 0.0) -> list[Band]:
    """Where channels of 5, 10 or 20 MHz may lie, if one has its centre or edge at `offset` or at 0."""
    step, most = _STEPS[mhz]
    bands: list[Band] = []
    for origin, steps in product((offset, 0.0), sorted(range(-most, most + 1), key=abs)):
        band = Band(mhz, origin + step * steps)
        if (
            abs(band.offset) < sample_rate / 2
            and not any(map(band.is_like, bands))
            and fits(band, sample_rate)
        ):
            bands.append(band)
    return bands


class Survey(NamedTuple):
    """What one reading of some samples found. Of two, the greater tuple is the better reading."""

    sound_frames: int
    named_frames: int
    """Those that are not legacy frames, and so passed a CRC or repeated their L-SIG."""
    headers: int
    preambles: int
    swapped_preambles: int
    dsss_bursts: int


@dataclass(frozen=True)
class Trial:
    """One way to read samples (antennas, n)."""

    samples: NDArray[np.complex64] = field(repr=False)
    rate: float
    band: Band
    swap_iq: bool = False

    @property
    def is_possible(self) -> bool:
        return fits(self.band, self.rate)

    def acquired(self) -> tuple[list[Burst], Statistics]:
        acquisition = Acquisition(len(self.samples), self.rate, self.band.offset, self.swap_iq, self.band.mhz)
        bursts = acquisition.push(np.ascontiguousarray(self.samples)) + acquisition.finish()
        return bursts, acquisition.statistics

    def surveyed(self) -> Survey:
        """What the front end and one pass of decoding find."""
        bursts, seen = self.acquired()
        readable = [burst for burst in bursts if burst.header]
        sound = sum(decoded_once(burst).status == "ok" for burst in readable[:_FRAMES_TRIED])
        named = sum(burst.signalled.format != "legacy" for burst in bursts)
        return Survey(sound, named, seen.headers, seen.preambles, seen.swapped_preambles, seen.dsss_bursts)


def decoded_once(burst: Burst) -> Frame:
    header, observation = burst.header, burst.observation
    return frame_of(
        0, burst, decode_once(header, observation) if header and header.symbols and observation else b""
    )
