"""The streaming front end: samples in, bursts out.

All antennas are taken to be one radio's, and one `FrameFinder` reads them. If they turn out to disagree, an
`Aligner` takes over for the rest of the stream. A channel of several subchannels has a `WideFinder` instead.
"""

import math
from dataclasses import replace
from typing import Protocol

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.branches.agreement import Agreement, monitor_for
from streamrx.stages.frontend.branches.aligner import Aligner
from streamrx.stages.frontend.branches.wide import Listener, WideFinder
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.finder import FrameFinder, Jump
from streamrx.stages.frontend.history import PIECE
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.frontend.users import parted
from streamrx.stages.limits import MAX_ANTENNAS
from streamrx.stages.measure import FailedHeader
from streamrx.stages.reasons import Cause

_DEAF_SNR = 0.1


class Finder(Protocol):
    """Turns a stream into bursts, in the order in which they began. Where chunks end changes nothing."""

    @property
    def end(self) -> int:
        """How far the stream has come."""

    @property
    def best_snrs(self) -> list[float]:
        """For each antenna, of all the preambles so far; linear."""

    @property
    def counters(self) -> Statistics:
        """What the search has met. The fields that describe the raw input are not filled in."""

    @property
    def awaited(self) -> float:
        """How many more samples a frame's data field is waiting for; infinity if none is."""

    @property
    def settled(self) -> float:
        """No burst that is still to come starts before this."""

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""

    def failed_headers(self) -> list[FailedHeader]:
        """Those since the last call."""

    def push(self, samples: Complexes, screen: Screen) -> list[Burst]:
        """Take the next samples (antennas, up to a `PIECE`) through `screen`. Returns what they end."""

    def revise(self, samples: Complexes, age: int) -> None:
        """Replace samples, the first of them pushed `age` samples ago."""

    def break_off(self, why: Cause) -> list[Burst]:
        """End the frames that are open. Nothing can be pushed until `restart`."""

    def restart(self, position: int) -> None:
        """Go on from there, with samples that do not join on to the earlier ones."""


class FrontEnd:
    """Finds the OFDM frames in a stream of any amplitude, in constant memory.

    Its rate is `scale` x 20 MS/s. If it has several subchannels, `listener` gets their samples too.
    """

    def __init__(
        self, antennas: int, subchannels: int = 1, scale: int = 1, listener: Listener = lambda _: None
    ) -> None:
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise ValueError(f"the front end takes 1 to {MAX_ANTENNAS} antennas, not {antennas}")
        self.antennas = antennas
        self._screen = Screen(antennas)
        self._lost = 0
        self._one_radio = FrameFinder(antennas, monitor_for(antennas)) if subchannels == 1 else None
        """The finder, for as long as it reads all antennas together."""
        self._finder: Finder = self._one_radio or WideFinder(antennas, subchannels, scale, listener)

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        snrs = self._finder.best_snrs
        deaf = (n for n, snr in enumerate(snrs) if snr < _DEAF_SNR < max(snrs) / 100)
        statistics = replace(self._finder.counters, lost=self._lost, dead_antennas=tuple(deaf))
        self._screen.report(statistics)
        return statistics

    @property
    def agreement(self) -> Agreement | None:
        """What has been learnt of the antennas, while they agree. Another front end may take it over."""
        monitor = self._one_radio and self._one_radio.monitor
        return monitor if isinstance(monitor, Agreement) else None

    @agreement.setter
    def agreement(self, earlier: Agreement) -> None:
        assert self._one_radio
        self._one_radio.monitor = earlier

    @property
    def end(self) -> int:
        """How far the stream has come."""
        return self._finder.end

    @property
    def oldest(self) -> float:
        """Where the samples begin that it has had and not yet read: there are none."""
        return math.inf

    @property
    def is_parted(self) -> bool:
        return isinstance(self._finder, Aligner)

    @property
    def awaited(self) -> float:
        """How many more samples a frame's data field is waiting for; infinity if none is."""
        return self._finder.awaited

    @property
    def settled(self) -> float:
        """No burst that is still to come starts before this."""
        return self._finder.settled

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        return self._finder.arriving()

    def failed_headers(self) -> list[FailedHeader]:
        """Those since the last call."""
        return self._finder.failed_headers()

    def push(self, samples: Complexes) -> list[Burst]:
        """Take the next samples (antennas, n), and return the bursts that they complete."""
        check_shape(samples, self.antennas)
        bursts = []
        for first in range(0, samples.shape[1], PIECE):
            bursts += self._finder.push(samples[:, first : first + PIECE], self._screen)
            bursts += self._part_on_mismatch()
        return list(map(parted, bursts))

    def revise(self, samples: Complexes, age: int) -> None:
        """Replace finite samples, the first of them pushed `age` samples ago, by better ones.

        Bursts that are still to come see the new values. This and `awaited` are for one subchannel only.
        """
        self._finder.revise(samples, age)

    def jump(self, jump: Jump, is_counted: bool) -> None:
        """As `FrameFinder.jump`. This and `is_past` are for one subchannel, until it `is_parted`."""
        assert self._one_radio
        self._one_radio.jump(jump, is_counted)

    def is_past(self, position: int) -> bool:
        assert self._one_radio
        return self._one_radio.is_past(position)

    def skip(self, count: int) -> list[Burst]:
        """Note that `count` samples were lost. A frame that runs into the gap is truncated."""
        if count < 0:
            raise ValueError(f"cannot skip {count} samples")
        self._lost += count
        return self._begin_anew(Cause.SAMPLES_LOST, count) if count else []

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that were still open."""
        return self._begin_anew(Cause.INPUT_ENDED, 0)

    def break_off(self, why: Cause) -> list[Burst]:
        """End the frames that are open. Nothing can be pushed until a `jump`, a `skip` or `finish`."""
        finder = self._finder
        bursts = finder.break_off(why) + self._part_on_mismatch()
        if self._finder is not finder:  # The very last samples showed the mismatch.
            bursts += self._finder.break_off(why)
        return list(map(parted, bursts))

    def _begin_anew(self, why: Cause, gap: int) -> list[Burst]:
        bursts = self.break_off(why)
        self._finder.restart(self._finder.end + gap)
        return bursts

    def _part_on_mismatch(self) -> list[Burst]:
        former = self._one_radio
        if not (former and former.mismatch):
            return []
        aligner = Aligner(former)
        self._one_radio, self._finder = None, aligner
        return aligner.push(former.samples_between(former.parted_at, former.end).copy())


def check_shape(samples: Complexes, antennas: int) -> None:
    if samples.ndim != 2 or len(samples) != antennas:
        raise ValueError(f"samples must have the shape ({antennas}, n), not {samples.shape}")
