"""Other readings of samples in which nothing decoded: their rate, tuning, interleaving and order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamrx.diagnosis.advice import flags_for
from streamrx.diagnosis.overlooked import overlooked
from streamrx.diagnosis.survey import Band, Survey, Trial, usual_bands
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.search import dsss
from streamrx.stages.limits import CHIP_RATE, MAX_ANTENNAS

DSSS_CAUSE = "the traffic is 802.11b. Record a channel with OFDM (802.11a/g/n/ac) traffic, as at 5 GHz."

_USUAL_MEGAHERTZ = (
    *(5, 10, 20, 22, 23.04, 24, 25, 28, 30, 30.72, 32, 100 / 3),
    *(40, 44, 46.08, 50, 56, 60, 61.44, 80, 100),
)
_FAST_MEGAHERTZ = 120, 122.88, 125, 160, 200, 240, 245.76, 250, 320
_OF_ANY_WIDE_FRAME = Band(20, 10e6)
"""Every frame of 40 MHz or more that is centred in the recording has a header in this subchannel."""
_FARTHEST_OFFSET_MHZ = 50


class _Guess(NamedTuple):
    trial: Trial
    cause: str
    flags: str = ""
    """All but those of the band."""


def better_reading(given: Trial) -> str | None:
    """A cause and its flags, if frames then appear."""
    present = given.surveyed()
    tried = _tried(_guesses(given), given)
    if not any(surveyed.sound_frames > present.sound_frames for surveyed, _ in tried):
        tried += _tried(_rarer_guesses(given), given)
    if not (convincing := [each for each in tried if _convinces(each[0], present)]):
        return None
    trial, cause, flags = max(convincing, key=lambda each: each[0])[1]
    swap = f"I and Q are swapped: {'leave out' if given.swap_iq else 'give'} --swap-iq."
    if not cause:
        return swap
    band = _best_band(trial)
    flags = f"{flags} {flags_for(band, given.band, trial.rate) if band != given.band else ''}".strip()
    return f"{cause}. Frames appear with {flags}." + f" Also, {swap}" * (trial.swap_iq != given.swap_iq)


def undecodable(given: Trial) -> str | None:
    """The cause, if it is too low a rate, or 802.11b that was too weak or too early to be counted."""
    present = given.surveyed()

    def has_headers(true_rate: float) -> bool:
        """At 10 MS/s, a HackRF's default, the inner half of the tones is enough to read them."""
        return _convinces(
            Trial(_at_20_megahertz(given, true_rate), 20e6, Band(20), given.swap_iq).surveyed(), present
        )

    if given.rate < 20e6 and has_headers(given.rate):
        return (
            f"the channel is 20 MHz wide, and {given.rate / 1e6:g} MS/s is too low to hold it. "
            "Record at 20 MS/s or more."
        )
    if has_headers(10e6):
        return "the sample rate seems to be 10 MS/s, too low to hold the channel. Record at 20 MS/s or more."
    if not present.headers and _has_dsss(_at_20_megahertz(given, given.rate)):
        return DSSS_CAUSE
    if not present.headers and _has_dsss(_at_20_megahertz(given, CHIP_RATE)):
        return "the traffic is 802.11b, at its chip rate of 11 MS/s. It is not OFDM, and is not decoded."
    return None


def _tried(guesses: Iterator[_Guess], given: Trial) -> list[tuple[Survey, _Guess]]:
    """Each guess with what it finds. One that shows swapped preambles is also tried with I and Q swapped."""
    tried = [(guess.trial.surveyed(), guess) for guess in guesses if guess.trial.is_possible]
    for surveyed, guess in tuple(tried):
        if surveyed.swapped_preambles > surveyed.preambles and guess.trial.swap_iq == given.swap_iq:
            both = guess._replace(trial=replace(guess.trial, swap_iq=not given.swap_iq))
            tried.append((both.trial.surveyed(), both))
    return tried


def _convinces(surveyed: Survey, present: Survey) -> bool:
    """A legacy header has one parity bit: without a good FCS it takes many, behind nearly every preamble."""
    many = surveyed.headers > max(2 * present.headers + 1, 0.75 * surveyed.preambles)
    named = surveyed.named_frames > 0 and not present.headers
    return many or named or surveyed.sound_frames > present.sound_frames


def _guesses(given: Trial) -> Iterator[_Guess]:
    yield _Guess(replace(given, swap_iq=not given.swap_iq), "")
    yield from _at_rates(given, _USUAL_MEGAHERTZ, given.band)
    reach = min(int(given.rate / 2e6), _FARTHEST_OFFSET_MHZ)
    for megahertz in range(-reach, reach + 1):
        band = Band(min(given.band.mhz, 20), megahertz * 1e6)
        if band != given.band:
            yield _Guess(replace(given, band=band), "the channel is elsewhere in the band")
    in_turn = given.samples.T.ravel()
    for antennas in range(1, MAX_ANTENNAS + 1):
        if antennas != len(given.samples):
            dealt = in_turn[: len(in_turn) // antennas * antennas].reshape(-1, antennas).T
            cause = "the wrong number of interleaved antennas"
            yield _Guess(replace(given, samples=dealt), cause, f"--channels {antennas}")


def _rarer_guesses(given: Trial) -> Iterator[_Guess]:
    yield from _at_rates(given, _FAST_MEGAHERTZ, given.band)
    yield from _at_rates(given, _USUAL_MEGAHERTZ + _FAST_MEGAHERTZ, _OF_ANY_WIDE_FRAME)


def _at_rates(given: Trial, megahertz: Iterable[float], band: Band) -> Iterator[_Guess]:
    for each in megahertz:
        if each * 1e6 != given.rate:
            trial = replace(given, rate=each * 1e6, band=band)
            yield _Guess(trial, "the wrong sample rate", f"--rate {each:.8g}e6")


def _best_band(trial: Trial) -> Band:
    """A guess may have heard only part of a wide frame, or only some of the frames."""
    if trial.band.mhz != 20 or trial.rate < 40e6:
        return trial.band
    gains = overlooked(trial, usual_bands(20, trial.rate, trial.band.offset), is_fresh=True).gains
    return gains[0].band if gains else trial.band


def _at_20_megahertz(given: Trial, true_rate: float) -> Complexes:
    from scipy.signal import resample_poly

    ratio = Fraction(20e6 / true_rate).limit_denominator(1000)
    finite = np.nan_to_num(given.samples, posinf=0, neginf=0)
    return np.asarray(resample_poly(finite, ratio.numerator, ratio.denominator, axis=1), np.complex64)


def _has_dsss(samples: Complexes) -> bool:
    """Two pieces in a row must pass: 802.11b's short preamble spans three, and chance seldom passes two."""
    firsts = range(0, samples.shape[1] - dsss.SAMPLES, dsss.SAMPLES)
    verdicts = (dsss.is_dsss(samples[:, first : first + dsss.SAMPLES]) for first in firsts)
    return any(map(all, pairwise(verdicts)))
