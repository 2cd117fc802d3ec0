"""Why nothing decoded."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from streamrx.config.input import Baseband
from streamrx.outputs.summary import CLIPPING_THAT_MATTERS, FrameCounts
from streamrx.sources.watched import Watched
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.limits import MAX_ANTENNAS
from streamrx.survey import Survey, survey

_USUAL_MEGAHERTZ = (
    20,
    22,
    23.04,
    24,
    25,
    28,
    30,
    30.72,
    32,
    100 / 3,
    40,
    44,
    46.08,
    50,
    56,
    60,
    61.44,
    80,
    100,
)
_HALF_CHANNEL_MHZ = 8.75
_FARTHEST_OFFSET_MHZ = 50
_SHORTEST_FRAME = 480


@dataclass(frozen=True)
class _Guess:
    """One way to read the samples, and what to tell the user if it is the right one."""

    samples: NDArray[np.complex64] = field(repr=False)
    rate: float
    offset: float
    swap_iq: bool
    advice: str = ""

    def surveyed(self) -> Survey:
        return survey(self.samples, self.rate, self.offset, self.swap_iq)


def likely_cause(source: Watched, seen: Statistics, counts: FrameCounts, baseband: Baseband) -> str:
    """A sentence or two, from the counters and from reading the loudest samples in other ways."""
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
    if advice := _better_reading(
        _Guess(source.loudest(), source.sample_rate, baseband.offset, baseband.swap_iq)
    ):
        return advice
    return _from_counters(seen, counts)


def _from_counters(seen: Statistics, counts: FrameCounts) -> str:
    commonest = counts.statuses.most_common(1)[0][0] if counts.statuses.total() else None
    reason = next((reason for (status, reason), _ in counts.reasons.most_common() if status == commonest), "")
    if commonest == "unsupported" and "antenna" in reason:
        return f"too few antennas ({reason}). Give a file for each, or --channels if they are interleaved."
    if commonest == "unsupported":
        return f"the frames are of a kind that is not supported ({reason})."
    if seen.dsss_bursts > seen.preambles:
        return "the traffic is 802.11b. Record a channel with OFDM (802.11a/g/n) traffic, as at 5 GHz."
    if seen.clipped_fraction >= CLIPPING_THAT_MATTERS:
        return "clipping. Record again with less gain."
    if commonest == "truncated":
        return "the frames are cut short. Record for longer, and check the radio for overflows."
    if commonest:
        return f"too much noise or distortion for these rates; the best SNR is {counts.best_snr_db:.0f} dB."
    if seen.preambles:
        return "the signal is too weak or distorted for its headers to be read."
    if seen.bursts:
        return "the bursts are not 20 MHz OFDM at this rate and tuning. Check --rate and --offset."
    return "there is no burst above the noise. Check the antenna, the gain and the channel, and --rate."


def _better_reading(given: _Guess) -> str | None:
    present = given.surveyed()
    tried = [(guess.surveyed(), guess) for guess in _guesses(given)]
    for surveyed, guess in tuple(tried):
        if surveyed.swapped_preambles > surveyed.preambles and guess.swap_iq == given.swap_iq:
            both = replace(
                guess, swap_iq=not guess.swap_iq, advice=f"{guess.advice} Also, {_swap_advice(given)}"
            )
            tried.append((both.surveyed(), both))
    if convincing := [(surveyed, guess) for surveyed, guess in tried if _convinces(surveyed, present)]:
        return max(convincing, key=lambda trial: trial[0])[1].advice
    if _is_half_rate(given, present):
        return "the sample rate seems to be 10 MS/s, too low to hold the channel. Record at 20 MS/s or more."
    return None


def _convinces(surveyed: Survey, present: Survey) -> bool:
    """A header has only one parity bit: without a good FCS it takes many, behind nearly every preamble."""
    many = surveyed.headers > max(2 * present.headers + 1, 0.75 * surveyed.preambles)
    return many or surveyed.sound_frames > present.sound_frames


def _swap_advice(given: _Guess) -> str:
    return f"I and Q are swapped: {'leave out' if given.swap_iq else 'give'} --swap-iq."


def _guesses(given: _Guess) -> Iterator[_Guess]:
    yield replace(given, swap_iq=not given.swap_iq, advice=_swap_advice(given))
    for megahertz in _USUAL_MEGAHERTZ:
        if megahertz * 1e6 != given.rate and abs(given.offset) / 1e6 + _HALF_CHANNEL_MHZ <= megahertz / 2:
            advice = f"the wrong sample rate. Frames appear with --rate {megahertz:.8g}e6."
            yield replace(given, rate=megahertz * 1e6, advice=advice)
    reach = min(int(given.rate / 2e6 - _HALF_CHANNEL_MHZ), _FARTHEST_OFFSET_MHZ)
    for megahertz in range(-reach, reach + 1):
        advice = f"the channel is elsewhere in the band. Frames appear with --offset {megahertz}e6."
        yield replace(given, offset=megahertz * 1e6, advice=advice)
    in_turn = given.samples.T.ravel()
    for antennas in range(1, MAX_ANTENNAS + 1):
        if antennas != len(given.samples):
            dealt = in_turn[: len(in_turn) // antennas * antennas].reshape(-1, antennas).T
            advice = f"the wrong number of interleaved antennas. Frames appear with --channels {antennas}."
            yield replace(given, samples=dealt, advice=advice)


def _is_half_rate(given: _Guess, present: Survey) -> bool:
    """At 10 MS/s, a HackRF's default, the inner half of the tones is enough to read headers."""
    from scipy.signal import resample_poly

    doubled = resample_poly(np.nan_to_num(given.samples, posinf=0, neginf=0), 2, 1, axis=1)
    return _convinces(survey(doubled.astype(np.complex64), 20e6, swap_iq=given.swap_iq), present)
