"""From a radio's samples, at its rate and tuning, to bursts."""

import math
from copy import deepcopy
from dataclasses import replace

from streamrx.config.input import MAX_RATE
from streamrx.errors import InputError
from streamrx.resampling import RINGING, Resampler
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend.conditioning.tones import ToneCanceller
from streamrx.stages.frontend.conditioning.tuner import Tuner
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.frontend.synchroniser import FrontEnd
from streamrx.stages.limits import MAX_ANTENNAS
from streamrx.stages.simd.kernel import Complexes

_OUTERMOST_TONE_HZ = 8.75e6
_PIECE = 1 << 16


class Acquisition:
    """A `FrontEnd` for any rate and tuning, with the radio's faults removed.

    Positions count the input's samples. `offset` is the channel's centre above the recording's, in Hz.
    """

    def __init__(
        self, antennas: int, sample_rate: float = SAMPLE_RATE, offset: float = 0.0, swap_iq: bool = False
    ) -> None:
        _check(antennas, sample_rate, offset)
        self.antennas = antennas
        self._ratio = sample_rate / SAMPLE_RATE
        self._front_end = FrontEnd(antennas)
        self._tuner = Tuner(antennas, sample_rate, offset, swap_iq)
        self._resampler = Resampler(antennas, sample_rate) if self._ratio != 1 else None
        self._cancellers = [ToneCanceller(antenna) for antenna in range(antennas)]
        self._position = self._lost = 0
        # Where the input and the front end stood after the last gap, and what the latter has had since.
        self._input_origin = self._output_origin = self._delivered = 0
        self._provisional = 0

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        statistics = self._front_end.statistics
        statistics.lost = self._lost
        statistics.tones = tuple(tone for canceller in self._cancellers for tone in canceller.removed)
        self._tuner.report(statistics)
        return statistics

    def push(self, samples: Complexes) -> list[Burst]:
        """Take the next samples (antennas, n), and return the bursts that they complete."""
        if samples.ndim != 2 or len(samples) != self.antennas:
            raise ValueError(f"samples must have the shape ({self.antennas}, n), not {samples.shape}")
        bursts = []
        for first in range(0, samples.shape[1], _PIECE):
            piece = self._tuner.tune(samples[:, first : first + _PIECE])
            self._position += piece.shape[1]
            bursts += self._deliver(self._resampler.push(piece) if self._resampler else piece)
        return bursts

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        arriving = self._front_end.arriving()
        return arriving and arriving._replace(burst=self._placed([arriving.burst])[0])

    def pause(self) -> list[Burst]:
        """Bring out the frames that the resampler holds back, when a live stream has gone quiet.

        The front end gets a preview of the samples held, which the true ones replace when they come.
        """
        if not self._resampler:
            return []
        preview = _without_tones(self._resampler.preview(), deepcopy(self._cancellers))[
            :, self._provisional :
        ]
        bursts = []
        count = max(0, preview.shape[1] - RINGING)
        while count <= preview.shape[1]:
            self._provisional += count
            self._delivered += count
            bursts += self._front_end.push(preview[:, :count])
            # The last few lack their future, so they are used only to finish a frame.
            preview, count = preview[:, count:], int(min(self._front_end.awaited, RINGING + 1))
        return self._placed(bursts)

    def skip(self, count: int) -> list[Burst]:
        """Note that `count` samples were lost. A frame that runs into the gap is truncated."""
        if count < 0:
            raise ValueError(f"cannot skip {count} samples")
        if not count:
            return []
        bursts = self._drain() + self._placed(self._front_end.skip(1))
        self._lost += count
        self._resume_at(self._position + count, self._output_origin + self._delivered + 1)
        return bursts

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that were still open."""
        bursts = self._drain() + self._placed(self._front_end.finish())
        self._resume_at(self._position, self._output_origin + self._delivered)
        return bursts

    def _deliver(self, samples: Complexes) -> list[Burst]:
        samples = _without_tones(samples, self._cancellers)
        if seen := min(self._provisional, samples.shape[1]):
            self._front_end.revise(samples[:, :seen], self._provisional)
            self._provisional -= seen
        self._delivered += samples.shape[1] - seen
        return self._placed(self._front_end.push(samples[:, seen:]))

    def _drain(self) -> list[Burst]:
        return self._deliver(self._resampler.drain()) if self._resampler else []

    def _resume_at(self, position: int, output_position: int) -> None:
        self._position = self._input_origin = position
        self._output_origin, self._delivered, self._provisional = output_position, 0, 0
        for canceller in self._cancellers:
            canceller.restart()

    def _placed(self, bursts: list[Burst]) -> list[Burst]:
        if self._ratio == 1 and self._input_origin == self._output_origin:
            return bursts

        def place(position: int) -> int:
            return self._input_origin + round((position - self._output_origin) * self._ratio)

        return [replace(burst, start=place(burst.start), end=place(burst.end)) for burst in bursts]


def _without_tones(samples: Complexes, cancellers: list[ToneCanceller]) -> Complexes:
    for row, canceller in zip(samples, cancellers, strict=True):
        canceller.cancel(row)
    return samples


def _check(antennas: int, sample_rate: float, offset: float) -> None:
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(
            f"the input has {antennas} antennas, but 1 to {MAX_ANTENNAS} are supported: "
            "check --channels, or that an array is (antennas, samples)"
        )
    if not math.isfinite(sample_rate) or sample_rate > MAX_RATE:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz is beyond the limit of {MAX_RATE / 1e6:g} MS/s: "
            "give --rate in Hz, such as 40e6"
        )
    if sample_rate < SAMPLE_RATE:
        raise InputError(
            f"a sample rate of {sample_rate:.9g} Hz cannot hold a 20 MHz channel: "
            "record at 20 MS/s or more, and give --rate in Hz, such as 20e6"
        )
    reach = sample_rate / 2 - _OUTERMOST_TONE_HZ
    if not abs(offset) <= reach:
        raise InputError(
            f"an offset of {offset / 1e6:g} MHz puts the channel outside the recording: at this rate, "
            f"--offset (the channel's centre above the recording's) is within +-{reach / 1e6:g}e6 Hz"
        )
