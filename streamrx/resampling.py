"""From a recording's rate to the front end's."""

from typing import Any

import numpy as np

from streamrx.stages.simd.kernel import Complexes

RINGING = 48
"""Output samples over which the resampler's filter looks ahead."""
_SETTLING = 512
"""Output samples that a resampler needs to forget how it began."""


class Resampler:
    """soxr's stream, whose filter also selects the channel, with a look at what it holds."""

    def __init__(self, antennas: int, sample_rate: float, target: float) -> None:
        self._antennas, self._rates = antennas, (sample_rate, target)
        self._ratio = sample_rate / target
        self._restart()

    def push(self, samples: Complexes, last: bool = False) -> Complexes:
        self._recent.append(samples)
        resampled = _resampled(self._streams, samples, last)
        self._emitted += resampled.shape[1]
        needed = (self._emitted - 2 * _SETTLING) * self._ratio
        while len(self._recent) > 1 and self._recent_start + self._recent[0].shape[1] <= needed:
            self._recent_start += self._recent.pop(0).shape[1]
        return resampled

    def drain(self) -> Complexes:
        """The rest of the output. What is pushed next begins a new stream."""
        rest = self.push(np.empty((self._antennas, 0), np.complex64), last=True)
        self._restart()
        return rest

    def preview(self) -> Complexes:
        """Nearly what `drain` would give, from a second resampler that is run over the latest input."""
        if not self._recent:
            return np.empty((self._antennas, 0), np.complex64)
        # It must begin where an output sample falls on an input sample, or as near as can be.
        outputs = np.arange(max(0, self._emitted - 2 * _SETTLING), max(1, self._emitted - _SETTLING))
        inputs = outputs * self._ratio
        best = np.argmin(np.abs(inputs - np.rint(inputs)))
        recent = np.concatenate(self._recent, axis=1)[:, round(inputs[best]) - self._recent_start :]
        return _resampled(self._new_streams(), recent, last=True)[:, self._emitted - outputs[best] :]

    def _restart(self) -> None:
        self._streams = self._new_streams()
        self._recent: list[Complexes] = []
        self._recent_start = self._emitted = 0

    def _new_streams(self) -> list[Any]:
        import soxr

        return [soxr.ResampleStream(*self._rates, 2, "float32", "HQ") for _ in range(self._antennas)]


def _resampled(streams: list[Any], samples: Complexes, last: bool) -> Complexes:
    """I and Q pass as the two channels of each antenna's stream."""
    rows = [
        stream.resample_chunk(row.view(np.float32).reshape(-1, 2), last)
        for stream, row in zip(streams, samples, strict=True)
    ]
    return np.stack(rows).view(np.complex64)[..., 0]
