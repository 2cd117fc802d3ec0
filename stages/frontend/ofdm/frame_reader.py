"""A frame from its valid header to its burst."""

import math
from typing import Literal

import numpy as np

from streamrx.stages.burst import Arriving, Burst, Observation
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.ofdm.header import Reading
from streamrx.stages.frontend.ofdm.payload import PayloadReader, is_readable, opening_position, symbols_before
from streamrx.stages.frontend.ofdm.tracker import HELD, SILENT
from streamrx.stages.phy.ofdm import SAMPLE_RATE

_LOWEST_SNR = 0.01
_SILENCE = 2
"""So many silent symbols, and another frame's header, show that a frame is over before its time."""
_LOOK_EVERY = 4
_RIVAL = "another frame began"


class FrameReader:
    """It reads to the announced length whatever else starts meanwhile, and then sets `burst`."""

    def __init__(self, history: History, reading: Reading) -> None:
        self.reading = reading
        self._fields, self._tuning, self._fit, self.snrs, *_ = reading
        self._hertz_a_radian = history.scale * SAMPLE_RATE / (2 * math.pi)
        self._history, self._header = history, self._fields.header
        self.preamble_cfo_hz = self._tuning.cfo * self._hertz_a_radian
        self._payload: PayloadReader | None = None
        self._rivals: list[int] = []
        """Where other frames began in this one."""
        self.burst: Burst | None = None
        if self._header is None:
            self.burst = self._burst(
                history.scale * self._fields.samples, None, "unsupported", self._fields.reason
            )

    @property
    def awaited(self) -> int:
        """How far the stream must come for the next step towards the burst."""
        assert self._header
        return self._payload.awaited() if self._payload else opening_position(self._tuning, self._header)

    @property
    def symbols(self) -> int:
        """How many data symbols have been read."""
        return self._payload.symbols if self._payload else 0

    def arriving(self) -> Arriving | None:
        if not (self._header and self._payload):
            return None
        return Arriving(self._burst(self._header.samples, self._payload.observation), self._payload.symbols)

    def advance(self, position: int) -> None:
        """Read what the samples before `position` allow."""
        header = self._header
        if self.burst or not header or (not self._payload and position < self.awaited):
            return
        self._payload = payload = self._payload or self._open(header.symbols)
        while self._rivals and payload.symbols < header.symbols:
            # At fixed symbols, so that the frame ends on the same one wherever chunks end.
            due = min(payload.symbols - payload.symbols % _LOOK_EVERY + _LOOK_EVERY, header.symbols)
            payload.read(position, due)
            if payload.symbols < due:
                return
            if self._is_silent_before(due):
                self._close()
                return
        payload.read(position, header.symbols)
        if payload.symbols == header.symbols:
            self._close()

    def meet(self, other: "FrameReader", start: int, now: int) -> None:
        """Another frame began at `start`, which has become known at the position `now`."""
        self.advance(now)
        # A robust frame outlives a weaker one on top of it, and is not taken to have been cut by it.
        if self.burst or not self._header or max(other.snrs) <= min(2, max(self.snrs) / 2):
            return
        self._rivals.append(start)
        before = symbols_before(start, self._tuning, self._header)
        if self._payload and self._is_silent_before(before):
            self._payload.verdicts[before:] = SILENT  # Any pilots since are the other frame's.
            self._close()

    def cut(self, position: int, why: str) -> None:
        """Finish now, with the samples before `position`, which have all come."""
        self.advance(position)
        if self.burst or not self._header:
            return
        if not self._payload and is_readable(position, self._tuning, self._header):
            self._payload = self._open(symbols_before(position, self._tuning, self._header))
        if self._payload:
            self._payload.read(position, self._header.symbols, is_last=True)
        self._close(why, position)

    def _open(self, symbols: int) -> PayloadReader:
        assert self._header
        return PayloadReader(self._history, self._tuning, self._header, self._fit, symbols)

    def _is_silent_before(self, symbol: int) -> bool:
        if not self._payload:
            return False
        symbol = min(symbol, self._payload.symbols)
        return symbol >= _SILENCE and bool(
            (self._payload.verdicts[symbol - _SILENCE : symbol] == SILENT).all()
        )

    def _close(self, why: str = "", stop: float = math.inf) -> None:
        """`why` and `stop` are the reason and the place, if the stream itself broke off."""
        header, payload = self._header, self._payload
        assert header
        symbols = payload.symbols if payload else 0
        if payload and symbols and payload.verdicts[symbols - 1] != HELD:
            verdicts = payload.verdicts[:symbols]
            held = int(np.flatnonzero(np.r_[True, verdicts == HELD])[-1])
            # The pilots never came back after these.
            rivals = [at for at in self._rivals if symbols_before(at, self._tuning, header) + 1 >= held]
            before = symbols_before(rivals[0], self._tuning, header) if rivals else symbols
            if (verdicts[held:before] == SILENT).any():
                symbols, why = held, "the signal stopped"
            elif rivals:
                symbols, why, stop = before, _RIVAL, rivals[0]
        if payload and (symbols or not header.symbols):
            samples, observation = payload.end_of(symbols), payload.finished()
        else:
            samples, observation = header.format.preamble_samples, None
        if observation and symbols == header.symbols:
            self.burst = self._burst(samples, observation, stop=stop)
        else:
            reason = f"{why} after {symbols} of {header.symbols} data symbols"
            reason = reason if header.symbols else f"{why} in the training"
            self.burst = self._burst(samples, observation, "truncated", reason, stop)

    def _burst(
        self,
        samples: int,
        observation: Observation | None,
        fault: Literal["truncated", "unsupported"] | None = None,
        reason: str | None = None,
        stop: float = math.inf,
    ) -> Burst:
        if self._payload and observation:
            start, snr, cfo = self._payload.start, self._payload.snr(), self._payload.cfo
        else:
            start, cfo = self._tuning.start, self._tuning.cfo
            snr = sum(self.snrs) / int(np.count_nonzero(self._tuning.gain))
        return Burst(
            start=max(start, self._history.first),
            end=int(min(start + samples, stop)),
            signalled=self._fields.signalled,
            snr_db=10 * math.log10(max(snr, _LOWEST_SNR)),
            cfo_hz=cfo * self._hertz_a_radian,
            header=self._header if observation else None,
            observation=observation,
            fault=fault,
            reason=reason,
        )
