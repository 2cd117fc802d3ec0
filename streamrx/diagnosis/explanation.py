"""Why nothing decoded, and what more there is to get."""

from streamrx.diagnosis.advice import advice, look_in, worth_a_look
from streamrx.diagnosis.guesses import DSSS_CAUSE, better_reading, undecodable
from streamrx.diagnosis.overlooked import Overlooked
from streamrx.diagnosis.summary import CLIPPING_THAT_MATTERS, FrameCounts
from streamrx.diagnosis.survey import Band, Trial
from streamrx.sources.watched import Watched
from streamrx.stages.frontend.ofdm.header import too_few_antennas
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.limits import MAX_STREAMS

_SHORTEST_FRAME = 480
_TOO_FEW_ANTENNAS = {
    too_few_antennas(streams, live) for streams in range(MAX_STREAMS + 1) for live in range(streams)
}


class Diagnosis:
    """Causes and remedies, from a run's counters and from reading parts of its input again in other ways."""

    def __init__(self, source: Watched, band: Band, swap_iq: bool, is_rate_given: bool) -> None:
        self._source, self._band, self._swap_iq = source, band, swap_iq
        self._is_rate_assumed = not (is_rate_given or source.states_rate)

    def lines(self, seen: Statistics, counts: FrameCounts) -> list[str]:
        source, band, rate = self._source, self._band, self._source.sample_rate
        if not counts.anything_decoded and (cause := _plain_cause(source, seen, counts)):
            return [_nothing(cause)]
        found = Overlooked([], set(), 0)
        if places := worth_a_look(seen, counts, band, rate, source.is_busy_beside):
            found = look_in(Trial(source.telling(), rate, band, self._swap_iq), places, counts)
        remedies = list(advice(found, counts, band, rate))
        if counts.anything_decoded:
            return remedies
        if (
            counts.is_mostly_unsupported
            and not remedies
            and not any(reason in _TOO_FEW_ANTENNAS for _, reason in counts.reasons)
        ):
            return [_nothing(_from_counters(seen, counts, band))]  # Their CRCs vouch for the reading.
        given = Trial(source.loudest(), rate, band, self._swap_iq)
        # Samples do not tell a narrow channel from a faster recording.
        is_in_doubt = self._is_rate_assumed and not counts.too_wide
        if (is_in_doubt or not remedies) and (better := better_reading(given)):
            return [
                _nothing(better),
                *(f"If the rate is indeed {rate / 1e6:g} MS/s: {each}" for each in remedies),
            ]
        if remedies and not counts.too_wide and seen.headers > max(2, 0.75 * seen.preambles):
            return [_nothing(_from_counters(seen, counts, band)), *remedies]
        if remedies:
            return [_nothing("the frames do not lie within the band that was read."), *remedies]
        if not seen.preambles and found.dsss_bursts:
            return [_nothing(DSSS_CAUSE)]
        return [_nothing(undecodable(given) or _from_counters(seen, counts, band))]


def _nothing(cause: str) -> str:
    return f"Nothing decoded. Likely cause: {cause}"


def _plain_cause(source: Watched, seen: Statistics, counts: FrameCounts) -> str | None:
    if not seen.samples:
        return "the input is empty. Check the program that should write it."
    if seen.samples < _SHORTEST_FRAME:
        return f"the input is too short: the shortest frame takes {_SHORTEST_FRAME} samples at 20 MS/s."
    if likelier := source.likelier_format():
        return f"the wrong sample type. The bytes look like {likelier}: give --format {likelier}."
    if seen.all_zero:
        kind = "NaN or zero" if seen.non_finite else "zero"
        return f"every sample is {kind}. Check that the radio was streaming."
    if counts.statuses["dropped"] > counts.statuses.total() / 2:
        return "overload. Give --triage or fewer --iterations, or record first and decode the file."
    return None


def _from_counters(seen: Statistics, counts: FrameCounts, band: Band) -> str:
    commonest = counts.statuses.most_common(1)[0][0] if counts.statuses.total() else None
    reason = next((reason for (status, reason), _ in counts.reasons.most_common() if status == commonest), "")
    if commonest == "unsupported" and reason in _TOO_FEW_ANTENNAS:
        return f"too few antennas ({reason}). Give a file for each, or --channels if they are interleaved."
    if commonest == "unsupported":
        return f"the frames are of a kind that is not supported ({reason})."
    if seen.dsss_bursts > seen.preambles:
        return DSSS_CAUSE
    if seen.clipped_fraction >= CLIPPING_THAT_MATTERS:
        return "clipping. Record again with less gain."
    if commonest == "truncated":
        return "the frames are cut short. Record for longer, and check the radio for overflows."
    if commonest:
        return f"too much noise or distortion for these rates; the best SNR is {counts.best_snr_db:.0f} dB."
    if seen.preambles:
        return "the signal is too weak or distorted for its headers to be read."
    if seen.bursts:
        return (
            f"the bursts are not OFDM of {band.mhz} MHz at this rate and tuning. Check --rate and --offset."
        )
    return "there is no burst above the noise. Check the antenna, the gain and the channel, and --rate."
