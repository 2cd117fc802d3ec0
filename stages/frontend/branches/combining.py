"""One burst from the parts that several radios heard.

Each radio has taken out its own carrier offset, phase and clock drift, so z = H s + n holds for all their
rows together. The rows of an antenna that has no part are erasures.
"""

import math
from dataclasses import replace

import numpy as np

from streamrx.stages.burst import ERASED, Arriving, Burst, Observation
from streamrx.stages.frontend.branches.matching import Part
from streamrx.stages.frontend.ofdm.header import too_few_antennas


def lacks_antennas(parts: list[Part]) -> bool:
    """Whether the first part's frame has more streams than all have antennas."""
    header = parts[0].header
    return bool(header and header.length and header.format.streams > max(1, sum(part.live for part in parts)))


class CombinedFrame:
    """The first of `parts` leads. Its `lag` and its `offset_hz` are taken out of what is reported."""

    def __init__(self, parts: list[Part], antennas: int, lag: int, offset_hz: float) -> None:
        self.parts, self._antennas, self._lag, self._offset_hz = parts, antennas, lag, offset_hz
        self._observation: Observation | None = None
        self._copied = 0

    def arriving(self) -> Arriving | None:
        lead = self.parts[0]
        if not lead.observation or lacks_antennas(self.parts):
            return None
        bursts, counts = zip(*(part.arriving() for part in self.parts), strict=True)
        burst = replace(self._placed(bursts[0], bursts), fault=None, reason=None)
        return Arriving(
            replace(burst, header=lead.header, observation=self._stacked(min(counts))), min(counts)
        )

    def burst(self) -> Burst | None:
        """None until every part has ended."""
        bursts = tuple(part.burst for part in self.parts if part.burst)
        if len(bursts) < len(self.parts):
            return None
        header = self.parts[0].header
        if not header:
            return self._placed(bursts[0], bursts)
        if lacks_antennas(self.parts):
            reason = too_few_antennas(header.format.streams, sum(part.live for part in self.parts))
            burst = replace(bursts[0], header=None, observation=None, fault="unsupported", reason=reason)
            return self._placed(burst, bursts)
        whole = [part for part, burst in zip(self.parts, bursts, strict=True) if not burst.fault]
        is_whole = bool(whole) and not lacks_antennas(whole)
        telling = next(burst for burst in bursts if is_whole == (not burst.fault))
        observation = self._stacked(header.symbols)
        is_plain = all(burst.observation and burst.observation.noise_scale is None for burst in bursts)
        if is_plain and sum(len(part.antennas) for part in self.parts) == self._antennas:
            observation = replace(observation, noise_scale=None)
        if any(burst.observation for burst in bursts):
            telling = replace(telling, header=header, observation=observation)
        return self._placed(telling, bursts)

    def _placed(self, burst: Burst, all_parts: tuple[Burst, ...]) -> Burst:
        counts = [max(part.live, 1) for part in self.parts]
        snr = sum(count * 10 ** (each.snr_db / 10) for count, each in zip(counts, all_parts, strict=True))
        start = all_parts[0].start - self._lag
        return replace(
            burst,
            start=start,
            end=start + burst.end - burst.start,
            snr_db=10 * math.log10(snr / sum(counts)),
            cfo_hz=all_parts[0].cfo_hz - self._offset_hz,
        )

    def _stacked(self, symbols: int) -> Observation:
        """With so many symbols filled in."""
        self._observation = stacked = self._observation or self._blank()
        new = slice(self._copied, symbols)
        for part in self.parts:
            seen, rows = part.observation, list(part.antennas)
            assert seen
            assert seen.noise_scale is not None
            assert stacked.noise_scale is not None
            stacked.received[new, rows] = seen.received[new]
            stacked.noise_scale[new, rows] = seen.noise_scale[new]
        self._copied = max(self._copied, symbols)
        return stacked

    def _blank(self) -> Observation:
        lead = self.parts[0].observation
        assert lead
        cells = len(lead.received), self._antennas, lead.received.shape[2]
        links = self._antennas, *lead.channel.shape[1:]
        blank = Observation(
            np.zeros(cells, np.complex64),
            np.zeros(links, np.complex64),
            np.ones(links, np.float32),
            np.ones(cells[1:], np.float32),
            np.full(cells, ERASED, np.float32),
        )
        for part in self.parts:
            seen, rows = part.observation, list(part.antennas)
            assert seen
            blank.channel[rows], blank.noise[rows] = seen.channel, seen.noise
            blank.channel_variance[rows] = seen.channel_variance
        return blank
