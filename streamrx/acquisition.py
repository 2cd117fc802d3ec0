"""From a radio's samples, at its rate and tuning, to bursts."""

import math
from copy import deepcopy
from dataclasses import replace

from streamrx.config.input import MAX_RATE, RATE_TOLERANCE, default_bandwidth
from streamrx.errors import InputError
from streamrx.resampling import RINGING, Resampler
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.dot11.widths import subchannels
from streamrx.stages.formats.legacy import true_rate
from streamrx.stages.formats.registry import at_bandwidth
from streamrx.stages.frontend.conditioning.tones import ToneCanceller
from streamrx.stages.frontend.conditioning.tuner import Tuner
from streamrx.stages.frontend.preamble.dsss import CHIP_RATE
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.frontend.synchroniser import FrontEnd
from streamrx.stages.limits import BANDWIDTHS, MAX_ANTENNAS
from streamrx.stages.simd.kernel import Complexes

_EDGE_HZ = 1.25e6
"""From a channel's outermost tone to its edge, unless its clock is slower."""
_PIECE = 1 << 16
_CLOCK_ERROR = 10e-6
"""A rate so near the channel's own needs no resampling: the tracker takes it for an offset of the clock."""


class Acquisition:
    """A `FrontEnd` for any rate, tuning and bandwidth, with the radio's faults removed.

    Positions count the input's samples. `offset` is the channel's centre above the recording's, in Hz.
    A channel of 5 or 10 MHz is read as if the recording were played faster.
    """

    def __init__(
        self,
        antennas: int,
        sample_rate: float = SAMPLE_RATE,
        offset: float = 0.0,
        swap_iq: bool = False,
        bandwidth_mhz: int | None = None,
    ) -> None:
        self.antennas, self.bandwidth_mhz = antennas, bandwidth_mhz or default_bandwidth(sample_rate)
        _check_antennas(antennas)
        check_band(sample_rate, offset, self.bandwidth_mhz)
        self._offset, self._slowness = offset, max(20 // self.bandwidth_mhz, 1)
        rate, count = sample_rate * self._slowness, subchannels(self.bandwidth_mhz)
        if math.isclose(rate, count * SAMPLE_RATE, rel_tol=_CLOCK_ERROR):
            rate = count * SAMPLE_RATE
        # A wide channel's tones come too near its edges for the resampler's filter.
        scale = count if count == 1 or rate == count * SAMPLE_RATE else 2 * count
        self._is_wide, self._ratio = count > 1, rate / (scale * SAMPLE_RATE)
        self._front_end = FrontEnd(antennas, count, scale)
        self._tuner = Tuner(antennas, rate, offset * self._slowness, swap_iq, has_off_centre=self._is_wide)
        self._resampler = Resampler(antennas, rate, scale * SAMPLE_RATE) if self._ratio != 1 else None
        self._cancellers = [] if self._is_wide else [ToneCanceller(antenna) for antenna in range(antennas)]
        self._position = self._lost = 0
        # Where the input and the front end stood after the last gap, and what the latter has had since.
        self._input_origin = self._output_origin = self._delivered = 0
        self._provisional = 0

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        statistics = self._front_end.statistics
        statistics.lost = self._lost
        tones = (*statistics.tones, *(tone for canceller in self._cancellers for tone in canceller.removed))
        statistics.tones = tuple(replace(tone, hertz=tone.hertz / self._slowness) for tone in tones)
        statistics.odd_antennas = tuple(
            replace(odd, hertz=odd.hertz and odd.hertz / self._slowness) for odd in statistics.odd_antennas
        )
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
        if not self._resampler or self._is_wide:
            return []
        preview = _without_tones(self._resampler.preview(), deepcopy(self._cancellers))
        preview, bursts = preview[:, self._provisional :], []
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
        if self._slowness > 1:
            bursts = [_slowed(burst, self.bandwidth_mhz) for burst in bursts]
        if self._ratio == 1 and self._input_origin == self._output_origin and not self._offset:
            return bursts

        def place(position: int) -> int:
            return self._input_origin + round((position - self._output_origin) * self._ratio)

        return [
            replace(
                burst,
                start=place(burst.start),
                end=place(burst.end),
                offset_hz=burst.offset_hz + self._offset,
            )
            for burst in bursts
        ]


def _slowed(burst: Burst, bandwidth_mhz: int) -> Burst:
    """With its true rate and carrier offset, from those that it would have in a channel of 20 MHz."""
    signalled, header = burst.signalled, burst.header
    rate = signalled.rate_mbps and true_rate(signalled.rate_mbps, bandwidth_mhz)
    return replace(
        burst,
        signalled=replace(
            signalled, rate_mbps=rate, bandwidth_mhz=signalled.bandwidth_mhz * bandwidth_mhz // 20
        ),
        header=header and replace(header, format=at_bandwidth(header.format, bandwidth_mhz)),
        cfo_hz=burst.cfo_hz * bandwidth_mhz / 20,
    )


def _without_tones(samples: Complexes, cancellers: list[ToneCanceller]) -> Complexes:
    for antenna, canceller in enumerate(cancellers):
        canceller.cancel(samples[antenna])
    return samples


def _check_antennas(antennas: int) -> None:
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(
            f"the input has {antennas} antennas, but 1 to {MAX_ANTENNAS} are supported: "
            "check --channels, or that an array is (antennas, samples)"
        )


def check_band(sample_rate: float, offset: float, bandwidth_mhz: int) -> None:
    """Raises `InputError` unless a recording at that rate holds the channel."""
    if sample_rate == CHIP_RATE and bandwidth_mhz >= 20:
        raise InputError(
            "11 MS/s is the chip rate of 802.11b, which is not OFDM and is not decoded. "
            "For OFDM, record at 20 MS/s or more, or give --bandwidth 10 for a narrow channel."
        )
    if not math.isfinite(sample_rate) or sample_rate > MAX_RATE:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz is beyond the limit of {MAX_RATE / 1e6:g} MS/s: "
            "give --rate in Hz, such as 40e6"
        )
    fitting = [each for each in BANDWIDTHS if 1e6 * each * (1 - RATE_TOLERANCE) <= sample_rate]
    if bandwidth_mhz not in fitting:
        raise InputError(
            f"a sample rate of {sample_rate:.9g} Hz cannot hold a {bandwidth_mhz} MHz channel: "
            f"record at {bandwidth_mhz} MS/s or more, and give --rate in Hz, such as {bandwidth_mhz}e6"
            + (f"; or give --bandwidth {fitting[-1]} for a narrower one" if fitting else "")
        )
    reach = (sample_rate - 1e6 * bandwidth_mhz) / 2 + _EDGE_HZ * min(bandwidth_mhz / 20, 1)
    if not abs(offset) <= reach:
        raise InputError(
            f"an offset of {offset / 1e6:g} MHz puts the channel outside the recording: at this rate, "
            f"--offset (the channel's centre above the recording's) is within +-{reach / 1e6:g}e6 Hz"
        )
