"""How a live run is doing, while it runs: a line on a terminal, and elsewhere a note when losses begin."""

import math
import sys
import time
from collections import deque
from typing import NamedTuple

from streamrx.cli.console import show_status, tell
from streamrx.stages.frontend.statistics import Shed

_EVERY_SECONDS, _AVERAGED = 0.5, 4
_CALM_SECONDS = 10.0
"""After so long without a loss, the next is news again."""


class Tally(NamedTuple):
    """Since the run began."""

    samples: int
    frames: int
    lost_samples: int
    dropped_frames: int
    shed: Shed
    backlog_seconds: float
    """The air that waits to be read now."""


class Status:
    def __init__(self) -> None:
        self._is_shown = sys.stderr is not None and sys.stderr.isatty()
        self._recent: deque[tuple[float, Tally]] = deque(maxlen=_AVERAGED + 1)
        self._last_loss = dict.fromkeys(("samples", "frames", "bursts"), -math.inf)

    @property
    def is_due(self) -> bool:
        return not self._recent or time.monotonic() - self._recent[-1][0] >= _EVERY_SECONDS

    def update(self, tally: Tally) -> None:
        now = time.monotonic()
        before = self._recent[-1][1] if self._recent else Tally(0, 0, 0, 0, Shed(), 0.0)
        self._recent.append((now, tally))
        if self._is_shown:
            show_status(self._line())
            return
        if tally.lost_samples > before.lost_samples and self._is_news("samples", now):
            tell(f"Losing samples: {tally.lost_samples:,} so far, and the frames in them.")
        if tally.dropped_frames > before.dropped_frames and self._is_news("frames", now):
            tell(f"Dropping frames to keep up with the input: {tally.dropped_frames:,} so far.")
        if tally.shed.bursts > before.shed.bursts and self._is_news("bursts", now):
            tell(f"Leaving bursts unexamined, to keep up with the input: {tally.shed.bursts:,} so far.")

    def close(self) -> None:
        show_status("")

    def _is_news(self, loss: str, now: float) -> bool:
        last, self._last_loss[loss] = self._last_loss[loss], now
        return now - last >= _CALM_SECONDS

    def _line(self) -> str:
        (then, earlier), (now, tally) = self._recent[0], self._recent[-1]
        seconds = max(now - then, _EVERY_SECONDS)
        lost = tally.lost_samples / max(tally.samples + tally.lost_samples, 1)
        parts = {
            f"{(tally.samples - earlier.samples) / seconds / 1e6:.1f} MS/s": True,
            f"{(tally.frames - earlier.frames) / seconds:,.0f} frames/s": True,
            f"backlog {tally.backlog_seconds * 1e3:,.0f} ms": True,
            f"{tally.lost_samples:,} samples lost" + f" ({lost:.1%})" * bool(lost): True,
            f"{tally.dropped_frames:,} frames dropped": tally.dropped_frames,
            f"{tally.shed.bursts:,} bursts unexamined": tally.shed.bursts,
            f"{tally.shed.retries:,} retries shed": tally.shed.retries,
        }
        return ", ".join(part for part, applies in parts.items() if applies)
