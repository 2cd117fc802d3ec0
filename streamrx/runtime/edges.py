"""Under `--start` or `--duration`: which frames are the part's own, and counts that leave out its margins."""

from dataclasses import replace

from streamrx.sources.base import Part
from streamrx.stages.first_pass.found import Rows
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.limits import EVERYWHERE


class Edges:
    def __init__(self, part: Part) -> None:
        self._part = part
        self._outside = 0
        self._at_edges: list[Statistics] = []

    def admits(self, start: int) -> bool:
        """Ask once for each PPDU, in order."""
        if start in self._part.starts:
            return True
        self._outside += 1
        self._part.is_over |= start >= self._part.starts.stop
        return False

    def admitted(self, rows: Rows) -> Rows:
        if (own := rows.starting_in(self._part.starts)) is not rows:
            for start in rows.table["start"].tolist():
                self.admits(start)
        return own

    def has_crossed(self, position: int) -> bool:
        """Whether the front end, at this position, is due for a `mark`."""
        starts = self._part.starts
        return len(self._at_edges) < (position >= starts.start) + (position >= starts.stop)

    def mark(self, seen: Statistics) -> None:
        self._at_edges.append(seen)

    def own(self, seen: Statistics, samples: int, lost: int) -> Statistics:
        """Headers go by their frames' starts. What led to no header goes by the marks, if there are any."""
        if self._part.starts == EVERYWHERE:
            return seen
        before, after = (*(self._at_edges or [Statistics()]), seen, seen)[:2]
        headers = max(seen.headers - self._outside, 0)
        preambles = headers + max(after.preambles - after.headers - (before.preambles - before.headers), 0)
        bursts = preambles + max(after.bursts - after.preambles - (before.bursts - before.preambles), 0)
        failed = tuple(each for each in seen.failed_headers if each.start in self._part.starts)
        return replace(
            seen,
            failed_headers=failed,
            samples=samples,
            lost=lost,
            bursts=bursts,
            preambles=preambles,
            headers=headers,
        )
