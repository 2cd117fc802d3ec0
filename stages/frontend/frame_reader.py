"""A frame from its valid header to its burst."""

import math
from collections.abc import Generator
from typing import Literal

import numpy as np

from streamrx.stages.burst import Burst
from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend.header.reader import Reading
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.payload.reader import Payload, PayloadReader

_LOWEST_SNR = 0.01


class FrameReader:
    """`task` yields the stream positions that it waits for, and sets `burst` when it ends."""

    def __init__(self, history: History, reading: Reading) -> None:
        self._fields, self._tuning, fit, self.snrs = reading
        self._history = history
        header = self._fields.header
        self._payload = PayloadReader(history, self._tuning, header, fit) if header else None
        self._cut_by = ""
        self._stop = math.inf
        self.burst: Burst | None = None
        self.task = self._run()

    def displaces(self, earlier: "FrameReader") -> bool:
        """Whether this preamble came so clearly that the earlier frame must be over, or is drowned.

        Otherwise both are kept: a robust frame can outlive a weaker one on top of it.
        """
        return max(self.snrs) > min(2, max(earlier.snrs) / 2)

    def cut(self, position: int, why: str) -> None:
        """Finish now, with the samples before `position`, which have all come."""
        if self.burst:
            return
        self._cut_by, self._stop = why, position
        if self._payload:
            self._payload.cut(position)
        for _ in self.task:
            pass

    def _run(self) -> Generator[int, None, None]:
        header = self._fields.header
        if not (self._payload and header):
            self._close(self._fields.samples, None, "unsupported", self._fields.reason)
            return
        payload = yield from self._payload.read()
        symbols, samples = (
            (payload.symbols, payload.samples) if payload else (0, header.format.preamble_samples)
        )
        if symbols == self._payload.symbols:
            self._close(samples, payload)
        else:
            why = self._cut_by if symbols == self._payload.symbols_before_cut else "the signal stopped"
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
        tuning = self._payload.tuning if self._payload else self._tuning
        start = tuning.start + (payload.delay if payload else 0)
        snr = payload.snr if payload else sum(self.snrs) / int(np.count_nonzero(tuning.gain))
        self.burst = Burst(
            start=max(start, self._history.first),
            end=int(min(start + samples, self._stop)),
            signalled=self._fields.signalled,
            snr_db=10 * math.log10(max(snr, _LOWEST_SNR)),
            cfo_hz=tuning.cfo * SAMPLE_RATE / (2 * math.pi),
            header=self._fields.header if payload else None,
            observation=payload.observation if payload else None,
            fault=fault,
            reason=reason,
        )
