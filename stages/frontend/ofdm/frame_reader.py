"""A frame from its valid header to its burst."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from streamrx.stages.arrays import Bits
from streamrx.stages.burst import Arriving, Burst, Observation, Share
from streamrx.stages.frontend.history import History
from streamrx.stages.frontend.level import preamble_dbfs
from streamrx.stages.frontend.ofdm.header import Reading
from streamrx.stages.frontend.ofdm.payload import PayloadReader, is_readable, opening_position, symbols_before
from streamrx.stages.frontend.ofdm.tracker import HELD, SILENT
from streamrx.stages.measure import LOWEST_SNR, Incident, Measurements, decibels
from streamrx.stages.phy.ofdm import L_LTF_ENDS, SAMPLE_RATE
from streamrx.stages.reasons import Cause, Reason, beyond_the_band

_SILENCE = 2
"""So many silent symbols, and another frame's header, show that a frame is over before its time."""
_LOOK_EVERY = 4
_AUDIBLE_SNR, _STILL_THERE_DB = 4.0, -6.0
"""Of an earlier frame; and a later one's noise over its power, which shows that it has not stopped."""


class FrameReader:
    """It reads to the announced length whatever else starts meanwhile, and then sets `burst`."""

    def __init__(self, history: History, reading: Reading) -> None:
        self.reading = reading
        self._ppdu, self._tuning, self._fit, self.snrs, *_ = reading
        self._history, self._hertz_a_radian = history, history.scale * SAMPLE_RATE / (2 * math.pi)
        self.preamble_cfo_hz = self._tuning.cfo * self._hertz_a_radian
        self._power_dbfs = preamble_dbfs(history, self._tuning.start)
        self._senders: list[PayloadReader] = []
        """Once its training is in. Each sender is followed by its own pilots."""
        self.symbols = 0
        """How many data symbols have been read, of every sender."""
        self._rivals: list[int] = []
        """Where other frames began in this one."""
        self._struck_until = 0 if history.unfiltered is history else self._announced_end
        """The end of what was on the air already, if anything was."""
        self.burst: Burst | None = None
        ppdu, reason = self._ppdu, self._ppdu.reason
        if not reason and ppdu.subchannels > history.scale:
            reason = beyond_the_band(Cause.WIDER_THAN_THE_BAND, ppdu.bandwidth_mhz)
        if reason:
            self.burst = self._burst(history.scale * ppdu.narrow_samples, (), reason)
        self._opening = 0 if reason else opening_position(self._tuning, ppdu)

    @property
    def awaited(self) -> int:
        """How far the stream must come for the next step towards the burst."""
        return max([sender.awaited() for sender in self._senders], default=self._opening)

    def arriving(self) -> Arriving | None:
        observations = _by_place([sender.observations for sender in self._senders])
        return Arriving(self._burst(self._ppdu.samples, observations), self.symbols) if observations else None

    def advance(self, position: int) -> None:
        """Read what the samples before `position` allow."""
        if self.burst or position < self._opening:
            return
        total = self._ppdu.symbols
        if not self._senders:
            self._open(total)
        while self._rivals and (symbols := self.symbols) < total:
            # At fixed symbols, so that the frame ends on the same one wherever chunks end.
            due = min(symbols - symbols % _LOOK_EVERY + _LOOK_EVERY, total)
            if not self._read(position, due):
                return
            if self._is_silent_before(due):
                self._close()
                return
        if self._read(position, total):
            self._close()

    def meet(self, other: "FrameReader", start: int, now: int) -> None:
        """Another frame began at `start`, which has become known at the position `now`."""
        self.advance(now)
        # A robust frame outlives a weaker one on top of it, and is not taken to have been cut by it.
        if self.burst or max(other.snrs) <= min(2, max(self.snrs) / 2):
            return
        self._rivals.append(start)
        before = symbols_before(start, self._tuning, self._ppdu)
        if self._is_silent_before(before):
            for sender in self._senders:
                sender.verdicts[before:] = SILENT  # Any pilots since are the other frame's.
            self._close()

    def follow(self, earlier: "FrameReader") -> None:
        """Note whether this frame has begun on top of the one before."""
        if earlier._announced_end > self._tuning.start + L_LTF_ENDS[0] and max(earlier.snrs) > _AUDIBLE_SNR:
            noise_dbfs = self._power_dbfs - decibels(1 + max(*self.snrs, 0.0))
            if noise_dbfs > earlier._power_dbfs + _STILL_THERE_DB:
                self._struck_until = max(self._struck_until, earlier._announced_end)

    def cut(self, position: int, cause: Cause) -> None:
        """Finish now, with the samples before `position`, which have all come."""
        self.advance(position)
        if self.burst:
            return
        if not self._senders and is_readable(position, self._tuning, self._ppdu):
            self._open(symbols_before(position, self._tuning, self._ppdu))
        self._read(position, self._ppdu.symbols, is_last=True)
        self._close(cause, position)

    @property
    def _announced_end(self) -> int:
        return self._tuning.start + self._history.scale * self._ppdu.narrow_samples

    def _open(self, symbols: int) -> None:
        self._senders = [
            PayloadReader(self._history, self._tuning, self._ppdu, places, self._fit, symbols)
            for places in self._ppdu.phy.senders(self._ppdu)
        ]

    def _read(self, position: int, most: int, is_last: bool = False) -> bool:
        """As `PayloadReader.read`. Returns whether all senders have that many."""
        self.symbols = min([sender.read(position, most, is_last) for sender in self._senders], default=0)
        return self.symbols >= most

    def _verdicts(self) -> Bits:
        """On the symbols read. The frame is there as long as any of its senders is."""
        return reduce(np.minimum, [sender.verdicts for sender in self._senders])[: self.symbols]

    def _is_silent_before(self, symbol: int) -> bool:
        symbol = min(symbol, self.symbols)
        return symbol >= _SILENCE and bool((self._verdicts()[symbol - _SILENCE : symbol] == SILENT).all())

    def _close(self, cause: Cause = Cause.SIGNAL_STOPPED, stop: float = math.inf) -> None:
        """`cause` and `stop` are the reason and the place, if the stream itself broke off."""
        ppdu, symbols = self._ppdu, self.symbols
        if symbols and (verdicts := self._verdicts())[-1] != HELD:
            held = int(np.flatnonzero(np.r_[True, verdicts == HELD])[-1])
            # The pilots never came back after these.
            rivals = [at for at in self._rivals if symbols_before(at, self._tuning, ppdu) + 1 >= held]
            before = symbols_before(rivals[0], self._tuning, ppdu) if rivals else symbols
            if (verdicts[held:before] == SILENT).any():
                symbols, cause = held, Cause.SIGNAL_STOPPED
            elif rivals:
                symbols, cause, stop = before, Cause.OVERLAID, rivals[0]
        samples, reason = ppdu.preamble_samples, None
        observations: tuple[Observation, ...] = ()
        if self._senders and (symbols or not ppdu.symbols):
            samples = self._strongest().end_of(symbols) + ppdu.extension * (symbols == ppdu.symbols)
            observations = _by_place([sender.finished() for sender in self._senders])
        if not observations or symbols != ppdu.symbols:
            where = f"after {symbols} of {ppdu.symbols} data symbols" if ppdu.symbols else "in the training"
            reason = Reason(cause, f"{cause.value} {where}")
        burst = self._burst(samples, observations, reason, stop)
        if incidents := self._incidents(burst, symbols):
            burst = replace(burst, measured=burst.measured._replace(incidents=incidents))
        self.burst = burst

    def _incidents(self, burst: Burst, symbols: int) -> tuple[Incident, ...]:
        """Of a frame that was heard for so many `symbols`."""
        cause, end = burst.reason and burst.reason.cause, burst.start + self._ppdu.samples
        incidents = self._strongest().incidents(symbols, cause is not None) if burst.observations else ()
        if (until := min(self._struck_until, burst.end)) > burst.start:
            later = (each for each in incidents if each.end > until)
            incidents = (Incident("interference", burst.start, until), *later)
        if cause is Cause.SIGNAL_STOPPED:
            return *incidents, Incident("stopped", burst.end, end)
        return (
            (*incidents, Incident("interference", burst.end, end)) if cause is Cause.OVERLAID else incidents
        )

    def _burst(
        self,
        samples: int,
        observations: tuple[Observation, ...],
        reason: Reason | None = None,
        stop: float = math.inf,
    ) -> Burst:
        shares: tuple[Share, ...] = ()
        if observations:
            strongest = self._strongest()
            start, cfo = strongest.start, strongest.cfo
            if len(self._senders) > 1:
                shares = tuple(Share((sender.cfo - cfo) * self._hertz_a_radian) for sender in self._senders)
            snr = sum([sender.snr() for sender in self._senders]) / len(self._senders)
        else:
            start, cfo = self._tuning.start, self._tuning.cfo
            snr = sum(self.snrs) / int(np.count_nonzero(self._tuning.gain))
        measured = Measurements(
            10 * math.log10(max(snr, LOWEST_SNR)), cfo * self._hertz_a_radian, self._power_dbfs
        )
        end = int(min(start + samples, stop))
        return Burst(
            max(start, self._history.first), end, self._ppdu, measured, observations, reason, shares=shares
        )

    def _strongest(self) -> PayloadReader:
        return self._senders[0] if len(self._senders) == 1 else max(self._senders, key=PayloadReader.snr)


def _by_place(by_sender: list[dict[int, Observation]]) -> tuple[Observation, ...]:
    merged = {place: seen for each in by_sender for place, seen in each.items()}
    return tuple([merged[place] for place in range(len(merged))])
