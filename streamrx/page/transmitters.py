"""Who sent each frame, and how well."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from streamrx.frame import Frame, first_header, mode_name
from streamrx.networks import busier_half
from streamrx.page.selection import Selection, lot
from streamrx.stages.analyser.quality import FIGURES, Quality
from streamrx.stages.arrays import Complexes
from streamrx.stages.measure import decibels
from streamrx.stages.phy.mac_header import header_of
from streamrx.stages.phy.registry import phy_named

UNKNOWN = "unknown"
MAX_TRANSMITTERS, _MAX_CONSTELLATIONS = 1024, 256
"""When there are so many, the half with fewer frames is forgotten."""
FIRST_MEASURED = 16
"""Of each transmitter. Later frames are measured ever more rarely: about 190 of a million."""
_FREELY_MEASURED, _FRAMES_A_MEASUREMENT = 500, 1000
"""The allowance of all transmitters together. First and later frames have one each, for newcomers' sake."""
_POINTS, _TONES = 6000, 2048
_MOST_FIGURES, _FIGURE_FIELDS = 384, {"start": "i8"} | dict.fromkeys(FIGURES, "f4")
_SPACING_HZ = 312.5e3
_LATEST_ANSWER_US = 25
"""After the frame that it answers, in a channel of 20 MHz. A SIFS is 16."""


@dataclass
class Constellation:
    """Of one transmitter's sound frames at one rate, or of its failed ones."""

    name: str
    is_sound: bool
    evm_limit_db: float | None
    spacing_hz: float
    errors: NDArray[np.float32] = field(default_factory=lambda: np.zeros(_TONES, np.float32))
    """The sum of the error powers by tone, in the FFT's order."""
    uses: NDArray[np.int32] = field(default_factory=lambda: np.zeros(_TONES, np.int32))
    """How many frames had each tone. Resource units differ."""
    points: Complexes = field(default_factory=lambda: np.empty(0, np.complex64))
    frames: int = 0

    @property
    def evm_db(self) -> float:
        return decibels(float(self.errors.sum() / self.uses.sum()))

    def evm_by_frequency(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """In Hz from the channel's centre, and in dB."""
        used = np.flatnonzero(self.uses)
        hertz = np.fft.fftfreq(_TONES, 1 / _TONES)[used] * self.spacing_hz
        return hertz, 10 * np.log10(np.maximum(self.errors[used] / self.uses[used], 1e-20))

    def add(self, quality: Quality) -> None:
        self.frames += 1
        self.errors[quality.tones] += 10 ** (quality.evm_by_tone_db / 10)
        self.uses[quality.tones] += 1
        # Each frame has the same chance of a place, however late it comes.
        pick = np.random.default_rng(self.frames).permutation
        own = pick(quality.points.ravel())[: max(_POINTS // self.frames, _POINTS - len(self.points), 1)]
        self.points = np.concatenate([pick(self.points)[: _POINTS - len(own)], own])


@dataclass
class Transmitter:
    address: str
    frames: int = 0
    failed: int = 0
    retries: int = 0
    airtime_us: float = 0.0
    snr_sum_db: float = 0.0
    cfo_sum_hz: float = 0.0
    power_sum_db: float = 0.0
    with_power: int = 0
    measured: int = 0
    failed_limits: Counter[str] = field(default_factory=Counter)
    figures: Selection = field(default_factory=lambda: Selection(_MOST_FIGURES, _FIGURE_FIELDS))
    """Of measured frames, with NaN for None. The group is 1 for one that failed."""

    def median(self, figure: str) -> float | None:
        """Over the sound frames, if any shows it."""
        rows = self.figures.rows[~np.isnan(self.figures.rows[figure])]
        sound = rows[rows["group"] == 0]
        return float(np.median((sound if len(sound) else rows)[figure])) if len(rows) else None


def _pace(frame: Frame) -> float:
    """Channels of 5 and 10 MHz run at a slower clock."""
    return min(frame.bandwidth_mhz / 20, 1)


class _Attribution:
    """Show it every frame, in order."""

    def __init__(self) -> None:
        self._answer: tuple[str | None, str | None, int] = None, None, 0
        """To whom and from whom the answer to the latest frame would be, and that frame's end."""

    def sender(self, frame: Frame, known: Container[str], sample_rate: float) -> str:
        header, (asker, answerer, end) = first_header(frame), self._answer
        self._answer = header.ta, header.ra, frame.end
        if header.ta:
            return header.ta
        if header.ra:
            waited_us = 1e6 * (frame.start - end) / sample_rate * _pace(frame)
            return answerer if answerer and header.ra == asker and waited_us < _LATEST_ANSWER_US else UNKNOWN
        # Noise does not spell an address that has been heard, so a damaged header is good for that.
        for mpdu in frame.mpdus:
            if (damaged := header_of(frame.psdu, mpdu)) and damaged.ta and damaged.ta in known:
                return damaged.ta
        return UNKNOWN


class Sampler:
    """Picks the frames to measure. Show it every frame, in order; it may run ahead of `Transmitters`."""

    def __init__(self) -> None:
        self._attribution = _Attribution()
        self._counts: Counter[str] = Counter()
        self._frames = 0
        self._picked: Counter[bool] = Counter()

    def picks(self, frame: Frame, sample_rate: float) -> bool:
        address = self._attribution.sender(frame, self._counts, sample_rate)
        if address not in self._counts and len(self._counts) == MAX_TRANSMITTERS:
            self._counts = Counter(busier_half(self._counts, int))
        self._frames += 1
        self._counts[address] += bool(is_measurable := frame.psdu and phy_named(frame.format).is_ofdm)
        count = self._counts[address]
        is_first = count <= FIRST_MEASURED
        is_allowed = self._picked[is_first] < _FREELY_MEASURED + self._frames // _FRAMES_A_MEASUREMENT
        is_picked = bool(is_measurable and is_allowed and lot(count) * count < FIRST_MEASURED)
        self._picked[is_first] += is_picked
        return is_picked


class Transmitters:
    """Show it every frame, in order."""

    def __init__(self) -> None:
        self.has_forgotten = False
        self._known: dict[str, Transmitter] = {}
        self._constellations: dict[tuple[str, str, bool, float], Constellation] = {}
        self._attribution = _Attribution()

    def add(self, frame: Frame, sample_rate: float) -> str:
        """Returns the address of its sender, or `UNKNOWN`."""
        address = self._attribution.sender(frame, self._known, sample_rate)
        if not (sender := self._known.get(address)):
            if len(self._known) == MAX_TRANSMITTERS:
                self._known, self.has_forgotten = busier_half(self._known, attrgetter("frames")), True
            sender = self._known[address] = Transmitter(address)
        sender.frames += 1
        sender.failed += frame.status != "ok"
        sender.retries += bool(frame.retry)
        sender.airtime_us += 0 if frame.user and frame.he_format != "tb" else frame.airtime_us or 0
        sender.snr_sum_db += frame.snr_db
        sender.cfo_sum_hz += frame.cfo_hz
        if frame.power_dbfs is not None:
            sender.power_sum_db += frame.power_dbfs
            sender.with_power += 1
        if frame.quality:
            self._add_quality(sender, frame, frame.quality)
        return address

    def busiest(self) -> list[Transmitter]:
        """All of them, those with the most frames first, and `UNKNOWN` last."""
        return sorted(self._known.values(), key=lambda each: (each.address == UNKNOWN, -each.frames))

    def constellations(self, address: str) -> list[Constellation]:
        """Those of the most frames first."""
        own = [each for key, each in self._constellations.items() if key[0] == address]
        return sorted(own, key=lambda each: -each.frames)

    def _add_quality(self, sender: Transmitter, frame: Frame, quality: Quality) -> None:
        figures = (np.nan if (value := getattr(quality, name)) is None else value for name in FIGURES)
        sender.figures.add(frame.index, int(frame.status != "ok"), frame.start, *figures)
        sender.measured += 1
        sender.failed_limits.update(quality.failed_limits)
        if not quality.points.size:
            return
        name, is_sound = mode_name(frame), frame.status == "ok"
        spacing_hz = _SPACING_HZ * _pace(frame) / (4 if frame.he_format else 1)
        key = sender.address, name, is_sound, spacing_hz
        if key not in self._constellations:
            if len(self._constellations) == _MAX_CONSTELLATIONS:
                self._constellations = busier_half(self._constellations, attrgetter("frames"))
            self._constellations[key] = Constellation(name, is_sound, quality.evm_limit_db, spacing_hz)
        self._constellations[key].add(quality)
