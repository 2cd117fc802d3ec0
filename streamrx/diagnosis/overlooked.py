"""Frames that a run's band left out, and the bands that would get them.

Every frame's header can be read in each subchannel that it takes, so narrow receivers at the usual places
show where frames lie and how wide they are. A band is named only once a trial has found them with it.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrx.diagnosis.survey import Band, Trial, decoded_once, fits
from streamrx.stages.burst import Burst
from streamrx.stages.limits import BANDWIDTHS
from streamrx.stages.phy.ppdu import is_too_wide

_SAME_START_S = 2e-6
_PREAMBLE_S = 16e-6
_IMAGE = 0.005
"""A copy with less than this share of the strongest one's power has only leaked through a filter."""
_CLEAR_DB = 10.0
"""From this SNR on, a header that is missing from a subchannel was not sent there."""
_MOST_NAMED, _MOST_TRIED = 3, 8
_MOST_DECODED = 64


class Gain(NamedTuple):
    """A band that would add frames."""

    band: Band
    """The one to ask for."""
    kinds: list[tuple[str, int]]
    """The formats and widths that it adds, the commonest first."""
    keeps_all: bool
    """Whether it also holds the frames that the run had."""


class Overlooked(NamedTuple):
    gains: list[Gain]
    cut_widths: set[int]
    """The widths, in MHz, of frames that reach beyond the recording."""
    dsss_bursts: int


class _Overheard(NamedTuple):
    """A header, as the receiver of one subchannel read it."""

    band: Band
    burst: Burst
    psdu: bytes | None
    """A legacy frame's, if it is sound. Its header has only a parity bit, and proves nothing."""


class _Spotted(NamedTuple):
    """A frame, and the subchannels in which it was heard."""

    burst: Burst
    places: list[Band]

    @property
    def mhz(self) -> int:
        """Its width. Only HT and VHT announce one."""
        offsets = [place.offset for place in self.places]
        spanned = self.places[0].mhz + round((max(offsets) - min(offsets)) / 1e6)
        return next(
            (mhz for mhz in BANDWIDTHS if mhz >= max(spanned, self.burst.signalled.bandwidth_mhz)), 160
        )

    @property
    def is_whole(self) -> bool:
        return len(self.places) * 20 >= self.burst.signalled.bandwidth_mhz

    def lies_in(self, band: Band) -> bool:
        return band.mhz >= self.mhz and all(band.holds(place) for place in self.places)

    def is_read_in(self, band: Band) -> bool:
        """One copy is enough to decode a duplicate, or to name a frame that cannot be decoded."""
        if is_too_wide(self.burst.reason):
            return self.lies_in(band) and self.is_whole
        return any(band.holds(place) for place in self.places)


def overlooked(
    given: Trial, places: Iterable[Band], had: Collection[Band] = (), is_fresh: bool = False
) -> Overlooked:
    """What the run missed in the subchannels `places`. It has decoded frames in the bands `had`.

    If `is_fresh`, no run has read the given band yet, so its frames count too.
    """
    heard, dsss_bursts = _listen(given, places)
    missed = list(_frames(given, heard))
    if not is_fresh:
        # A wide frame that lacks a subchannel has only faded there, if the band is known to be right.
        missed = [f for f in missed if not (f.is_read_in(given.band) or (had and f.lies_in(given.band)))]
    gains: list[Gain] = []
    refuted = set() if is_fresh else {given.band}
    while len(gains) < _MOST_NAMED and len(gains) + len(refuted) < _MOST_TRIED:
        if not (band := _likeliest(given.rate, missed, () if gains else had, refuted)):
            break
        inside = [frame for frame in missed if frame.lies_in(band)]
        if confirmed := _confirmed(replace(given, band=band), inside):
            kinds = Counter((frame.burst.signalled.format, frame.mhz) for frame in confirmed)
            gains.append(Gain(band, [kind for kind, _ in kinds.most_common()], all(map(band.holds, had))))
            missed = [each for each in missed if not (each.lies_in(band) or each.is_read_in(band))]
        else:
            refuted.add(band)
    cut = {
        frame.mhz
        for frame in missed
        if not frame.is_whole and (frame.mhz * 1e6 > given.rate or _is_at_the_edge(frame, given.rate))
    }
    return Overlooked(gains, cut, dsss_bursts)


def _listen(given: Trial, places: Iterable[Band]) -> tuple[list[_Overheard], int]:
    heard, dsss_bursts = [], 0
    for band in places:
        bursts, seen = replace(given, band=band).acquired()
        dsss_bursts = max(dsss_bursts, seen.dsss_bursts)
        heard += [_Overheard(band, burst, None) for burst in bursts if burst.signalled.format != "legacy"]
        for burst in [burst for burst in bursts if burst.signalled.format == "legacy"][:_MOST_DECODED]:
            if (frame := decoded_once(burst)).status == "ok":
                heard.append(_Overheard(band, burst, frame.psdu))
    return heard, dsss_bursts


def _frames(given: Trial, heard: list[_Overheard]) -> Iterator[_Spotted]:
    """Headers that are alike and begin together are one frame's, unless they say that it is narrow."""
    groups: list[list[_Overheard]] = []
    latest: dict[object, list[_Overheard]] = {}
    for each in sorted(heard, key=lambda each: each.burst.start):
        key = each.burst.signalled, each.psdu, round(each.band.offset / 1e6) % 20
        if key not in latest or not _begin_together(latest[key][0].burst, each.burst, given.rate):
            groups.append([])
            latest[key] = groups[-1]
        latest[key].append(each)
    for group in groups:
        copies = _without_images(given, group)
        signalled = copies[0].burst.signalled
        if signalled.format in ("ht", "vht") and signalled.bandwidth_mhz <= 20:
            yield from (_Spotted(each.burst, [each.band]) for each in copies)
        else:
            yield _Spotted(copies[0].burst, [each.band for each in copies])


def _without_images(given: Trial, copies: list[_Overheard]) -> list[_Overheard]:
    """The copies that have not merely leaked through a filter, the strongest first."""
    if len(copies) == 1:
        return copies
    preamble = given.samples[:, copies[0].burst.start :][:, : round(_PREAMBLE_S * given.rate)]
    preamble = np.nan_to_num(preamble.astype(np.complex128), posinf=0, neginf=0)
    spectrum = (np.abs(np.fft.fft(preamble * np.hanning(preamble.shape[1]))) ** 2).sum(axis=0)
    hertz = np.fft.fftfreq(len(spectrum), 1 / given.rate) * (-1 if given.swap_iq else 1)
    powers = [spectrum[abs(hertz - each.band.offset) < 0.4e6 * each.band.mhz].sum() for each in copies]
    return [copies[n] for n in np.argsort(powers)[::-1] if powers[n] >= _IMAGE * max(powers)]


def _likeliest(rate: float, missed: list[_Spotted], had: Collection[Band], refuted: set[Band]) -> Band | None:
    """The band that holds the most missed frames; then the most of the bands `had`; then the narrowest."""
    alike = {(frame.mhz, *sorted(frame.places)): frame for frame in missed}.values()
    bands = {
        band
        for frame in alike
        for mhz in BANDWIDTHS
        for band in frame.places[0].around(mhz)
        if band not in refuted and frame.lies_in(band) and fits(band, rate)
    }

    def merit(band: Band) -> tuple[float, ...]:
        inside = [frame for frame in alike if frame.lies_in(band)]
        whole = sum(frame.is_whole for frame in inside)
        return whole, len(inside), sum(map(band.holds, had)), -band.mhz, -abs(band.offset), band.offset

    return max(bands, key=merit, default=None)


def _confirmed(trial: Trial, frames: list[_Spotted]) -> list[_Spotted]:
    """Those that the trial finds too. One that was not heard in all its subchannels must also decode."""
    bursts = [burst for burst in trial.acquired()[0] if not is_too_wide(burst.reason)]
    return [
        frame
        for frame in frames[:_MOST_DECODED]
        if any(
            burst.signalled.format == frame.burst.signalled.format
            and _begin_together(burst, frame.burst, trial.rate)
            and (frame.is_whole or decoded_once(burst).status in ("ok", "partial"))
            for burst in bursts
        )
    ]


def _is_at_the_edge(frame: _Spotted, rate: float) -> bool:
    beside = (Band(20, place.offset + step) for place in frame.places for step in (-20e6, 20e6))
    return frame.burst.snr_db >= _CLEAR_DB and not all(fits(band, rate) for band in beside)


def _begin_together(burst: Burst, other: Burst, rate: float) -> bool:
    return abs(burst.start - other.start) <= _SAME_START_S * rate
