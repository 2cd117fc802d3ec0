"""One radio's view of one frame.

Which frame on one radio is which on another, when their lag is unknown.

Each frame that has a recent frame's header, and not clearly other data, suggests a lag. Identical frames
suggest many, and the pattern of gaps decides: a lag loses for every frame that it leaves without a partner.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.agreement.content import DIFFERENT, SAME, UNKNOWN, Content, content_of, likeness
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.phy.ppdu import Signalled

_CAUTION = 2.5
"""To take one frame for two costs only some diversity. To take two for one costs the frame."""


class Sighting(NamedTuple):
    """What is remembered of it, to find it again on another radio."""

    start: int
    signalled: Signalled
    cfo_hz: float
    """By the preamble."""
    content: Content | None

    @property
    def shows_content(self) -> bool:
        """With one stream, any two antennas that hear it well enough see the same data."""
        return self.content is not None and len(self.content.channel) == 1

    def likeness_to(self, others: list["Sighting"]) -> NDArray[np.int64]:
        """`SAME`, `DIFFERENT` or `UNKNOWN` for each."""
        verdicts = np.array([UNKNOWN if each.signalled == self.signalled else DIFFERENT for each in others])
        contents = {
            n: each.content for n, each in enumerate(others) if each.content and verdicts[n] == UNKNOWN
        }
        if self.content and contents:
            verdicts[list(contents)] = likeness(self.content, list(contents.values()), _CAUTION)
        return verdicts


class Part:
    """The frame on these `antennas`, from when its first symbols are in."""

    def __init__(self, reader: FrameReader, antennas: tuple[int, ...]) -> None:
        self.antennas = antennas
        self.live = int(np.count_nonzero(reader.snrs))
        """How many of them had a signal."""
        self._reader: FrameReader | None = reader
        self.burst: Burst | None = None
        arriving = reader.arriving()
        opening = arriving.burst if arriving else reader.burst
        assert opening
        self.header, self.observation = opening.header, opening.observation
        """The observation is filled in place."""
        content = content_of(arriving, int(np.argmax(reader.snrs))) if arriving else None
        self.sighting = Sighting(opening.start, opening.signalled, reader.preamble_cfo_hz, content)
        self.has_ended()

    def has_ended(self) -> bool:
        """Sets `burst` once it has, and lets go of the reader."""
        if self._reader and self._reader.burst:
            self.burst, self._reader = self._reader.burst, None
        return self.burst is not None

    def arriving(self) -> Arriving:
        """Only for a part with an observation. After its end, all symbols count as final."""
        arriving = self._reader.arriving() if self._reader else None
        if arriving:
            return arriving
        assert self.burst
        assert self.header
        return Arriving(self.burst, self.header.symbols)


_JITTER, _DRIFT = 24, 150e-6
"""How far two radios' starts for one frame may differ, and what their clocks add with each sample."""
WIDEST_TOLERANCE = 190
"""Under half of the shortest frame."""
_MISS = 2
"""What a frame with no partner costs, where a pair gains one."""
_MOST_LAGS, _CLEAR_PATTERN = 128, 4


class Log(NamedTuple):
    """All the frames that a radio heard from `since` to `until`, in order."""

    sightings: list[Sighting]
    since: float
    until: float


def tolerance(elapsed: float) -> float:
    """In samples, for a lag that was right so many samples ago."""
    return min(_JITTER + _DRIFT * abs(elapsed), WIDEST_TOLERANCE)


def best_pair(reference: Log, other: Log, is_final: bool) -> tuple[Sighting, Sighting] | None:
    """A frame of each log that are the same one. If no more will come, a lone header is evidence enough."""
    theirs, own = reference.sightings, other.sightings
    pairs: dict[tuple[int, int], tuple[Sighting, Sighting, int]] = {}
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

    kinds = {each.signalled: n for n, each in enumerate(theirs + own)}
    tables = [np.array([(each.start, kinds[each.signalled]) for each in log]).T for log in (theirs, own)]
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
