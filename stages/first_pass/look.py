"""A look: the full front end jumps to the samples just before a frame, and reads that frame alone."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.first_pass.found import Found, Handed, Rows
from streamrx.stages.first_pass.gate import HIGHEST_BLOCK_MARGIN, least_block_margin
from streamrx.stages.first_pass.tones import margin_so_far
from streamrx.stages.frontend.finder import SAME_PREAMBLE, Jump
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.reasons import Cause

_SHORT_STEP, _LONG_STEP = 1 << 8, 1 << 13
"""Samples for one step: until a frame's end is known, and at most. The block pass may be waiting."""
_GLIMPSE = 2560
"""Samples of a long frame, some 20 symbols, by which the gate may end the look at it."""
_USUAL_LEAD, _LEAST_LEAD = 0.12, 0.04
"""Of the block pass's margin, over that of one pass on the same tones."""


@dataclass(eq=False)
class Stretch:
    """The samples between two gaps, as far as a look may still need them."""

    first: int
    end: int
    pieces: deque[tuple[int, Complexes]] = field(default_factory=deque)
    """Each with its first position."""
    cause: Cause | None = None
    """Why it has ended."""
    following: "Stretch | None" = None

    def add(self, samples: Complexes) -> None:
        self.pieces.append((self.end, samples))
        self.end += samples.shape[1]

    def between(self, first: int, stop: int) -> Complexes:
        parts = [
            samples[:, max(first - at, 0) : stop - at]
            for at, samples in self.pieces
            if first - samples.shape[1] < at < stop
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def forget_before(self, position: float) -> None:
        while len(self.pieces) > 1 and self.pieces[1][0] <= position:
            self.pieces.popleft()


class Look:
    """At a doubt or an onset, or at the frame that the block pass has in this `row`."""

    def __init__(self, stretch: Stretch, jump: Jump, row: Rows | None) -> None:
        self.stretch, self.jump, self.row = stretch, jump, row
        self.bursts: list[Burst] = []
        """All that the front end has given since the jump."""
        self.margin = float(row.table["margin"][0]) - _USUAL_LEAD if row else math.inf
        """The higher, the sooner it gets its turn. A frame that has had no pass at all comes first."""
        self._glimpse_end: int | None = None
        if (
            row
            and row.table["margin"][0] < HIGHEST_BLOCK_MARGIN
            and row.table["end"][0] - row.table["start"][0] > _GLIMPSE
        ):
            self._glimpse_end = int(row.table["start"][0]) + _GLIMPSE

    @property
    def is_retry(self) -> bool:
        return self.row is not None and not self.row.table["is_sound"][0]

    def can_go_on(self, front_end: FrontEnd) -> bool:
        return front_end.end < self.stretch.end or self.stretch.cause is not None

    def read_on(self, front_end: FrontEnd) -> None:
        """One step, with the front end that has made the jump."""
        first, stretch = front_end.end, self.stretch
        if first == stretch.end:
            assert stretch.cause
            self.bursts += front_end.break_off(stretch.cause)
            return
        stop = max(self.jump.starts.stop, int(self.row.table["end"][0]) if self.row else 0)
        if self._glimpse_end is not None and first < self._glimpse_end:
            stop = self._glimpse_end
        elif stop <= first:
            stop = first + (max(int(front_end.awaited), 1) if front_end.awaited < math.inf else _SHORT_STEP)
        self.bursts += front_end.push(stretch.between(first, min(stop, stretch.end, first + _LONG_STEP)))

    def result(self, front_end: FrontEnd, rescue: bool) -> list[Found] | None:
        """None while the look must go on. A `rescue` would bring weaker frames within reach."""
        own = [burst for burst in self.bursts if burst.start in self.jump.starts]
        is_past = front_end.is_past(self.jump.starts.stop)
        if not self.row:
            return [*map(Handed, own[:1])] if own or is_past else None
        frame = self.row.table[0]
        earlier = [Handed(burst) for burst in own if burst.start <= frame["start"] - SAME_PREAMBLE]
        same = own[len(earlier) :][:1]
        if same or is_past:
            return [*earlier, *_best_of(self.row, same)]
        if front_end.end == self._glimpse_end and _is_out_of_reach(self.row, front_end.arriving(), rescue):
            return [*earlier, self.row]
        return None


def _psdu_of(row: Rows) -> bytes:
    frame = row.table[0]
    return row.findings.data[frame["psdu"] : frame["psdu"] + frame["length"]]


def _best_of(row: Rows, same: list[Burst]) -> list[Found]:
    """From the block pass's frame, and the front end's if it has found one there. No sound MPDU is lost."""
    frame = row.table[0]
    if not row.findings.mpdus[frame["first_mpdu"] :][: frame["mpdu_count"], 2].any():
        return [*map(Handed, same)]
    is_alike = [lane.user.length for burst in same for lane in burst.lanes] == [frame["length"]]
    return [Handed(same[0], _psdu_of(row)) if is_alike and not frame["is_sound"] else row]


def _is_out_of_reach(row: Rows, arriving: Arriving | None, rescue: bool) -> bool:
    """Whether the block pass's LLRs rule out a retry, and no remedy of the front end's adds to them."""
    frame, psdu = row.table[0], _psdu_of(row)
    if not (arriving and arriving.symbols and abs(arriving.burst.start - frame["start"]) < SAME_PREAMBLE):
        return False
    lane, *others = arriving.burst.lanes
    if others or lane.user.length != len(psdu) or lane.user.format.stbc:
        return False
    least = least_block_margin(lane, psdu, rescue)
    return bool(frame["margin"] < least and margin_so_far(lane, arriving.symbols) < least - _LEAST_LEAD)
