"""The block pass and the full front end together: the first sees every sample, the second only what it must.

A frame that is sound after the block pass is finished. For a frame that is not, for a doubt, and for an onset
under an interferer, the full front end takes one *look*: it jumps to the samples just before, and reads one
frame. Looks do not depend on each other, so they can wait for spare time, go in any order, or be given up.
Results come out in the order of the air all the same.

What the front end learns from clean frames, it learns here from a cheap summary and from a sample. One watch
for interferers runs over the whole stream, and now and then a sound frame gets a look, to check that the
antennas still belong together. Once they do not, the full front end gets the rest of the stream.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Counts
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.first_pass.block import BlockPass, Findings
from streamrx.stages.first_pass.found import Found, Handed, Rows
from streamrx.stages.frontend.branches.agreement import Agreement
from streamrx.stages.frontend.finder import EVERYWHERE, SAME_PREAMBLE, SAME_START, Jump
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.nulling.watch import STEP, InterferenceWatch
from streamrx.stages.frontend.search.detection import BLOCK
from streamrx.stages.frontend.statistics import Shed, Statistics
from streamrx.stages.phy.ofdm import LONGEST_FRAME
from streamrx.stages.reasons import Cause

_REACH = 256
"""How far from a doubt or an onset its frame may start."""
_LEAD = 2048
"""Samples before a frame that a look begins with. A filter against an interferer is learnt from them."""
_GRID = 4 * BLOCK
_BLOCK_SAMPLES = 4 * PIECE
_STEP_SAMPLES = 1 << 13
"""The most that a look reads in one go, so that it soon gives way to the block pass."""
_MOST_KEPT = 1 << 21
"""Samples that looks may wait for, if they can be given up."""
_SHOWN_AT_FIRST, _SHOW_EVERY = 32, 256
"""Which sound frames the full front end sees, if there are several antennas."""


@dataclass(eq=False)
class _Stretch:
    """The samples between two gaps, as far as a look may still need them."""

    first: int
    end: int
    pieces: deque[tuple[int, Complexes]] = field(default_factory=deque)
    """Each with the position after it."""
    cause: Cause | None = None
    """Why it has ended."""
    following: "_Stretch | None" = None

    def between(self, first: int, stop: int) -> Complexes:
        parts = [
            samples[:, max(samples.shape[1] - (end - first), 0) : samples.shape[1] - max(end - stop, 0)]
            for end, samples in self.pieces
            if end > first and end - samples.shape[1] < stop
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def forget_before(self, position: int) -> None:
        while self.pieces and self.pieces[0][0] <= position:
            self.pieces.popleft()


@dataclass(eq=False, slots=True)
class _Place:
    """A place in the output."""

    known_at: int
    """How far the stream had come when it was made."""
    found: list[Found] | None = None
    """None while it waits for a look."""


class _Look(NamedTuple):
    place: _Place
    stretch: _Stretch
    jump: Jump
    row: Rows | None
    """What the block pass made of the frame, if anything."""
    margin: float
    """The higher, the sooner it gets its turn."""


class HandOver:
    """Takes a `FrontEnd`'s place for one subchannel and one or two antennas.

    `push` runs only the block pass. The caller runs the looks with `work`, or ends them with `give_up`.

    The stream begins at `position`. In a segment of a recording, only the frames that start in its `own` part
    are counted, and only those in it or just beside it come out.
    """

    def __init__(self, antennas: int, with_csi: bool, position: int = 0, own: range = EVERYWHERE) -> None:
        self._antennas, self._own = antennas, own
        self._wanted = range(own.start - SAME_START, own.stop + SAME_START)
        self._block_pass, self._front_end = BlockPass(antennas, with_csi), FrontEnd(antennas)
        self._history = History(antennas, longest=LONGEST_FRAME + 2 * _BLOCK_SAMPLES)
        self._places: deque[_Place] = deque()
        self._waiting: list[_Look] = []
        """In the order of the air."""
        self._current: _Look | None = None
        self._is_parted = False
        self._rows = self._decided = 0
        """The block pass's frames, and those of them that have come out."""
        self.shed = Shed()
        self._begin(position)

    @property
    def statistics(self) -> Statistics:
        seen = self._front_end.statistics
        for name in ("bursts", "preambles", "headers"):
            setattr(seen, name, getattr(seen, name) + self._decided)
        return seen

    @property
    def agreement(self) -> Agreement | None:
        return self._front_end.agreement

    @agreement.setter
    def agreement(self, earlier: Agreement) -> None:
        self._front_end.agreement = earlier

    @property
    def awaited(self) -> float:
        if self._is_parted:
            return self._front_end.awaited
        return min(self._block_pass.awaited - self._history.end, self._awaited_by_look)

    @property
    def oldest(self) -> float:
        """Where the earliest look begins that is still to be finished."""
        looks = *self._waiting[:1], *filter(None, [self._current])
        return min((look.jump.position for look in looks), default=math.inf)

    @property
    def has_work(self) -> bool:
        if look := self._current:
            return self._front_end.end < look.stretch.end or look.stretch.cause is not None
        return bool(self._waiting)

    def arriving(self) -> Arriving | None:
        return None

    def push(self, samples: Complexes) -> list[Found]:
        """Take the next finite samples (antennas, n), which must not change afterwards."""
        if self._is_parted:
            return self._handed(self._front_end.push(samples))
        for first in range(0, samples.shape[1], _BLOCK_SAMPLES):
            self._take_block(samples[:, first : first + _BLOCK_SAMPLES])
        self._stretch.forget_before(int(min(self.oldest, self._block_pass.position - 2 * _LEAD)))
        return self._released()

    def revise(self, samples: Complexes, age: int) -> None:
        """The block pass has had the earlier ones, which were nearly the same."""
        if self._is_parted:
            self._front_end.revise(samples, age)

    def skip(self, count: int) -> list[Found]:
        if self._is_parted:
            return self._handed(self._front_end.skip(count))
        return self._break_off(Cause.SAMPLES_LOST, count)

    def finish(self) -> list[Found]:
        if self._is_parted:
            return self._handed(self._front_end.finish())
        return self._break_off(Cause.INPUT_ENDED, 0)

    def work(self, is_likeliest_first: bool) -> list[Found]:
        """One step of a look. Call it only if it `has_work`."""
        if not (look := self._current):
            best = (
                max(self._waiting, key=lambda each: each.margin) if is_likeliest_first else self._waiting[0]
            )
            self._waiting = [each for each in self._waiting if each is not best]
            look = self._current = best
            self._front_end.jump(look.jump)
        bursts = self._read_on(look)
        if self._front_end.is_parted:
            return self._part(look, bursts)
        burst = next((each for each in bursts if each.start in look.jump.starts), None)
        if burst or self._front_end.is_past(look.jump.starts.stop):
            look.place.found, self._current = self._result(look.row, burst), None
        return self._released()

    def give_up(self, position: float, spares_doubts: bool) -> list[Found]:
        """End the looks that hold up what was found before the stream had come to `position`.

        A look at a doubt is that frame's first pass, so the caller may want it spared.
        """
        later = islice(self._places, 1, None)
        overdue = {
            place for place, after in zip(self._places, later, strict=False) if after.known_at <= position
        }
        too_old = self._history.end - _MOST_KEPT
        for look in [*self._waiting, *filter(None, [self._current])]:
            is_overdue = look.place in overdue and (look.row or not spares_doubts)
            if is_overdue or look.jump.position < too_old or position == math.inf:
                self._leave(look)
        self._waiting = [look for look in self._waiting if look.place.found is None]
        return self._released()

    # The block pass's side

    def _begin(self, position: int) -> None:
        self._history.restart(position)
        self._block_pass.restart(position)
        self._stretch = _Stretch(position, position)
        self._watch = InterferenceWatch(self._antennas, position) if self._antennas > 1 else None
        self._onsets = self._skipped = np.empty((0, 2), np.int64)
        """The latest that the watch has found, and the sound frames that it need not watch."""
        self._suspects: list[int] = []
        """The doubts and onsets that a frame of the block pass's may yet explain."""
        self._floor = self._last_end = self._sound_until = position - MARGIN
        """No further look is for a frame before the floor."""

    def _take_block(self, samples: Complexes) -> None:
        history, count = self._history, samples.shape[1]
        at = history.extend(count, self._block_pass.position - MARGIN)
        history.samples[:, at : at + count] = samples
        self._stretch.end = history.end
        self._stretch.pieces.append((history.end, samples))
        self._sort_out(self._block_pass.read(history), is_last=False)

    def _break_off(self, cause: Cause, gap: int) -> list[Found]:
        history, ended = self._history, self._stretch
        history.samples[:, history.end - history.origin :][:, :MARGIN] = 0
        ended.cause = cause
        self._sort_out(self._block_pass.read(history, is_last=True), is_last=True)
        self._begin(history.end + gap)
        ended.following = self._stretch
        return self._released()

    def _sort_out(self, findings: Findings | None, is_last: bool) -> None:
        """Give places to a block's frames, and to the suspects that no further frame can explain."""
        if self._watch:
            self._note_onsets(
                self._watch, findings, self._history.end if is_last else self._block_pass.position
            )
        if findings:
            self._suspects = self._unexplained(findings)
            frames, first = findings.frames, 0
            # Python sees only the rows that need a look, and those that follow a suspect.
            after_suspects = frames["start"].searchsorted(self._suspects).tolist()
            shown = self._to_be_shown(frames["is_sound"])
            for row in sorted({*shown, *after_suspects} - {len(frames)}):
                self._place_sound(Rows.of(findings, first, row))
                self._look_at_suspects(int(frames["start"][row]) - _REACH - SAME_PREAMBLE)
                self._suspects = [each for each in self._suspects if each >= frames["start"][row]]
                first = row
                if row in shown:
                    self._look_at_row(Rows.of(findings, row, row + 1))
                    first += 1
            self._place_sound(Rows.of(findings, first, len(frames)))
        self._look_at_suspects(math.inf if is_last else self._block_pass.position - 2 * _REACH - STEP)

    def _note_onsets(self, watch: InterferenceWatch, findings: Findings | None, until: int) -> None:
        if findings and len(frames := findings.frames):
            sound = frames[frames["is_sound"]]
            self._skipped = np.concatenate(
                [self._skipped[-1:], np.stack([sound["start"], sound["end"]], axis=1)]
            )
            until = max(until, int(frames["start"][-1]) + SAME_PREAMBLE + _REACH + STEP)
        is_recent = self._onsets[:, 0] > watch.position - _LEAD
        if len(onsets := watch.look(self._history, self._skipped, until)):
            self._onsets = np.concatenate([self._onsets[is_recent], onsets])
            self._suspects += onsets[:, 0].tolist()

    def _unexplained(self, findings: Findings) -> list[int]:
        """The suspects, old and new, that do not lie in a sound frame."""
        if not (self._suspects or len(findings.doubts)):
            return []
        suspects: Counts = np.sort(np.concatenate([np.array(self._suspects, np.int64), findings.doubts]))
        sound = findings.frames[findings.frames["is_sound"]]
        ends = np.concatenate([[self._sound_until], sound["end"]])
        unexplained: list[int] = suspects[
            suspects >= ends[sound["start"].searchsorted(suspects, "right")]
        ].tolist()
        return unexplained

    def _to_be_shown(self, is_sound: NDArray[np.bool_]) -> set[int]:
        """The rows that get a look."""
        if self._antennas == 1:
            return set(np.flatnonzero(~is_sound).tolist())
        counts = self._rows + np.arange(len(is_sound))
        self._rows += len(is_sound)
        return set(
            np.flatnonzero(~is_sound | (counts < _SHOWN_AT_FIRST) | (counts % _SHOW_EVERY == 0)).tolist()
        )

    def _place_sound(self, rows: Rows) -> None:
        if len(rows.table):
            self._places.append(_Place(self._history.end, [rows]))
            self._pass_by(rows)

    def _pass_by(self, rows: Rows) -> None:
        last = rows.table[-1]
        self._floor, self._last_end = int(last["start"]) + SAME_PREAMBLE, int(last["end"])
        if last["is_sound"]:
            self._sound_until = self._last_end

    def _look_at_suspects(self, settled: float) -> None:
        while self._suspects and (position := self._suspects[0]) < settled:
            del self._suspects[0]
            if position >= max(self._floor, self._sound_until):
                self._queue_look(range(max(position - _REACH, self._floor), position + _REACH), None)
                self._floor = position + _REACH

    def _look_at_row(self, row: Rows) -> None:
        start = int(row.table["start"][0])
        # It answers for the suspects just before it too.
        since = min(max(start - 2 * _REACH - SAME_PREAMBLE, self._floor), start)
        self._queue_look(range(since, start + SAME_PREAMBLE), row)
        self._pass_by(row)

    def _queue_look(self, starts: range, row: Rows | None) -> None:
        if starts.stop < self._wanted.start or starts.start >= self._wanted.stop:
            return
        stretch, place = self._stretch, _Place(self._history.end)
        position = stretch.first + max(starts.start - _LEAD - stretch.first, 0) // _GRID * _GRID
        at = self._onsets[:, 0]
        onsets = self._onsets[(at >= starts.start) & (at < starts.stop + _REACH)]
        is_counted = not row and starts.stop - _REACH in self._own  # A row is counted as it comes out.
        jump = Jump(position, starts, is_counted, onsets, self._last_end)
        self._places.append(place)
        self._waiting.append(_Look(place, stretch, jump, row, row.table["margin"][0] if row else math.inf))

    # The full front end's side

    @property
    def _awaited_by_look(self) -> float:
        look = self._current
        return self._front_end.awaited if look and self._front_end.end == self._history.end else math.inf

    def _read_on(self, look: _Look) -> list[Burst]:
        front_end, stretch = self._front_end, look.stretch
        if front_end.end == stretch.end:
            assert stretch.cause
            return front_end.break_off(stretch.cause)
        stop = look.jump.starts.stop + SAME_PREAMBLE
        if look.row:
            stop = max(stop, int(look.row.table["end"][0]))
        if front_end.end >= stop:
            stop = front_end.end + (
                max(int(front_end.awaited), 1) if front_end.awaited < math.inf else _REACH
            )
        return front_end.push(
            stretch.between(front_end.end, min(stop, stretch.end, front_end.end + _STEP_SAMPLES))
        )

    def _result(self, row: Rows | None, burst: Burst | None) -> list[Found]:
        if not row:
            return self._handed([burst]) if burst else []
        (frame,), findings = row.table, row.findings
        has_sound_part = findings.mpdus[frame["first_mpdu"] :][: frame["mpdu_count"], 2].any()
        if frame["is_sound"] or (has_sound_part and not burst):
            return [row]
        psdu = findings.data[frame["psdu"] :][: frame["length"]] if has_sound_part else b""
        self._decided += bool(burst and burst.start in self._own)
        return self._handed([burst], psdu) if burst else []

    def _leave(self, look: _Look) -> None:
        """Without its look, or the rest of it."""
        look.place.found = [look.row] if look.row else []
        if look is self._current:
            self._current = None
        has_failed = bool(look.row and not look.row.table["is_sound"][0])
        self.shed = Shed(self.shed.retries + has_failed, self.shed.bursts + (not look.row))

    def _part(self, look: _Look, bursts: list[Burst]) -> list[Found]:
        """The antennas disagree, so all that the block pass has found from here on is read again."""
        self._is_parted, self._current = True, None
        while self._places.pop() is not look.place:
            pass
        for earlier in self._waiting:
            if earlier.place in self._places:
                self._leave(earlier)
        self._waiting.clear()
        stretch: _Stretch | None = look.stretch
        while stretch:
            if self._front_end.end < stretch.end:
                bursts += self._front_end.push(stretch.between(self._front_end.end, stretch.end))
            if stretch.following:
                gap = stretch.following.first - stretch.end
                bursts += self._front_end.skip(gap) if gap else self._front_end.finish()
            stretch.pieces.clear()
            stretch = stretch.following
        return self._released() + self._handed(bursts)

    def _handed(self, bursts: list[Burst], psdu: bytes = b"") -> list[Found]:
        return [Handed(burst, psdu) for burst in bursts if burst.start in self._wanted]

    def _released(self) -> list[Found]:
        released: list[Found] = []
        while self._places and (found := self._places[0].found) is not None:
            self._places.popleft()
            for each in found:
                if isinstance(each, Rows) and self._own is not EVERYWHERE:
                    self._decided += len(each.starting_in(self._own).table)
                    each = each.starting_in(self._wanted)
                elif isinstance(each, Rows):
                    self._decided += len(each.table)
                released.append(each)
        return released
