"""Searches by trial for frames that a run did not get.

`reading_with_frames` and `better_trial` look for the right way to read the samples: their type, rate, tuning,
interleaving and order. `overlooked` looks for frames beside the band that was read. A PPDU's header can be
read in each subchannel that it takes, so narrow receivers at the usual places show where PPDUs lie and how
wide they are. Nothing is reported until a trial has found frames with it.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from streamrx.diagnosis.survey import SUBCHANNEL_WIDTHS, Band, FoundHeader, Score, Trial, fits, usual_bands
from streamrx.stages.arrays import Complexes
from streamrx.stages.limits import BANDWIDTHS, MAX_ANTENNAS

_USUAL_MEGAHERTZ = (
    *(5, 10, 11, 20, 22, 23.04, 24, 25, 28, 30, 30.72, 32, 100 / 3),
    *(40, 44, 46.08, 50, 56, 60, 61.44, 80, 100),
)
_FAST_MEGAHERTZ = 120, 122.88, 125, 160, 200, 240, 245.76, 250, 320
_OF_ANY_WIDE_FRAME = Band(20, 10e6)
"""Every frame of 40 MHz or more that is centred in the recording has a header in this subchannel."""
_FARTHEST_OFFSET_MHZ = 50
_SAME_START_S = 2e-6
_PREAMBLE_S = 16e-6
_IMAGE = 0.005
"""A copy with less than this share of the strongest one's power has only leaked through a filter."""
_CLEAR_DB = 10.0
"""From this SNR on, a header that is missing from a subchannel was not sent there."""
_MOST_NAMED, _MOST_TRIED = 3, 8
_MOST_DECODED = 64


def reading_with_frames(readings: list[Complexes], sample_rate: float) -> int | None:
    """Which of several readings of the same bytes holds frames, if any does.

    No band wider than 20 MHz need be tried.
    """
    best, chosen = Score(), None
    for band in (band for mhz in SUBCHANNEL_WIDTHS for band in usual_bands(mhz, sample_rate)):
        scores = [Trial(samples, sample_rate, band).score for samples in readings]
        if max(scores).headers and max(scores) > best:
            best, chosen = max(scores), scores.index(max(scores))
        if best.good_frames or best.checked_headers:
            break
    return chosen


def better_trial(given: Trial) -> Trial | None:
    """The best guess at what was wrong, if frames then appear."""
    trials = _possible(_guesses(given), given)
    if not any(trial.score.good_frames > given.score.good_frames for trial in trials):
        trials += _possible(_rarer_guesses(given), given)
    convincing = [trial for trial in trials if _convinces(trial.score, given.score)]
    best = max((trial.score for trial in convincing), default=None)
    # 802.11b is read some MHz off its centre too, but less clearly.
    return max(
        (each for each in convincing if each.score == best), key=lambda each: each.quality, default=None
    )


def better_start(given: Trial, readings: Iterable[tuple[str, Complexes]]) -> tuple[str, Trial] | None:
    """Of readings that begin a few bytes later, each with its flags: the best, if frames then appear."""
    trials = ((flags, replace(given, samples=samples)) for flags, samples in readings)
    convincing = (each for each in trials if _convinces(each[1].score, given.score))
    return max(convincing, key=lambda each: (each[1].score, each[1].quality), default=None)


def best_band(guess: Trial) -> Band:
    """A guess may have heard only part of a wide frame, or only some of the frames."""
    if guess.band.mhz != 20 or guess.rate < 40e6:
        return guess.band
    ppdus = _ppdus_in(guess, usual_bands(20, guess.rate, guess.band.offset))
    gains, _ = _gains(guess, ppdus, had=(), refuted=set())
    return gains[0].band if gains else guess.band


def has_headers(given: Trial, true_rate: float) -> bool:
    """Whether a rate below 20 MS/s shows headers. At 10, a HackRF's default, the inner tones are enough."""
    resampled = Trial(_at_20_megahertz(given, true_rate), 20e6, Band(20), given.swap_iq)
    return _convinces(resampled.score, given.score)


def _guesses(given: Trial) -> Iterator[Trial]:
    yield replace(given, swap_iq=not given.swap_iq)
    yield from _at_rates(given, _USUAL_MEGAHERTZ, given.band)
    reach = min(int(given.rate / 2e6), _FARTHEST_OFFSET_MHZ)
    bands = (Band(min(given.band.mhz, 20), megahertz * 1e6) for megahertz in range(-reach, reach + 1))
    yield from (replace(given, band=band) for band in bands if band != given.band)
    in_turn = given.samples.T.ravel()
    for antennas in range(1, MAX_ANTENNAS + 1):
        if antennas != len(given.samples):
            dealt = in_turn[: len(in_turn) // antennas * antennas].reshape(-1, antennas).T
            yield replace(given, samples=dealt)


def _rarer_guesses(given: Trial) -> Iterator[Trial]:
    yield from _at_rates(given, _FAST_MEGAHERTZ, given.band)
    yield from _at_rates(given, _USUAL_MEGAHERTZ + _FAST_MEGAHERTZ, _OF_ANY_WIDE_FRAME)


def _at_rates(given: Trial, megahertz: Iterable[float], band: Band) -> Iterator[Trial]:
    return (replace(given, rate=each * 1e6, band=band) for each in megahertz if each * 1e6 != given.rate)


def _possible(guesses: Iterable[Trial], given: Trial) -> list[Trial]:
    """Those whose band fits. One that shows swapped preambles is also tried with I and Q swapped."""
    trials = [guess for guess in guesses if fits(guess.band, guess.rate)]
    return trials + [
        replace(trial, swap_iq=not given.swap_iq)
        for trial in trials
        if trial.swap_iq == given.swap_iq and trial.score.swapped_preambles > trial.score.preambles
    ]


def _convinces(score: Score, present: Score) -> bool:
    """A legacy header has one parity bit: without a good FCS it takes many, behind nearly every preamble."""
    many = score.headers > max(2 * present.headers + 1, 0.75 * score.preambles)
    checked = score.checked_headers > 0 and not present.headers
    return many or checked or score.good_frames > present.good_frames


def _at_20_megahertz(given: Trial, true_rate: float) -> Complexes:
    from scipy.signal import resample_poly

    ratio = Fraction(20e6 / true_rate).limit_denominator(1000)
    finite = np.nan_to_num(given.samples, posinf=0, neginf=0).astype(np.complex128)
    finite /= max(np.abs(finite).max(initial=0), 1.0)  # Or misread floats would overflow in the filter.
    return np.asarray(resample_poly(finite, ratio.numerator, ratio.denominator, axis=1), np.complex64)


class Gain(NamedTuple):
    """A band that would add frames."""

    band: Band
    """The one to ask for."""
    kinds: list[tuple[str, int]]
    """The formats and widths that it adds, the commonest first."""
    keeps_all: bool
    """Whether it also holds the frames that the run had."""


class Overlooked(NamedTuple):
    gains: Sequence[Gain] = ()
    cut_widths: Collection[int] = ()
    """The widths, in MHz, of frames that reach beyond the recording."""


class _Ppdu(NamedTuple):
    """A PPDU, by the strongest copy of its header and the subchannels in which that was heard."""

    header: FoundHeader
    places: list[Band]

    @property
    def mhz(self) -> int:
        """Its width. Only HT and VHT announce one."""
        offsets = [place.offset for place in self.places]
        spanned = self.places[0].mhz + round((max(offsets) - min(offsets)) / 1e6)
        return next((mhz for mhz in BANDWIDTHS if mhz >= max(spanned, self.header.mhz)), 160)

    @property
    def is_whole(self) -> bool:
        return len(self.places) * 20 >= self.header.mhz

    def lies_in(self, band: Band) -> bool:
        return band.mhz >= self.mhz and all(band.holds(place) for place in self.places)

    def is_read_in(self, band: Band) -> bool:
        """One copy is enough to decode a duplicate, or to name a frame that cannot be decoded."""
        if self.header.is_too_wide:
            return self.lies_in(band) and self.is_whole
        return any(band.holds(place) for place in self.places)

    def is_cut(self, rate: float) -> bool:
        """Whether it reaches beyond a recording of that rate."""
        beside = (Band(20, place.offset + step) for place in self.places for step in (-20e6, 20e6))
        is_at_the_edge = self.header.snr_db >= _CLEAR_DB and not all(fits(band, rate) for band in beside)
        return not self.is_whole and (self.mhz * 1e6 > rate or is_at_the_edge)


def overlooked(given: Trial, places: list[list[Band]], had: Collection[Band]) -> Overlooked:
    """What a run missed that decoded frames in the bands `had`.

    `places` lists subchannels for each width, the widest first. Narrower channels are rare, and are looked
    for only if the wider ones explain nothing.
    """
    for of_one_width in places:
        ppdus = _ppdus_in(given, of_one_width)
        # A wide frame that lacks a subchannel has only faded there, if the band is known to be right.
        missed = [p for p in ppdus if not (p.is_read_in(given.band) or (had and p.lies_in(given.band)))]
        gains, missed = _gains(given, missed, had, refuted={given.band})
        cut_widths = {ppdu.mhz for ppdu in missed if ppdu.is_cut(given.rate)}
        if gains or cut_widths:
            return Overlooked(gains, cut_widths)
    return Overlooked()


def _ppdus_in(given: Trial, places: Iterable[Band]) -> list[_Ppdu]:
    """Those heard in the subchannels."""
    heard = []
    for band in places:
        headers, _ = replace(given, band=band).survey()
        legacy = [header for header in headers if header.is_legacy]
        heard += [header for header in headers if not header.is_legacy]
        heard += [header for header in legacy[:_MOST_DECODED] if header.frame.status == "ok"]
    return list(_grouped(given, heard))


def _grouped(given: Trial, heard: list[FoundHeader]) -> Iterator[_Ppdu]:
    """Headers that are alike and begin together are one PPDU's, unless they say that it is narrow."""
    groups: list[list[FoundHeader]] = []
    latest: dict[object, list[FoundHeader]] = {}
    for header in sorted(heard, key=lambda header: header.start):
        psdu = header.frame.psdu if header.is_legacy else None
        key = header.contents, psdu, round(header.band.offset / 1e6) % 20 if header.is_ofdm else None
        if key not in latest or not _begin_together(latest[key][0], header, given.rate):
            groups.append([])
            latest[key] = groups[-1]
        latest[key].append(header)
    for group in groups:
        copies = _without_images(given, group)
        if not copies[0].is_ofdm:  # Any band that overlaps its own can read it.
            yield _Ppdu(copies[0], [copies[0].band])
        elif copies[0].is_narrow:
            yield from (_Ppdu(copy, [copy.band]) for copy in copies)
        else:
            yield _Ppdu(copies[0], [copy.band for copy in copies])


def _without_images(given: Trial, copies: list[FoundHeader]) -> list[FoundHeader]:
    """The copies that have not merely leaked through a filter, the strongest first."""
    if len(copies) == 1:
        return copies
    preamble = given.samples[:, copies[0].start :][:, : round(_PREAMBLE_S * given.rate)]
    preamble = np.nan_to_num(preamble.astype(np.complex128), posinf=0, neginf=0)
    spectrum = (np.abs(np.fft.fft(preamble * np.hanning(preamble.shape[1]))) ** 2).sum(axis=0)
    hertz = np.fft.fftfreq(len(spectrum), 1 / given.rate) * (-1 if given.swap_iq else 1)
    powers = [spectrum[abs(hertz - each.band.offset) < 0.4e6 * each.band.mhz].sum() for each in copies]
    return [copies[n] for n in np.argsort(powers)[::-1] if powers[n] >= _IMAGE * max(powers)]


def _gains(
    given: Trial, missed: list[_Ppdu], had: Collection[Band], refuted: set[Band]
) -> tuple[list[Gain], list[_Ppdu]]:
    """The bands, other than those `refuted`, that get missed PPDUs; and the PPDUs that are still missed."""
    gains: list[Gain] = []
    while len(gains) < _MOST_NAMED and len(gains) + len(refuted) < _MOST_TRIED:
        if not (band := _likeliest(given.rate, missed, () if gains else had, refuted)):
            break
        if confirmed := _confirmed(replace(given, band=band), [p for p in missed if p.lies_in(band)]):
            kinds = Counter((ppdu.header.format, ppdu.mhz) for ppdu in confirmed)
            gains.append(Gain(band, [kind for kind, _ in kinds.most_common()], all(map(band.holds, had))))
            missed = [ppdu for ppdu in missed if not (ppdu.lies_in(band) or ppdu.is_read_in(band))]
        else:
            refuted = refuted | {band}
    return gains, missed


def _likeliest(rate: float, missed: list[_Ppdu], had: Collection[Band], refuted: set[Band]) -> Band | None:
    """The band that holds the most missed PPDUs; then the most of the bands `had`; then the narrowest."""
    alike = {(ppdu.mhz, *sorted(ppdu.places)): ppdu for ppdu in missed}.values()
    bands = {
        band
        for ppdu in alike
        for mhz in BANDWIDTHS
        for band in ppdu.places[0].around(mhz)
        if band not in refuted and ppdu.lies_in(band) and fits(band, rate)
    }

    def merit(band: Band) -> tuple[float, ...]:
        inside = [ppdu for ppdu in alike if ppdu.lies_in(band)]
        whole = sum(ppdu.is_whole for ppdu in inside)
        return whole, len(inside), sum(map(band.holds, had)), -band.mhz, -abs(band.offset), band.offset

    return max(bands, key=merit, default=None)


def _confirmed(trial: Trial, ppdus: list[_Ppdu]) -> list[_Ppdu]:
    """Those that the trial finds too. One that was not heard in all its subchannels must also decode."""
    headers = [header for header in trial.survey()[0] if not header.is_too_wide]
    return [
        ppdu
        for ppdu in ppdus[:_MOST_DECODED]
        if any(
            header.format == ppdu.header.format
            and _begin_together(header, ppdu.header, trial.rate)
            and (ppdu.is_whole or header.frame.status in ("ok", "partial"))
            for header in headers
        )
    ]


def _begin_together(header: FoundHeader, other: FoundHeader, rate: float) -> bool:
    return abs(header.start - other.start) <= _SAME_START_S * rate
