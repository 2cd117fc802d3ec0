"""What to tell the user: why nothing decoded, and which flags would get more of a recording."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from streamrx.config.input import default_bandwidth
from streamrx.diagnosis import search
from streamrx.diagnosis.lookout import Excerpts
from streamrx.diagnosis.summary import CLIPPING_THAT_MATTERS, FrameCounts
from streamrx.diagnosis.survey import SUBCHANNEL_WIDTHS, Band, Trial, fits, usual_bands
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.limits import RATE_TOLERANCE
from streamrx.stages.reasons import Cause

_SHORTEST_FRAME = 480
_KINDS_SHOWN = 3
_NO_FCS = (
    "The frames were received cleanly, but do not end in a valid FCS, as when a test generator sends random "
    "bits. --json gives their bytes."
)
_UNEXPLAINED = (
    "Nothing decoded, though the best SNR, {:.0f} dB, is ample for these rates. "
    "--details DIR shows what becomes of a frame's symbols."
)
_AFTER_INCIDENTS = {
    Cause.INTERFERENCE: "interference inside the frames. --details DIR shows where it lies.",
    Cause.SLIP: "the radio loses or repeats samples inside the frames. Check it for overflows.",
    Cause.GAIN_STEP: "the gain steps inside the frames. Record with a fixed gain.",
}
_TOO_SLOW = "{:g} MS/s holds 802.11b, but not all of an OFDM frame. For those, record at 20 MS/s or more."


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """Causes and remedies, from a run's counters and from reading parts of its input again in other ways."""

    seen: Statistics
    counts: FrameCounts
    excerpts: Excerpts
    rate: float
    band: Band
    swap_iq: bool
    is_rate_assumed: bool
    """Whether neither the user nor the input stated it."""
    likelier_format: Callable[[], str | None]
    other_readings: Callable[[int], Iterable[tuple[str, Complexes]]]
    """These two are the input's."""

    @cached_property
    def lacks_fcs(self) -> bool:
        """Whether nothing decoded only because the frames have no FCS."""
        return bool(self.counts.failed) and not self.counts.anything_decoded and self._given.lacks_fcs

    @cached_property
    def _given(self) -> Trial:
        return Trial(self.excerpts.loudest(), self.rate, self.band, self.swap_iq)

    def lines(self) -> list[str]:
        if self.lacks_fcs:
            return [_NO_FCS]
        if not self.counts.anything_decoded and (cause := self._plain_cause()):
            return [_nothing(cause)]
        found = search.Overlooked()
        if self.places:
            telling = Trial(self.excerpts.telling(), self.rate, self.band, self.swap_iq)
            found = search.overlooked(telling, self.places, self.counts.bands)
        remedies = list(self._remedies(found))
        lines = remedies if self.counts.anything_decoded else self._why_nothing(remedies)
        is_slow = self.rate < 1e6 * self.band.mhz * (1 - RATE_TOLERANCE)
        return lines + [_TOO_SLOW.format(self.rate / 1e6)] * is_slow

    @cached_property
    def places(self) -> list[list[Band]]:
        """The subchannels to search, a list for each width. That is slow, so it takes a sign of trouble."""
        seen, counts, band, rate = self.seen, self.counts, self.band, self.rate
        if not (counts.anything_decoded or counts.is_mostly_unsupported):
            return [usual_bands(mhz, rate, band.offset) for mhz in SUBCHANNEL_WIDTHS]
        places = {}
        if seen.bursts - seen.preambles - seen.dsss_bursts > seen.headers / 2 + 1:
            others = (Band(mhz, band.offset) for mhz in SUBCHANNEL_WIDTHS if mhz != band.mhz)
            places = {other.mhz: [other] for other in others if fits(other, rate)}
        if self.excerpts.is_busy_beside or any(_placements(*each, rate) for each in counts.too_wide):
            places |= {mhz: usual_bands(mhz, rate, band.offset) for mhz in (20, min(band.mhz, 20))}
        return [places[mhz] for mhz in sorted(places, reverse=True)]

    def _remedies(self, found: search.Overlooked) -> Iterator[str]:
        """A line for each band to ask for, and for frames that no band can get."""
        counts, band, rate = self.counts, self.band, self.rate
        for number, gain in enumerate(found.gains):
            also = " also" if counts.anything_decoded or number else ""
            apart = "" if gain.keeps_all and not number else ", in a run of their own"
            flags = _flags_for(gain.band, band, rate)
            yield f"The recording{also} holds {_frames_in(gain)}: give {flags}{apart}."
        cut = set(found.cut_widths)
        for mhz, heard_in in counts.too_wide:
            if mhz in cut or any(gain.band.mhz >= mhz and gain.band.holds(heard_in) for gain in found.gains):
                continue
            if placements := _placements(mhz, heard_in, rate):
                choices = ", or ".join(_flags_for(each, band, rate) for each in placements)
                yield f"For the frames of {mhz} MHz, try {choices}."
            else:
                cut.add(mhz)
        if cut:
            yield (
                f"The recording is too narrow for its frames of {' and '.join(map(str, sorted(cut)))} MHz: "
                f"record at {max(cut)} MS/s or more, tuned to the centre of their channel."
            )

    def _why_nothing(self, remedies: list[str]) -> list[str]:
        seen, counts = self.seen, self.counts
        if counts.is_mostly_unsupported and not remedies and not counts.wanting_antennas:
            return [_nothing(self._cause_from_counters())]  # Their CRCs vouch for the reading.
        given = self._given
        # Samples do not tell a narrow channel from a faster recording.
        is_in_doubt = self.is_rate_assumed and not counts.too_wide
        better = search.better_trial(given) if is_in_doubt or not remedies else None
        if not remedies and (shifted := self._later_start(better)):
            return [_nothing(shifted)]
        if better:
            otherwise = (f"If the rate is indeed {self.rate / 1e6:g} MS/s: {each}" for each in remedies)
            return [_nothing(_misreading(given, better)), *otherwise]
        if remedies and not counts.too_wide and seen.headers > max(2, 0.75 * seen.preambles):
            return [_nothing(self._cause_from_counters()), *remedies]
        if remedies:
            return [_nothing("the frames do not lie within the band that was read."), *remedies]
        if cause := _undecodable(given):
            return [_nothing(cause)]
        if (
            2 * counts.failed_in_the_clear > counts.statuses.total()
            and seen.clipped_fraction < CLIPPING_THAT_MATTERS
        ):
            return [_UNEXPLAINED.format(counts.best_snr_db)]
        return [_nothing(self._cause_from_counters())]

    def _later_start(self, rival: Trial | None) -> str | None:
        """The cause, if reading from a few bytes further on does better than the `rival` does."""
        found = search.better_start(self._given, self.other_readings(self.excerpts.loudest_position))
        if not found or (rival and rival.score.good_frames and rival.quality >= found[1].quality):
            return None
        return f"the input has a header, or begins in the middle of a sample. Frames appear with {found[0]}."

    def _plain_cause(self) -> str | None:
        seen, counts = self.seen, self.counts
        if not seen.samples:
            return "the input is empty. Check the program that should write it."
        if seen.samples < _SHORTEST_FRAME:
            return f"the input is too short: the shortest frame takes {_SHORTEST_FRAME} samples at 20 MS/s."
        if likelier := self.likelier_format():
            if shifted := self._later_start(None):
                return shifted
            return f"the wrong sample type. The bytes look like {likelier}: give --format {likelier}."
        if seen.all_zero:
            kind = "NaN or zero" if seen.non_finite else "zero"
            return f"every sample is {kind}. Check that the radio was streaming."
        if counts.statuses["dropped"] > counts.statuses.total() / 2:
            return "overload. Give --triage or fewer --iterations, or record first and decode the file."
        return None

    def _cause_from_counters(self) -> str:
        seen, counts, mhz = self.seen, self.counts, self.band.mhz
        commonest = counts.statuses.most_common(1)[0][0] if counts.statuses.total() else None
        reason = next(
            (reason for (status, reason), _ in counts.reasons.most_common() if status == commonest), ""
        )
        if commonest == "unsupported" and reason in counts.wanting_antennas:
            remedy = "Give a file for each, or --channels if they are interleaved."
            return f"too few antennas ({reason}). {remedy}"
        if commonest == "unsupported":
            return f"the frames are of a kind that is not supported ({reason})."
        if seen.dsss_bursts > seen.preambles:
            return "the traffic is 802.11b, but too weak, too distorted or too far off tune for its headers."
        if seen.clipped_fraction >= CLIPPING_THAT_MATTERS:
            return "clipping. Record again with less gain."
        if commonest == "truncated":
            return "the frames are cut short. Record for longer, and check the radio for overflows."
        if counts.struck.total() > counts.failed:
            return _AFTER_INCIDENTS[counts.struck.most_common(1)[0][0]]
        if commonest:
            best = counts.best_snr_db
            return f"too much noise or distortion for these rates; the best SNR is {best:.0f} dB."
        if seen.preambles:
            return "the signal is too weak or distorted for its headers to be read."
        if seen.bursts:
            return (
                f"the bursts are not Wi-Fi of {mhz} MHz at this rate and tuning. Check --rate and --offset."
            )
        return "there is no burst above the noise. Check the antenna, the gain and the channel, and --rate."


def _nothing(cause: str) -> str:
    return f"Nothing decoded. Likely cause: {cause}"


def _misreading(given: Trial, better: Trial) -> str:
    """What the two differ in, and the flags that lead from the first to the second."""
    swap = f"I and Q are swapped: {'leave out' if given.swap_iq else 'give'} --swap-iq."
    if better.rate != given.rate:
        cause, flags = "the wrong sample rate", f"--rate {better.rate / 1e6:.8g}e6"
    elif len(better.samples) != len(given.samples):
        cause, flags = "the wrong number of interleaved antennas", f"--channels {len(better.samples)}"
    elif better.band != given.band:
        cause, flags = "the channel is elsewhere in the band", ""
    else:
        return swap
    if (band := search.best_band(better)) != given.band:
        flags = f"{flags} {_flags_for(band, given.band, better.rate)}".strip()
    return f"{cause}. Frames appear with {flags}." + f" Also, {swap}" * (better.swap_iq != given.swap_iq)


def _undecodable(given: Trial) -> str | None:
    """The cause, if it is too low a rate."""
    if given.rate < 20e6 and search.has_headers(given, given.rate):
        return (
            f"the channel is 20 MHz wide, and {given.rate / 1e6:g} MS/s is too low to hold it. "
            "Record at 20 MS/s or more."
        )
    if search.has_headers(given, 10e6):
        return "the sample rate seems to be 10 MS/s, too low to hold the channel. Record at 20 MS/s or more."
    return None


def _frames_in(gain: search.Gain) -> str:
    names = [
        f"{mhz} MHz {format if format == 'legacy' else format.upper()}"
        for format, mhz in gain.kinds[:_KINDS_SHOWN]
    ]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1]))) + " frames"


def _flags_for(band: Band, given: Band, rate: float) -> str:
    """The flags that select `band`. They work both alone and after those that selected `given`."""
    flags = []
    if {band.mhz, given.mhz} != {default_bandwidth(rate)}:
        flags.append(f"--bandwidth {band.mhz}")
    if band.offset or given.offset:
        flags.append(f"--offset {band.offset / 1e6:.8g}e6" if band.offset else "--offset 0")
    return " ".join(flags)


def _placements(mhz: int, heard_in: Band, rate: float) -> list[Band]:
    return [band for band in heard_in.around(mhz) if fits(band, rate)]
