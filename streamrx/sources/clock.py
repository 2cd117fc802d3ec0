"""Samples that a radio's own clock has stamped. Where that clock leaps ahead, samples were lost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from threading import Event

from streamrx.errors import InputError
from streamrx.sources.base import Chunk, Source, Stamp
from streamrx.sources.facts import unix_time_ns
from streamrx.sources.options import SourceOptions
from streamrx.sources.wrapper import Wrapper

_LONGEST_GAP_SECONDS = 3600
"""A clock that leaps further, or back, has been set."""
_SAME_RATE = 1e-5


class SampleClock:
    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None

    def missing_before(self, position: int, time_ns: int, rate: float) -> int:
        """How many samples are unaccounted for, if the one that we count as `position` has this time."""
        missing = 0
        if self._last and 0 < (elapsed_ns := time_ns - self._last[1]) <= _LONGEST_GAP_SECONDS * 10**9:
            missing = round(elapsed_ns * rate / 1e9) - (position - self._last[0])
            missing = missing if missing > 1 else 0  # Times are rounded.
        return missing

    def set(self, position: int, time_ns: int) -> None:
        self._last = position, time_ns


class Clocked(Wrapper):
    """Counts the losses that stamps show, takes the rate from them, and drops those that say nothing new."""

    def __init__(self, inner: Source, name: str, options: SourceOptions) -> None:
        super().__init__(inner)
        self._name, self._options = name, options
        self.span, self._needed_from = None, 0

    def seek(self, position: int) -> None:
        self._needed_from = position
        super().seek(position)

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        clock, position, told, leaps = SampleClock(), 0, Stamp(), 0
        for chunk in super().chunks(stop):
            lost, news = chunk.lost, None
            if stamp := chunk.stamp:
                self._take_rate(stamp.sample_rate, position)
                if stamp.time_ns is not None:
                    rate = self._options.rate or stamp.sample_rate or self.sample_rate
                    lost += clock.missing_before(position + lost, stamp.time_ns, rate)
                    clock.set(position + lost, stamp.time_ns)
                now = Stamp(unix_time_ns(stamp.time_ns), stamp.centre_hz)
                if now.centre_hz != told.centre_hz or (now.time_ns and (lost or not told.time_ns)):
                    news, told = now, Stamp(now.time_ns or told.time_ns, now.centre_hz)
            if lost > chunk.lost:  # The inner source's positions lack these gaps.
                leaps += lost - chunk.lost
                self.inner.seek(max(self._needed_from - leaps, 0))
            position += lost + chunk.samples.shape[1]
            yield replace(chunk, lost=lost, stamp=news)

    def _take_rate(self, stated: float | None, position: int) -> None:
        options = self._options
        if stated is None or math.isclose(stated, self.sample_rate, rel_tol=_SAME_RATE * bool(position)):
            self.inner.states_rate |= stated is not None
        elif options.rate or not position or options.is_placeholder(stated):
            options.settle_rate_if_stated(self.inner, self._name, stated)
        else:
            raise InputError(
                f"After {position:,} samples, {self._name} states a rate of {stated:.9g} Hz, but this run "
                f"has {self.sample_rate:.9g}. For what follows, give --rate {stated:.9g}."
            )
        self._follow_inner()
