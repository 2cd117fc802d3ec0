"""The streaming front end: samples in, bursts out.

All antennas are taken to be one radio's, and one `FrameFinder` reads them. If they turn out to disagree, an
`Aligner` takes over for the rest of the stream. A channel of several subchannels has a `WideFinder` instead.
"""

from dataclasses import replace

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.agreement.judge import Agreement
from streamrx.stages.frontend.branches.aligner import Aligner
from streamrx.stages.frontend.branches.wide import WideFinder
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.finder import FrameFinder
from streamrx.stages.frontend.history import PIECE
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.limits import MAX_ANTENNAS

_DEAF_SNR = 0.1


class FrontEnd:
    """Finds the frames in a stream of any amplitude, in constant memory. Its rate is `scale` x 20 MS/s."""

    def __init__(self, antennas: int, subchannels: int = 1, scale: int = 1) -> None:
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise ValueError(f"the front end takes 1 to {MAX_ANTENNAS} antennas, not {antennas}")
        self.antennas = antennas
        self._screen = Screen(antennas)
        self._lost = 0
        self._reader: FrameFinder | Aligner | WideFinder = (
            FrameFinder(antennas) if subchannels == 1 else WideFinder(antennas, subchannels, scale)
        )

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        snrs = self._reader.best_snrs
        deaf = (n for n, snr in enumerate(snrs) if snr < _DEAF_SNR < max(snrs) / 100)
        statistics = replace(self._reader.counters, lost=self._lost, dead_antennas=tuple(deaf))
        statistics.is_parted = isinstance(self._reader, Aligner)
        self._screen.report(statistics)
        return statistics

    @property
    def agreement(self) -> Agreement | None:
        """What has been learnt of the antennas, while they agree. Another front end may take it over."""
        return self._reader.agreement if isinstance(self._reader, FrameFinder) else None

    @agreement.setter
    def agreement(self, earlier: Agreement) -> None:
        assert isinstance(self._reader, FrameFinder)
        self._reader.agreement = earlier

    @property
    def awaited(self) -> float:
        """How many more samples a frame's data field is waiting for; infinity if none is."""
        assert not isinstance(self._reader, WideFinder)
        return self._reader.awaited

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        return self._reader.arriving()

    def push(self, samples: Complexes) -> list[Burst]:
        """Take the next samples (antennas, n), and return the bursts that they complete."""
        if samples.ndim != 2 or len(samples) != self.antennas:
            raise ValueError(f"samples must have the shape ({self.antennas}, n), not {samples.shape}")
        bursts = []
        for first in range(0, samples.shape[1], PIECE):
            piece = samples[:, first : first + PIECE]
            if isinstance(self._reader, FrameFinder):
                bursts += self._reader.push(piece, self._screen) + self._part_on_discord()
            else:
                finite = np.empty(piece.shape, np.complex64)
                self._screen.copy(piece, finite, 0)
                bursts += self._reader.push(finite)
        return bursts

    def revise(self, samples: Complexes, age: int) -> None:
        """Replace finite samples, the first of them pushed `age` samples ago, by better ones.

        Bursts that are still to come see the new values. This and `awaited` are for one subchannel only.
        """
        assert not isinstance(self._reader, WideFinder)
        self._reader.revise(samples, age)

    def skip(self, count: int) -> list[Burst]:
        """Note that `count` samples were lost. A frame that runs into the gap is truncated."""
        if count < 0:
            raise ValueError(f"cannot skip {count} samples")
        self._lost += count
        return self._break_off("samples were lost", count) if count else []

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that were still open."""
        return self._break_off("the input ended", 0)

    def _break_off(self, why: str, gap: int) -> list[Burst]:
        bursts = []
        if isinstance(self._reader, FrameFinder):
            bursts += self._reader.break_off(why) + self._part_on_discord()
        bursts += self._reader.break_off(why)
        self._reader.restart(self._reader.end + gap)
        return bursts

    def _part_on_discord(self) -> list[Burst]:
        finder = self._reader
        if not (isinstance(finder, FrameFinder) and finder.discord):
            return []
        self._reader = Aligner(finder)
        return self._reader.push(finder.samples_between(finder.parted_at, finder.end).copy())
