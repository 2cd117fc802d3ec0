"""Narrower channels out of a wide stream: mixed to their centres, filtered, and sampled at their widths.

Output sample m lies at the input's sample m D, so the filter has no delay, and it depends on nothing but
the samples around it. Every centre is a multiple of 10 MHz, so the mixing repeats every 16 samples, but for
its sign. The filter's products are therefore summed 16 apart, once for all centres, and mixed afterwards.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.history import History

REACH = 18
"""Samples of one subchannel, on either side. The band's edge then takes 2.5 MHz to fall by 70 dB."""
_KAISER_BETA = 7.0
_PERIOD = 2 * simd.WIDTH


class Span(NamedTuple):
    """Subchannels side by side, counted from the lowest."""

    first: int
    width: int

    @classmethod
    def around(cls, places: Collection[int], subchannels: int) -> Self:
        """The narrowest channel, among so many subchannels, that has all these."""
        return cls.likeliest(min(places), places, 1 << (max(places) - min(places)).bit_length(), subchannels)

    @classmethod
    def likeliest(cls, sure: int, places: Collection[int], width: int, subchannels: int) -> Self:
        """The channel of this width that has the subchannel `sure`, and most of `places`.

        In doubt, channels lie as the standard's do in a wider one: at a multiple of their own width.
        """
        firsts = range(max(sure - width + 1, 0), min(sure, subchannels - width) + 1)
        spans = (cls(first, width) for first in firsts)
        return max(spans, key=lambda span: (sum(place in span for place in places), span.first % width == 0))

    def __contains__(self, subchannel: object) -> bool:
        return subchannel in range(self.first, self.first + self.width)

    def centre_in(self, subchannels: int) -> int:
        """In steps of 10 MHz above the centre of so many."""
        return 2 * self.first + self.width - subchannels


class Channeliser:
    """For `spans` of one width, among the `subchannels` in the middle of `source`."""

    def __init__(self, source: History, subchannels: int, spans: Sequence[Span]) -> None:
        self._source, self._step = source, source.scale // spans[0].width
        self._reach = reach = REACH * source.scale if self._step > 1 else 0
        times = np.arange(-reach, reach + 1)
        taps = np.sinc(times / self._step) * np.kaiser(len(times), _KAISER_BETA)
        blocks = np.pad(taps / taps.sum(), (0, -len(taps) % simd.WIDTH)).reshape(-1, simd.WIDTH)
        turns = np.array([span.centre_in(subchannels) for span in spans]) / (2 * source.scale)
        signs = np.cos(2 * np.pi * turns[0] * simd.WIDTH * np.arange(len(blocks)))
        self._taps = (blocks * signs[:, None]).astype(np.float32).ravel()
        self._mixers = np.exp(-2j * np.pi * np.outer(turns, np.arange(_PERIOD + simd.WIDTH))).astype(
            np.complex64
        )

    def available(self, is_last: bool) -> int:
        """How far the output can be had. If the source has ended, zeros must follow it."""
        ahead = 0 if is_last else len(self._taps) - self._reach
        return -(-(self._source.end - ahead) // self._step)

    def between(self, first: int, stop: int) -> Complexes:
        """The output (spans, antennas, samples)."""
        source, start = self._source, first * self._step - self._reach
        narrow = np.empty((len(self._mixers), len(source.samples), stop - first), np.complex64)
        _filter(source.samples, start - source.origin, start, self._step, self._taps, self._mixers, narrow)
        return narrow


@simd.kernel
def _filter(
    samples: simd.Complexes2,
    column: int,
    position: int,
    step: int,
    taps: simd.Floats1,
    mixers: simd.Complexes2,
    narrow: simd.OutComplexes3,
) -> None:
    for antenna in range(len(samples)):
        for m in range(narrow.shape[2]):
            folded = simd.filled(0j)
            for tap in range(0, len(taps), simd.WIDTH):
                folded += (
                    simd.columns(samples, column + m * step + tap)[antenna] * simd.columns(taps, tap)[()]
                )
            phases = simd.columns(mixers, position + m * step & _PERIOD - 1)
            for span in range(len(mixers)):
                mixed = folded * phases[span]
                narrow[span, antenna, m] = complex(simd.sum_of(mixed.real), simd.sum_of(mixed.imag))
