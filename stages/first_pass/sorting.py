"""What the block pass leaves for the full front end: its failures, its doubts, and some of its sound frames.

The front end no longer sees most frames, so it must learn of the air in other ways. One watch for interferers
runs here, over the whole stream. And now and then a sound frame gets a look, to check that the antennas still
belong together.
"""

import math
from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Complexes, Counts
from streamrx.stages.first_pass.block import BlockPass, Findings
from streamrx.stages.first_pass.found import Rows
from streamrx.stages.first_pass.look import Look, Stretch
from streamrx.stages.first_pass.tables import examples
from streamrx.stages.frontend.finder import SAME_PREAMBLE, Earlier, Jump
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.nulling.watch import STEP, InterferenceWatch
from streamrx.stages.frontend.search.detection import BLOCK
from streamrx.stages.frontend.triggers import sound_parts
from streamrx.stages.phy.mac import Mpdu
from streamrx.stages.phy.ofdm import LONGEST_FRAME
from streamrx.stages.reasons import Cause

_REACH = 256
"""How far from a *suspect*, which is a doubt or an onset, its frame may start."""
_BACKGROUND = 2048
"""Samples before a frame that a look begins with. A filter against an interferer is learnt from them."""
_GRID = 4 * BLOCK
"""Looks begin on it, so that they search the same blocks as one front end would."""
_BLOCK_SAMPLES = 4 * PIECE
_SHOWN_AT_FIRST, _SHOW_EVERY = 32, 256
"""Which sound frames get a look, if there are several antennas."""
_ABSENT_SNR = 0.5


class Sorter:
    """Runs the block pass from `position` on, and gives rows that are final and looks, in the air's order.

    On one antenna no frame can be had from a mere rise in energy, as of 802.11b or Bluetooth. So `on_rise`
    gets its position, and it gets no look. No two looks are for the same starts. Where blocks end changes
    nothing.
    """

    def __init__(self, antennas: int, with_csi: bool, position: int, on_rise: Callable[[int], None]) -> None:
        self._on_rise = on_rise
        self._antennas, self._block_pass = antennas, BlockPass(antennas, with_csi)
        self._history = History(antennas, longest=LONGEST_FRAME + 2 * _BLOCK_SAMPLES)
        self._frames = self._absences = self._last_absence = 0
        """The frames so far; how many of late one antenna has missed; and the number of the last such."""
        self._begin(position)

    @property
    def awaited(self) -> float:
        """How many more samples a frame is waiting for; infinity if none is."""
        return self._block_pass.awaited - self.stretch.end

    @property
    def oldest(self) -> int:
        """No look that is still to come begins before this."""
        return self._block_pass.position - 2 * _BACKGROUND

    @property
    def settled(self) -> int:
        """No row or look that is still to come is for a frame that starts before this."""
        earliest = min([self._block_pass.position, *self._suspects]) - 2 * _REACH - SAME_PREAMBLE
        return max(earliest, self.stretch.first)

    def push(self, samples: Complexes) -> Iterator[Rows | Look]:
        """Take the next finite samples (antennas, n), which must not change afterwards."""
        history = self._history
        for first in range(0, samples.shape[1], _BLOCK_SAMPLES):
            block = samples[:, first : first + _BLOCK_SAMPLES]
            at = history.extend(block.shape[1], self._block_pass.position - MARGIN)
            history.samples[:, at : at + block.shape[1]] = block
            self.stretch.add(block)
            yield from self._sorted(self._block_pass.read(history))
            yield from self._looks_before(self._block_pass.position - 2 * _REACH - STEP)

    def break_off(self, cause: Cause, gap: int) -> Iterator[Rows | Look]:
        """End the stretch, and begin the next after so many samples."""
        history, ended = self._history, self.stretch
        history.samples[:, history.end - history.origin :][:, :MARGIN] = 0
        ended.cause = cause
        yield from self._sorted(self._block_pass.read(history, is_last=True))
        yield from self._looks_before(math.inf)
        self._begin(ended.end + gap)
        ended.following = self.stretch

    def _begin(self, position: int) -> None:
        self._history.restart(position)
        self._block_pass.restart(position)
        self.stretch = Stretch(position, position)
        self._watch = InterferenceWatch(self._antennas, position) if self._antennas > 1 else None
        self._onsets = np.empty((0, 2), np.int64)
        """The watch's latest."""
        self._suspects: list[int] = []
        """Those that a frame of the block pass's may yet explain."""
        self._floor = position - MARGIN
        """No further look is for a frame that starts before this."""
        self._before: Earlier | None = None
        self._last_sound = np.full((1, 2), position - MARGIN)
        """The start and the end of the latest sound frame."""

    def _sorted(self, findings: Findings | None) -> Iterator[Rows | Look]:
        self._note_suspects(findings)
        if not findings:
            return
        frames, first = findings.frames, 0
        # Python sees only the rows that get a look, and those that follow a suspect.
        shown = set(self._choose_shown(frames).nonzero()[0].tolist())
        following = frames["start"].searchsorted(self._suspects).tolist() if self._suspects else []
        for row in sorted({*shown, *following} - {len(frames)}):
            start = int(frames["start"][row])
            yield from self._passed(Rows.of(findings, first, row))
            yield from self._looks_before(start - _REACH - SAME_PREAMBLE)
            self._suspects = [each for each in self._suspects if each >= start]
            first = row
            if row in shown:
                first += 1
                # It answers for the suspects just before it too.
                since = min(max(start - 2 * _REACH - SAME_PREAMBLE, self._floor), start)
                yield self._look(range(since, start + SAME_PREAMBLE), Rows.of(findings, row, first))
                self._before = _as_earlier(findings, frames[row])
        yield from self._passed(Rows.of(findings, first, len(frames)))

    def _note_suspects(self, findings: Findings | None) -> None:
        """Add the block's doubts, and its onsets that do not lie in a sound frame."""
        doubts = findings.doubts.tolist() if findings else []
        if not self._watch:  # The block pass has no doubts inside a sound frame.
            rises = findings.rises.tolist() if findings else []
            for position in rises:
                self._on_rise(position)
            self._suspects += [each for each in doubts if each not in rises]
            return
        spans, until = self._last_sound, self._block_pass.position
        if findings and len(frames := findings.frames):
            extents = np.array([frames["start"], frames["end"]]).T
            spans = np.concatenate([spans, extents[frames["is_sound"]]])
            self._last_sound = spans[-1:]
            # A look at the last frame needs the onsets that may be its own.
            until = max(until, extents.item(-1, 0) + SAME_PREAMBLE + _REACH + STEP)
        since = self._watch.position - _BACKGROUND
        if len(onsets := self._watch.look(self._history, spans, until)):
            self._onsets = np.concatenate([self._onsets[self._onsets[:, 0] > since], onsets])
        suspects = sorted(self._suspects + doubts + onsets[:, 0].tolist())
        self._suspects = _outside(spans, suspects) if suspects else []

    def _choose_shown(self, frames: NDArray[Any]) -> NDArray[np.bool_]:
        shown: NDArray[np.bool_] = ~frames["is_sound"]
        if self._antennas > 1:
            counts = self._frames + np.arange(len(frames))
            self._frames += len(frames)
            shown |= (counts < _SHOWN_AT_FIRST) | (counts % _SHOW_EVERY == 0)
            # If a radio has lost samples, each antenna has every frame alone. A deaf one must not cost much.
            for row in np.flatnonzero(frames["least_snr"] < _ABSENT_SNR).tolist():
                is_fresh = counts[row] - self._last_absence > _SHOWN_AT_FIRST
                self._absences, self._last_absence = 1 if is_fresh else self._absences + 1, counts[row]
                shown[row] |= self._absences <= _SHOWN_AT_FIRST
        return shown

    def _passed(self, rows: Rows) -> Iterator[Rows]:
        """Sound ones, if there are any."""
        if len(rows.table):
            self._before = _as_earlier(rows.findings, rows.table[-1])
            self._floor = self._before.start + SAME_PREAMBLE
            yield rows

    def _looks_before(self, position: float) -> Iterator[Look]:
        while self._suspects and self._suspects[0] < position:
            if (suspect := self._suspects.pop(0)) >= self._floor:
                yield self._look(range(max(suspect - _REACH, self._floor), suspect + _REACH), None)

    def _look(self, starts: range, row: Rows | None) -> Look:
        first, at, self._floor = self.stretch.first, self._onsets[:, 0], starts.stop
        position = first + max(starts.start - _BACKGROUND - first, 0) // _GRID * _GRID
        onsets = self._onsets[(at >= starts.start) & (at < starts.stop + _REACH)]
        return Look(self.stretch, Jump(position, starts, onsets, self._before), row)


def _as_earlier(findings: Findings, row: Any) -> Earlier:
    def mpdus() -> list[bytes]:
        listed = findings.mpdus[row["first_mpdu"] :][: row["mpdu_count"]].tolist()
        return sound_parts(findings.data[row["psdu"] :][: row["length"]], starmap(Mpdu, listed))

    return Earlier(int(row["start"]), int(row["end"]), examples()[row["mode"]], mpdus)


def _outside(spans: Counts, positions: list[int]) -> list[int]:
    """Those that lie in none of the `spans` (n, 2), which are in order."""
    latest = spans[np.maximum(spans[:, 0].searchsorted(positions, "right") - 1, 0)].tolist()
    return [each for each, (start, end) in zip(positions, latest, strict=True) if not start <= each < end]
