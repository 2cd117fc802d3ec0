"""The 802.11b frames of a channel, in each of its subchannels, as bursts that have their bytes."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Burst
from streamrx.stages.frontend.dsss import payload, search
from streamrx.stages.frontend.dsss.channel import CHIP
from streamrx.stages.frontend.dsss.detours import psdu_of
from streamrx.stages.frontend.dsss.sequence import DETOURS, LONGEST_DETOUR
from streamrx.stages.frontend.finder import SAME_START
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.measure import LOWEST_SNR, Incident, Measurements, decibels
from streamrx.stages.phy.dsss import DsssPpdu, Header, announced_by
from streamrx.stages.phy.ofdm import SAMPLE_RATE
from streamrx.stages.reasons import Cause, Reason

_PIECE = 2 * PIECE
_SIDELOBE = 10**-1.2
"""A copy with less than this share of the power is what the sender spills into a neighbouring subchannel."""
_ONE_SIGNAL = math.tau * 8e6 / SAMPLE_RATE
"""Two copies that lean towards each other by so much together are the halves of a channel between theirs."""
_SHORTFALL = 8
"""Samples that a stream may lack of a frame's end, which is known only so well."""


class Decoded(NamedTuple):
    noticed: int
    """By this position, the search had seen something there."""
    burst: Burst
    power: float
    leaning: float
    """The centre of the preamble's spectrum, in radians a sample."""


class SubchannelFinder:
    """For one subchannel at 20 MS/s. Positions count from where the stream began or resumed.

    A frame is decoded once all of it is there. If it fails, the search goes on just after its header, since a
    stronger one may have begun.
    """

    def __init__(self, antennas: int, has_neighbours: bool = False) -> None:
        self._has_neighbours = has_neighbours
        self._history = History(antennas, longest=search.LOOK_BACK + _PIECE + PIECE)
        self._preambles = np.zeros(1, search.PREAMBLE)
        self._preamble: Any = self._preambles[0]
        self._detours = np.zeros((DETOURS, 2 + LONGEST_DETOUR), np.int32)
        self.headless: list[int] = []
        """Where bursts were whose header could not be read. The caller empties it."""
        self.restart()

    def restart(self) -> None:
        self._history.restart(0)
        self._ppdu: DsssPpdu | None = None
        """The one whose header has been read."""
        self._awaited = self._explained = 0
        """The second is where the latest frame ended."""
        self._search_from(0)

    @property
    def earliest(self) -> int:
        """No frame that is still to come starts before this."""
        return self._start if self._ppdu else self.glimpse - search.LOOK_BACK

    @property
    def is_reading(self) -> bool:
        return self._ppdu is not None

    def push(self, samples: Complexes) -> list[Decoded]:
        """Take the next finite samples (antennas, n)."""
        history, found = self._history, []
        for first in range(0, samples.shape[1], _PIECE):
            piece = samples[:, first : first + _PIECE]
            at = history.extend(piece.shape[1], self._start if self._ppdu else self.glimpse - MARGIN)
            history.samples[:, at : at + piece.shape[1]] = piece
            if history.end >= self._awaited:
                found += self._advance(None)
        return found

    def break_off(self, why: Cause) -> list[Decoded]:
        """End the stream. Nothing can be pushed until `restart`."""
        history = self._history
        history.samples[:, history.end - history.origin :][:, :MARGIN] = 0
        return self._advance(why)

    def _advance(self, why_ended: Cause | None) -> list[Decoded]:
        history, found = self._history, []
        while self._ppdu or self._find_header(history.end + (MARGIN if why_ended else 0)):
            if history.end < self._awaited and not why_ended:
                break
            found.append(self._decoded(why_ended))
        return found

    def _find_header(self, end: int) -> bool:
        history, preamble = self._history, self._preamble
        while (
            outcome := search.search(history.samples, history.origin, end, self._preambles)
        ) != search.WAITING:
            if outcome == search.HEADLESS:
                self.headless += [int(preamble["last_peak"])] * bool(preamble["last_peak"] > self._explained)
                continue
            header = Header.parse(int(preamble["header"]), bool(preamble["is_short"]))
            header_end = int(preamble["end"])
            if ppdu := announced_by(header):
                self._ppdu, self._start = ppdu, header_end - ppdu.preamble_samples
                self.glimpse = int(preamble["glimpse"])
                lasting = ppdu.preamble_samples if ppdu.reason else ppdu.samples
                self._awaited = self._start + math.ceil(lasting * (1 + payload.MOST_DRIFT)) + payload.REACH
                history.allow(_PIECE + (1 << (self._awaited - self._start).bit_length()))
                return True
            self._search_from(header_end)
        self.glimpse, self._awaited = int(preamble["glimpse"]), int(preamble["awaited"])
        return False

    def _decoded(self, why_ended: Cause | None) -> Decoded:
        ppdu, preamble, history = self._ppdu, self._preamble, self._history
        assert ppdu
        header, header_end = ppdu.signal, int(preamble["end"])
        alphabet, due = np.ones((1, 1), np.complex64), 0
        if not ppdu.reason:
            alphabet, due = header.rate.words, header.rate.symbols(header.length)
        words = np.zeros(due, np.uint8)
        there = max(history.end + _SHORTFALL - header_end, 0) / CHIP / alphabet.shape[1]
        there = min(math.ceil(there), due)
        stop = min(self._awaited, history.end + MARGIN)
        heard, listed, end, snr, power, level, cfo = payload.read_words(
            history.samples, history.origin, stop, self._preambles, alphabet, words[:there], self._detours
        )
        psdu, is_sound, reason = b"", False, ppdu.reason
        if reason:
            end = self._start + ppdu.samples
        else:
            quarter, scrambler = int(preamble["quarters"][preamble["known"] - 1]), int(preamble["scrambler"])
            psdu, is_sound = psdu_of(header, words, self._detours[:listed], quarter, scrambler)
            if heard < due:
                is_cut = why_ended and end + 2 * payload.REACH > history.end
                reason = Reason.of(why_ended if why_ended and is_cut else Cause.SIGNAL_STOPPED)
        end = min(end, history.end) if why_ended else end
        measured = Measurements(decibels(max(snr, LOWEST_SNR)), cfo * SAMPLE_RATE / math.tau, decibels(level))
        if reason and reason.cause is Cause.SIGNAL_STOPPED:
            measured = measured._replace(incidents=(Incident("stopped", end, self._start + ppdu.samples),))
        burst = Burst(max(self._start, 0), end, ppdu, measured, reason=reason, psdu=psdu)
        leaning = _leaning_of(history, header_end) if self._has_neighbours else 0.0
        decoded = Decoded(max(self.glimpse + search.GLIMPSE, burst.start), burst, power, leaning)
        self._ppdu, self._explained = None, max(end, self._explained)
        self._search_from(end if is_sound else header_end)
        return decoded

    def _search_from(self, position: int) -> None:
        self.glimpse = -(-position // search.PERIOD) * search.PERIOD
        """The next one, or the one that led to the frame being read."""
        self._preamble["glimpse"], self._preamble["floor"], self._preamble["peaks"] = (
            self.glimpse,
            position,
            0,
        )


class DsssFinder:
    """For `subchannels` in the middle of a stream that has `scale` samples for each of theirs.

    Each burst comes with its *turn*: it follows the OFDM frames that start before that position. In a wide
    channel that is its start. In a narrow one it is where the search noticed it, some 50 us later, so that no
    OFDM frame need wait to see whether one of these has begun.

    The stream begins at `position`. In a segment of a recording, only what starts in its `own` part is
    counted, and only that and what is just beside it is given.
    """

    def __init__(self, antennas: int, subchannels: int, scale: int, position: int, own: range) -> None:
        self._finders, self._scale = (
            [SubchannelFinder(antennas, subchannels > 1) for _ in range(subchannels)],
            scale,
        )
        self._origin, self._own, self._headless = position, own, [0] * subchannels
        self.frames = 0
        self._found: list[tuple[int, int, Decoded]] = []
        """Each with its turn and its subchannel."""
        self._given: list[tuple[int, int, Decoded]] = []
        """The latest of those that are out."""

    @property
    def headless(self) -> int:
        """Bursts whose header could not be read, in the subchannel that had the most."""
        return max(self._headless)

    @property
    def is_past(self) -> bool:
        """Whether all that it will give has been decoded. For any thread."""
        return self.earliest >= self._own.stop + self._scale * SAME_START

    @property
    def horizon(self) -> int:
        """No burst that `take` has yet to give has its turn before this."""
        return self._origin + self._scale * min([self._unsettled, *(turn for turn, _, _ in self._found)])

    @property
    def unnoticed(self) -> int:
        """As `horizon`, but for the frames that the search has yet to notice."""
        turns = [
            each.earliest if each.is_reading else each.glimpse + search.GLIMPSE for each in self._finders
        ]
        return self._origin + self._scale * min(turns + [turn for turn, _, _ in self._found])

    @property
    def earliest(self) -> int:
        """Nor does any start before this."""
        starts = [each.earliest for each in self._finders] + [each.burst.start for _, _, each in self._found]
        return self._origin + self._scale * min(starts)

    def push(self, subchannels: Complexes) -> None:
        """Take the next finite samples (subchannels, antennas, n)."""
        for n, finder in enumerate(self._finders):
            self._enter(n, finder.push(subchannels[n]))

    def take(self) -> list[tuple[int, Burst]]:
        """The bursts whose turns are settled, in order."""
        return self._taken(self._unsettled) if self._found else []

    def break_off(self, why: Cause, position: int) -> list[tuple[int, Burst]]:
        """Give all that are left, and go on from there."""
        for n, finder in enumerate(self._finders):
            self._enter(n, finder.break_off(why))
            finder.restart()
        rest = [(min(turn, position), burst) for turn, burst in self._taken(math.inf)]
        self._origin, self._given = position, []
        return rest

    @property
    def _unsettled(self) -> int:
        if len(self._finders) == 1:
            return self._finders[0].glimpse + search.GLIMPSE
        return max(min(finder.earliest for finder in self._finders) - SAME_START, 0)

    def _enter(self, subchannel: int, found: list[Decoded]) -> None:
        is_wide, headless = len(self._finders) > 1, self._finders[subchannel].headless
        while headless:
            self._headless[subchannel] += self._origin + self._scale * headless.pop() in self._own
        self._found += [(each.burst.start if is_wide else each.noticed, subchannel, each) for each in found]

    def _taken(self, until: float) -> list[tuple[int, Burst]]:
        self._found.sort(key=lambda each: each[:2])
        ripe = [each for each in self._found if each[0] < until]
        around = self._given + self._found if len(self._finders) > 1 else []
        self._given, self._found = (self._given + ripe)[-len(self._finders) :], self._found[len(ripe) :]
        bursts = [
            (self._origin + self._scale * turn, self._placed(each.burst, subchannel))
            for turn, subchannel, each in ripe
            if not any(_is_copy_of(other, each, place - subchannel) for _, place, other in around)
        ]
        self.frames += sum(burst.start in self._own for _, burst in bursts)
        first, stop = self._own.start - self._scale * SAME_START, self._own.stop + self._scale * SAME_START
        return [(turn, burst) for turn, burst in bursts if first <= burst.start < stop]

    def _placed(self, burst: Burst, subchannel: int) -> Burst:
        if not self._origin and len(self._finders) == 1:
            return burst
        offset_hz = (subchannel - (len(self._finders) - 1) / 2) * SAMPLE_RATE
        return burst.moved(lambda at: self._origin + self._scale * at, offset_hz=offset_hz)


def _leaning_of(history: History, header_end: int) -> float:
    samples = history.samples[:, header_end - history.origin - MARGIN :][:, :MARGIN].astype(np.complex128)
    return float(np.angle(np.vdot(samples[:, :-1], samples[:, 1:])))


def _is_copy_of(source: Decoded, copy: Decoded, step: int) -> bool:
    """The source's subchannel is so many above the copy's."""
    if abs(source.burst.start - copy.burst.start) > SAME_START or source.burst.ppdu != copy.burst.ppdu:
        return False
    is_other_half = abs(step) == 1 and step * (copy.leaning - source.leaning) > _ONE_SIGNAL
    return copy.power < (1 if is_other_half else _SIDELOBE) * source.power
