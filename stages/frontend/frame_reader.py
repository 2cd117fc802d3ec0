"""A frame from its valid header to its burst."""

import math
from collections.abc import Generator
from typing import Literal

import numpy as np

from streamrx.stages.burst import Burst
from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend.header.reader import Reading
from streamrx.stages.frontend.fourier import Tuning
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.payload.reader import Payload, PayloadReader

_LOWEST_SNR = 0.01


class Reception:
    """`task` yields the stream positions that it waits for, and sets `burst` when it ends."""

    def __init__(self, history: History, tuning: Tuning, reading: Reading) -> None:
        self._announcement, fit, self.snrs = reading
        self._history, self._tuning = history, tuning
        tuning.carrier += fit.carrier
        header = self._announcement.header
        self._reader = PayloadReader(history, tuning, header, fit) if header else None
        self._cut_by = ""
        self._stop = math.inf
        self.burst: Burst | None = None
        self.task = self._run()

    def displaces(self, earlier: "Reception") -> bool:
        """Whether this preamble came so clearly that the earlier frame must be over, or is drowned.

        Otherwise both are kept: a robust frame can outlive a weaker one on top of it.
        """
        return max(self.snrs) > min(2, max(earlier.snrs) / 2)

    def cut(self, position: int, why: str) -> None:
        """Finish now, with the samples before `position`, which have all come."""
        if self.burst:
            return
        self._cut_by, self._stop = why, position
        if self._reader:
            self._reader.cut(position)
        for _ in self.task:
            pass

    def _run(self) -> Generator[int, None, None]:
        header = self._announcement.header
        if not (self._reader and header):
            self._close(self._announcement.samples, None, "unsupported", self._announcement.reason)
            return
        payload = yield from self._reader.read()
        symbols, samples = (
            (payload.symbols, payload.samples) if payload else (0, header.mode.preamble_samples)
        )
        if symbols == self._reader.symbols:
            self._close(samples, payload)
        else:
            why = self._cut_by if symbols == self._reader.symbols_before_cut else "the signal stopped"
            self._close(
                samples, payload, "truncated", f"{why} after {symbols} of {header.symbols} data symbols"
            )

    def _close(
        self,
        samples: int,
        payload: Payload | None,
        fault: Literal["truncated", "unsupported"] | None = None,
        reason: str | None = None,
    ) -> None:
        start = self._tuning.start + (payload.delay if payload else 0)
        snr = payload.snr if payload else sum(self.snrs) / int(np.count_nonzero(self._tuning.gain))
        self.burst = Burst(
            start=max(start, self._history.first),
            end=int(min(start + samples, self._stop)),
            signalled=self._announcement.signalled,
            snr_db=10 * math.log10(max(snr, _LOWEST_SNR)),
            cfo_hz=self._tuning.carrier * SAMPLE_RATE / (2 * math.pi),
            header=self._announcement.header if payload else None,
            observation=payload.observation if payload else None,
            fault=fault,
            reason=reason,
        )
