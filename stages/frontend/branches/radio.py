"""Antennas that are read together, and what is known of how they stand to the reference radio."""

import math
from collections import deque
from itertools import takewhile

from streamrx.stages.frontend.branches.agreement import LEAST_OFFSET_HZ
from streamrx.stages.frontend.branches.combining import Part
from streamrx.stages.frontend.branches.matching import DIFFERENT, SYMBOLS, Log, LogEntry, best_pair, tolerance
from streamrx.stages.frontend.finder import FrameFinder
from streamrx.stages.limits import MAX_LAG

_REMEMBERED = 1024
"""Frames. A lag that is too long to align can still be named, if fewer than these lie within it."""
_LAG_MEMORY, _OFFSET_MEMORY = 4, 64
_OBVIOUS_HZ = 10e3
_STRAYS = 4
"""So many frames on each of two radios, and none on both, show that their lag no longer holds."""
_EAGER_SEARCHES, _SEARCH_EVERY = 24, 32
_GOOD_SNR = 4.0
_ECHO = 12
"""Samples. Multipath alone can put two antennas' starts this far apart."""


class Relation:
    """A radio's lag and carrier offset from the reference, as frames that both heard have shown them."""

    def __init__(self, theirs: LogEntry, own: LogEntry) -> None:
        self.lag = float(own.start - theirs.start)
        self.hertz = own.cfo_hz - theirs.cfo_hz
        self.frames = 0
        """How many frames `hertz` is the mean of. Before any, it comes from a preamble."""
        self._scatter = 0.0
        self._pairs = 1

    @property
    def has_offset(self) -> bool:
        if self.frames < 3:
            return abs(self.hertz) > _OBVIOUS_HZ
        error = math.sqrt(self._scatter / (min(self.frames, _OFFSET_MEMORY) - 1))
        return abs(self.hertz) > max(LEAST_OFFSET_HZ / 2, (3 + 10 / self.frames) * error)

    def add_lag(self, lag: int) -> None:
        self._pairs += 1
        is_jump = abs(lag - self.lag) > _ECHO
        self.lag += (lag - self.lag) / (1 if is_jump else min(self._pairs, _LAG_MEMORY))

    def add_offset(self, hertz: float) -> None:
        self.frames += 1
        share, error = 1 / min(self.frames, _OFFSET_MEMORY), hertz - self.hertz
        self.hertz += share * error
        self._scatter = (1 - share) * (self._scatter + share * error**2)


class Radio:
    """`since` is where its frames began to be logged."""

    def __init__(self, antennas: tuple[int, ...], finder: FrameFinder, since: int, cause: str = "") -> None:
        self.antennas, self.finder = antennas, finder
        self.waiting: deque[Part] = deque()
        """Its parts that belong to no combined frame yet."""
        self.heard = 0
        self.cause = cause
        """Why it was parted from other antennas."""
        self.is_awaited = True
        """Whether frames that need more antennas should wait for it to be aligned."""
        self._open: list[Part] = []
        self._entries: deque[LogEntry] = deque(maxlen=_REMEMBERED)
        self.born = self._logged_since = since
        self.forget_reference()

    @property
    def is_aligned(self) -> bool:
        return self.relation is not None and abs(self.relation.lag) <= MAX_LAG + tolerance(0)

    @property
    def lag(self) -> int:
        return round(self.relation.lag) if self.relation else 0

    @property
    def next_lag(self) -> int:
        """The lag of its next frame, which may have been waiting since before the lag jumped."""
        until, lag = self._before_jump
        return lag if self.earliest <= until else self.lag

    @property
    def differs(self) -> bool:
        """Whether its relation is clearly not that of one radio's antennas."""
        is_late = abs(self.lag) > (1 if self.cause == "lag" else _ECHO)
        return is_late or bool(self.relation and self.relation.has_offset)

    @property
    def is_stranger(self) -> bool:
        """Whether its frames have been sought among the reference's, more than once, in vain."""
        return not self.relation and self._searches > 2

    @property
    def hears_well(self) -> bool:
        """Antennas at the edge of hearing may well each get other frames of one sender."""
        return self.heard > 2 and max(self.finder.best_snrs) > _GOOD_SNR

    @property
    def earliest(self) -> float:
        """The start of its next frame, or a bound on it, in its own samples."""
        return self.waiting[0].entry.start if self.waiting else self.finder.horizon

    def collect(self) -> None:
        """Take in what its finder has got."""
        self._open = [part for part in self._open if not part.has_ended()]
        for reader in self.finder.opened(SYMBOLS):
            part = Part(reader, self.antennas)
            self.waiting.append(part)
            self._open.append(part)
            self._entries.append(part.entry)
            self.heard += 1

    def restart(self, position: int) -> None:
        self.finder.restart(position)
        self.waiting.clear()
        self.log_anew(position)

    def log_anew(self, position: int) -> None:
        self._entries.clear()
        self._logged_since = position

    def forget_reference(self) -> None:
        self.relation: Relation | None = None
        self.last_shared = -math.inf
        """The reference's start for the latest frame that both heard."""
        self._own_last_shared = -math.inf
        self._before_jump = -math.inf, 0
        self._searches = self._searched_frames = 0

    def share(self, theirs: LogEntry, own: LogEntry) -> None:
        """These are one frame."""
        if theirs.start > self.last_shared:
            self.last_shared, self._own_last_shared = theirs.start, own.start
            self._searches = 0
            if self.relation:
                self.relation.add_lag(own.start - theirs.start)

    def unshared_by(self, reference: "Radio") -> int:
        """How many frames the reference has heard since both heard one."""
        return len(reference._log(self.last_shared).entries)

    def relate_to(self, reference: "Radio", is_final: bool) -> None:
        """Confirm the lag, or find it, from the frames since the last that both heard."""
        frames = self.heard + reference.heard
        is_due = frames - self._searched_frames >= (1 if self._searches < _EAGER_SEARCHES else _SEARCH_EVERY)
        if not (is_due or is_final) or (self.relation and not self.is_aligned):
            return
        theirs, own = reference._log(self.last_shared), self._log(self._own_last_shared)
        if not (theirs.entries and own.entries):
            return
        self._searched_frames = frames
        if self.relation and (pair := self._pair_at_lag(theirs, own)):
            self.share(*pair)
            return
        self._searches += 1
        if pair := best_pair(theirs, own, is_final):
            if self.relation:  # One radio has lost samples, but its oscillator is the same.
                self._before_jump = self._own_last_shared, self.lag
                self.relation.lag = pair[1].start - pair[0].start
            self.relation = self.relation or Relation(*pair)
            self.share(*pair)
        elif self.relation:
            both_until = min(theirs.until, own.until - self.lag)
            counts = (
                sum(each.start - lag < both_until for each in log.entries)
                for log, lag in ((theirs, 0), (own, self.lag))
            )
            if min(counts) >= _STRAYS:
                self.relation = None

    def _pair_at_lag(self, theirs: Log, own: Log) -> tuple[LogEntry, LogEntry] | None:
        """The latest frame that both logs have at the present lag, if any."""
        rest = list(theirs.entries)
        for entry in reversed(own.entries):
            due = entry.start - self.lag
            slack = tolerance(due - self.last_shared)
            while rest and rest[-1].start > due + slack:
                rest.pop()
            if rest and rest[-1].start >= due - slack and entry.likeness_to(rest[-1:])[0] != DIFFERENT:
                return rest[-1], entry
        return None

    def _log(self, after: float) -> Log:
        newest_first = takewhile(lambda each: each.start > after, reversed(self._entries))
        since = self._entries[0].start if len(self._entries) == _REMEMBERED else self._logged_since
        until = min(self.finder.horizon, self.finder.resumption)
        return Log(list(newest_first)[::-1], max(since, after + 1), until)
