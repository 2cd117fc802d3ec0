"""Bands within a recording, and trials that show what the receiver finds in each.

Every search of the diagnosis is made of `Trial`s, and only a trial runs the receiver.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from streamrx.config.input import check_band
from streamrx.errors import InputError
from streamrx.frame import Frame, frame_of
from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Burst
from streamrx.stages.first_pass.tones import decode_once, is_certain
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.conditioning.conditioner import Conditioner
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.reasons import BEYOND_THE_BAND

SUBCHANNEL_WIDTHS = 20, 10, 5
_SAME_CENTRE_HZ = 0.6e6
"""Centres this close count as one, since the front end corrects that much carrier offset."""
_STEPS = {20: (5e6, 24), 10: (5e6, 7), 5: (2.5e6, 7)}
"""By width: the spacing of channels, and how many are tried on either side of the centre."""
_FRAMES_SCORED = 8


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


class FoundHeader:
    """A PPDU's header, as the receiver for one band read it."""

    def __init__(self, burst: Burst, band: Band) -> None:
        self._burst, self.band, self.start, self.snr_db = burst, band, burst.start, burst.measured.snr_db
        self.contents: object = burst.ppdu
        """Equal for the copies of one header in several subchannels."""
        self.format, self.mhz = burst.ppdu.phy.name, burst.ppdu.bandwidth_mhz
        self.is_legacy = not burst.ppdu.phy.has_checked_header
        """Such a header has only a parity bit, and proves nothing. The others have a CRC, or are repeated."""
        self.is_narrow = burst.ppdu.phy.signals_width and self.mhz <= 20
        """Whether it says that its PPDU takes one subchannel only."""
        self.is_supported, self.is_ofdm = bool(burst.observations or burst.psdu), burst.ppdu.phy.is_ofdm
        self.is_too_wide = burst.reason is not None and burst.reason.cause in BEYOND_THE_BAND

    @cached_property
    def frame(self) -> Frame:
        """What the first pass makes of its first user."""
        lanes = self._burst.lanes
        return frame_of(0, self._burst, 0, decode_once(lanes[0]) if lanes and lanes[0].user.length else b"")

    @property
    def lacks_fcs(self) -> bool:
        """Whether it fails its FCS, though its code leaves no doubt that it was received rightly."""
        return self.is_ofdm and self.frame.status == "fcs_error" and is_certain(self._burst.lanes[0])


class Score(NamedTuple):
    """How much a trial found. Of two, the greater tuple is the better way to read the samples."""

    good_frames: int = 0
    checked_headers: int = 0
    """Those that are not legacy."""
    headers: int = 0
    preambles: int = 0
    swapped_preambles: int = 0


class _HastyConditioner(Conditioner):
    """A search makes up to hundreds of trials, and bytes that repeat are full of tones."""

    most_tone_fits = 2


@dataclass(frozen=True, eq=False)
class Trial:
    """One way to read samples (antennas, n)."""

    samples: Complexes = field(repr=False)
    rate: float
    band: Band
    swap_iq: bool = False

    def survey(self) -> tuple[list[FoundHeader], Statistics]:
        """Run the front end over the samples."""
        acquisition = Acquisition(
            len(self.samples), self.rate, self.band.offset, self.swap_iq, self.band.mhz, _HastyConditioner
        )
        bursts = acquisition.push(np.ascontiguousarray(self.samples)) + acquisition.finish()
        return [FoundHeader(burst, self.band) for burst in bursts], acquisition.statistics

    @cached_property
    def quality(self) -> float:
        """The best SNR, in dB. It decides between readings that find as much."""
        return max((header.snr_db for header in self.survey()[0]), default=-math.inf)

    @cached_property
    def lacks_fcs(self) -> bool:
        """Whether most of its frames are received rightly, and fail their FCS all the same."""
        supported = [header for header in self.survey()[0] if header.is_supported][:_FRAMES_SCORED]
        return 2 * sum(header.lacks_fcs for header in supported) > len(supported)

    @cached_property
    def score(self) -> Score:
        headers, seen = self.survey()
        supported = [header for header in headers if header.is_supported]
        good = sum(header.frame.status == "ok" for header in supported[:_FRAMES_SCORED])
        checked = sum(not header.is_legacy for header in headers)
        return Score(good, checked, seen.headers, seen.preambles, seen.swapped_preambles)
