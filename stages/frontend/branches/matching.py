"""Whether two branches heard the same frame, without decoding it.

If two antennas heard the points s, as z = h s + n and z' = h' s + n', then z conj(z') has the mean
h . conj(h') on each tone. If they heard different frames it has none. Orthogonal channels tell nothing.

Subchannels start together, and are compared once their frames have ended, on all symbols and antennas.
Radios cannot wait so long, and may have several streams. They are compared on a few symbols of one antenna,
and the answer may be that it is unknown.

Their lag is unknown too. Each frame that has a recent frame's header, and not clearly other data, suggests
a lag. Identical frames suggest many, and the pattern of gaps decides: a lag loses for every frame that it
leaves without a partner.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Doubles, Floats, Phasors
from streamrx.stages.burst import Arriving, Observation
from streamrx.stages.phy.ppdu import Ppdu

SYMBOLS = 8
"""The first data symbols, on which radios are compared."""
DIFFERENT, UNKNOWN, SAME = range(-1, 2)
_SAME_DATA, _OTHER_DATA = 0.6, 0.4
"""Shares of the correlation that true copies would have."""
_CLEAR = 4.5
"""Standard deviations."""
_CAUTION = 2.5
"""To take one frame for two costs only some diversity. To take two for one costs the frame."""

_JITTER, _DRIFT = 24, 150e-6
"""How far two radios' starts for one frame may differ, and what their clocks add with each sample."""
WIDEST_TOLERANCE = 190
"""Under half of the shortest frame."""
_MISS = 2
"""What a frame with no partner costs, where a pair gains one."""
_MOST_LAGS, _CLEAR_PATTERN = 128, 4


def is_duplicate(one: Observation, other: Observation) -> bool:
    """Whether two subchannels' whole frames, of one stream and one header, have the same data."""
    (points, gains), (other_points, other_gains) = _equalised(one), _equalised(other)
    return bool(np.vdot(points, other_points).real > _SAME_DATA * np.vdot(gains, other_gains))


def _equalised(seen: Observation) -> tuple[Phasors, Doubles]:
    """The MMSE estimates (symbols, tones) of the points, and the gain that those have in them."""
    noise = seen.noise * (np.ones(seen.received.shape) if seen.noise_scale is None else seen.noise_scale)
    channel = seen.channel[:, 0].astype(np.complex128)
    power = np.abs(channel) ** 2
    share = 1 / (1 + (power / noise).sum(axis=1))
    true_snr = ((power - seen.channel_variance[:, 0]) / noise).sum(axis=1)
    return share * (channel.conj() * seen.received / noise).sum(axis=1), share * true_snr


class Content(NamedTuple):
    """A frame's first symbols on one antenna, with each tone at unit power."""

    points: Complexes
    """(symbols, tones)."""
    channel: Complexes
    """(streams, tones)."""
    channel_variance: Floats
    """(tones,)."""


def content_of(frame: Arriving, antenna: int) -> Content | None:
    """Of its first user. None if the frame ended before those symbols."""
    seen = next(iter(frame.burst.observations), None)
    if not seen or frame.symbols < min(SYMBOLS, len(seen.received)):
        return None
    channel = seen.channel[antenna]
    power = (np.abs(channel) ** 2).sum(axis=0) + seen.noise[antenna]
    scale = 1 / np.sqrt(power)
    variance = seen.channel_variance[antenna, 0] / power
    return Content(seen.received[:SYMBOLS, antenna] * scale, channel * scale, variance)


def likeness(one: Content, others: list[Content], caution: float = _CLEAR) -> NDArray[np.int64]:
    """`SAME`, `DIFFERENT` or `UNKNOWN` for each of `others`, which have the same header as `one`.

    To be different, the match must fall `caution` standard deviations short.
    """
    points, channel, variance = map(np.array, zip(*others, strict=True))
    coupling = (one.channel.conj() * channel).sum(axis=1)
    products = one.points * points.conj() * coupling[:, None]
    match = products.real.sum(axis=(1, 2), dtype=float)

    # The estimates' own noise inflates the coupling, and matches nothing.
    power, cells = np.abs(coupling) ** 2, np.count_nonzero(products, axis=1)
    true_gain = (np.abs(one.channel) ** 2).sum(axis=0) - len(one.channel) * one.channel_variance
    inflation = variance * true_gain + one.channel_variance * (np.abs(channel) ** 2).sum(axis=1)
    due = (cells * (power - inflation)).sum(axis=1)
    scatter = np.maximum((cells * power).sum(axis=1), (np.abs(products).astype(float) ** 2).sum(axis=(1, 2)))
    margin = _CLEAR * np.sqrt(scatter / 2)
    is_same = (match > margin) & (match > np.minimum(_SAME_DATA * due, due - margin))
    misjudged = (cells**2 * power * np.maximum(inflation, 0)).sum(axis=1)
    is_different = (due - match > caution * np.sqrt(scatter / 2 + misjudged)) & (match < _OTHER_DATA * due)
    return np.select([is_same, is_different], [SAME, DIFFERENT], UNKNOWN)


class LogEntry(NamedTuple):
    """What is remembered of a frame, to find it again on another radio."""

    start: int
    ppdu: Ppdu
    cfo_hz: float
    """By the preamble."""
    content: Content | None

    @property
    def shows_content(self) -> bool:
        """With one stream, any two antennas that hear it well enough see the same data."""
        return self.content is not None and len(self.content.channel) == 1

    def likeness_to(self, others: list["LogEntry"]) -> NDArray[np.int64]:
        """`SAME`, `DIFFERENT` or `UNKNOWN` for each."""
        verdicts = np.array([UNKNOWN if each.ppdu == self.ppdu else DIFFERENT for each in others])
        contents = {
            n: each.content for n, each in enumerate(others) if each.content and verdicts[n] == UNKNOWN
        }
        if self.content and contents:
            verdicts[list(contents)] = likeness(self.content, list(contents.values()), _CAUTION)
        return verdicts


class Log(NamedTuple):
    """All the frames that a radio heard from `since` to `until`, in order."""

    entries: list[LogEntry]
    since: float
    until: float


def tolerance(elapsed: float) -> float:
    """In samples, for a lag that was right so many samples ago."""
    return min(_JITTER + _DRIFT * abs(elapsed), WIDEST_TOLERANCE)


def best_pair(reference: Log, other: Log, is_final: bool) -> tuple[LogEntry, LogEntry] | None:
    """A frame of each log that are the same one. If no more will come, a lone header is evidence enough."""
    theirs, own = reference.entries, other.entries
    pairs: dict[tuple[int, int], tuple[LogEntry, LogEntry, int]] = {}
    # The newest frame of whichever radio is late has been on the other too. So may the one before.
    for anchor in theirs[-2:]:
        for each, verdict in zip(own, anchor.likeness_to(own).tolist(), strict=True):
            pairs[anchor.start, each.start] = anchor, each, verdict
    for anchor in own[-2:]:
        for each, verdict in zip(theirs, anchor.likeness_to(theirs).tolist(), strict=True):
            pairs[each.start, anchor.start] = each, anchor, verdict
    possible = [pair for pair in pairs.values() if pair[2] != DIFFERENT]
    possible.sort(key=lambda pair: abs(pair[1].start - pair[0].start))
    if len(possible) > _MOST_LAGS:  # The longest is right if both logs begin with the same frame.
        possible = possible[: _MOST_LAGS // 2] + possible[-_MOST_LAGS // 2 :]
    if not possible:
        return None

    kinds = {each.ppdu: n for n, each in enumerate(theirs + own)}
    tables = [np.array([(each.start, kinds[each.ppdu]) for each in log]).T for log in (theirs, own)]
    tallies = []
    for one, two, _ in possible:
        matches, misses = _tally(tables[0], one.start, tables[1], two.start, other)
        tallies.append((matches, misses + _tally(tables[1], two.start, tables[0], one.start, reference)[1]))
    ranks = [
        (pair[2], matches - _MISS * misses) for pair, (matches, misses) in zip(possible, tallies, strict=True)
    ]
    best = ranks.index(max(ranks))
    one, two, verdict = possible[best]
    rivals = [
        rank
        for (a, b, likeness), rank in zip(possible, ranks, strict=True)
        if likeness == verdict and abs(b.start - a.start - two.start + one.start) > WIDEST_TOLERANCE
    ]
    matches, misses = tallies[best]
    if verdict == SAME:  # A repeated frame, such as an acknowledgement, needs some pattern around it.
        is_sure = misses <= matches + (0 if rivals else 1)
    elif one.shows_content:  # Too weak to tell. A wrong lag would spoil frames, so gaps must be irregular.
        is_sure = ranks[best][1] >= max([_CLEAR_PATTERN, *(2 * score + 1 for _, score in rivals)])
    else:
        is_sure = ranks[best][1] >= (1 if is_final else 2) and ranks[best] not in rivals
    return (one, two) if is_sure else None


def _tally(
    frames: NDArray[np.int64], at: int, partners: NDArray[np.int64], partner_at: int, log: Log
) -> tuple[int, int]:
    """If `at` is the partners' `partner_at`: the frames that have a partner in `log`, and those that should.

    Frames and partners are (start or kind of header, count).
    """
    due = frames[0] - at + partner_at
    slack = np.minimum(_JITTER + _DRIFT * np.abs(frames[0] - at), WIDEST_TOLERANCE)
    nearest = partners[0].searchsorted(due - slack).clip(max=partners.shape[1] - 1)
    is_matched = (np.abs(partners[0, nearest] - due) <= slack) & (partners[1, nearest] == frames[1])
    is_covered = (due - slack >= log.since) & (due + slack < log.until)
    return int(is_matched.sum()), int((is_covered & ~is_matched).sum())
