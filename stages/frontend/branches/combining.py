"""One burst from what several branches heard of a frame.

Each branch has taken out its own carrier offset, phase and clock drift, so z = H s + n holds for all of them
together. Separate radios give further rows of z. The copies of a non-HT duplicate (19.3.11.12) give further
tones, whose LLRs the code adds up. What no branch has is an erasure.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrx.stages.burst import ERASED, Arriving, Burst, Observation
from streamrx.stages.frontend.branches.channeliser import Span
from streamrx.stages.frontend.branches.matching import LogEntry, content_of, is_duplicate
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.ofdm.header import too_few_antennas
from streamrx.stages.phy.registry import at_bandwidth


class Branch(NamedTuple):
    """What one finder hears."""

    antennas: tuple[int, ...]
    subchannel: int = 0
    """Counted from the frame's lowest."""


class Combiner:
    """Lays the branches' observations of one frame into one, of so many antennas and subchannels."""

    def __init__(self, branches: Mapping[Branch, Observation], antennas: int, subchannels: int = 1) -> None:
        like = next(iter(branches.values()))
        (symbols, _, tones), streams = like.received.shape, like.channel.shape[1]
        cells, links = (symbols, antennas, subchannels * tones), (antennas, streams, subchannels * tones)
        self._scale = np.full(cells, ERASED, np.float32)
        self._combined = combined = Observation(
            np.zeros(cells, np.complex64),
            np.zeros(links, np.complex64),
            np.ones(links, np.float32),
            np.ones(cells[1:], np.float32),
            self._scale,
        )
        self._places = [
            (seen, list(branch.antennas), slice(branch.subchannel * tones, (branch.subchannel + 1) * tones))
            for branch, seen in branches.items()
        ]
        for seen, rows, band in self._places:
            combined.channel[rows, :, band] = seen.channel
            combined.channel_variance[rows, :, band] = seen.channel_variance
            combined.noise[rows, band] = seen.noise
        self._has_all = sum(len(branch.antennas) for branch in branches) == antennas * subchannels
        self._copied = 0

    def up_to(self, symbols: int) -> Observation:
        """With so many symbols filled in. It is the same observation each time."""
        new = slice(self._copied, symbols)
        for seen, rows, band in self._places:
            self._combined.received[new, rows, band] = seen.received[new]
            self._scale[new, rows, band] = 1 if seen.noise_scale is None else seen.noise_scale[new]
        self._copied = max(self._copied, symbols)
        return self._combined

    def finished(self, bursts: Iterable[Burst]) -> Observation:
        """Once the branches have ended, in these bursts."""
        combined = self.up_to(len(self._scale))
        is_plain = all(burst.observation and burst.observation.noise_scale is None for burst in bursts)
        return replace(combined, noise_scale=None) if is_plain and self._has_all else combined


def _mean_snr_db(bursts: Iterable[Burst], weights: Sequence[int]) -> float:
    total = sum(weight * 10 ** (burst.snr_db / 10) for weight, burst in zip(weights, bursts, strict=True))
    return 10 * math.log10(total / sum(weights))


# Subchannels


def merge_duplicates(bursts: Mapping[int, Burst], subchannels: int) -> list[tuple[Burst, Span]]:
    """From bursts by subchannel, which begin together under the same header; the clearest first.

    Nothing in a duplicate's header marks it, so only the data tell it from frames that happen to be alike.
    """
    frames: list[dict[int, Burst]] = []
    for subchannel, burst in bursts.items():
        copies = next((each for each in frames if _is_copy(burst, next(iter(each.values())))), None)
        if copies is None:
            frames.append(copies := {})
        copies[subchannel] = burst
    spans = [Span.around(copies.keys(), subchannels) for copies in frames]
    return [(_as_one(copies, span), span) for copies, span in zip(frames, spans, strict=True)]


def _is_copy(burst: Burst, other: Burst) -> bool:
    return not (burst.observation and other.observation) or is_duplicate(burst.observation, other.observation)


def _as_one(copies: Mapping[int, Burst], span: Span) -> Burst:
    lead = min(copies.values(), key=lambda each: (not each.observation, bool(each.fault)))
    if span.width == 1:
        return lead
    signalled = replace(lead.signalled, bandwidth_mhz=20 * span.width)
    lead = replace(lead, signalled=signalled, snr_db=_mean_snr_db(copies.values(), [1] * len(copies)))
    if not (lead.header and lead.observation):
        return lead
    rows = tuple(range(len(lead.observation.noise)))
    branches = {
        Branch(rows, n - span.first): each.observation for n, each in copies.items() if each.observation
    }
    observation = Combiner(branches, len(rows), span.width).finished(copies.values())
    # Each subchannel has its own timing and phase, so the channel is not smooth across them.
    header = replace(lead.header, format=at_bandwidth(lead.header.format, 20 * span.width), smoothing=False)
    return replace(lead, header=header, observation=observation)


# Separate radios


class Part:
    """One radio's part of a frame, on these `antennas`, from when its first symbols are in."""

    def __init__(self, reader: FrameReader, antennas: tuple[int, ...]) -> None:
        self.antennas = antennas
        self.live = int(np.count_nonzero(reader.snrs))
        """How many of them had a signal."""
        self._reader: FrameReader | None = reader
        self.burst: Burst | None = None
        arriving = reader.arriving()
        opening = arriving.burst if arriving else reader.burst
        assert opening
        self.header, self.observation = opening.header, opening.observation
        """The observation is filled in place."""
        content = content_of(arriving, int(np.argmax(reader.snrs))) if arriving else None
        self.entry = LogEntry(opening.start, opening.signalled, reader.preamble_cfo_hz, content)
        self.has_ended()

    def has_ended(self) -> bool:
        """Sets `burst` once it has, and lets go of the reader."""
        if self._reader and self._reader.burst:
            self.burst, self._reader = self._reader.burst, None
        return self.burst is not None

    def arriving(self) -> Arriving:
        """Only for a part with an observation. After its end, all symbols count as final."""
        arriving = self._reader.arriving() if self._reader else None
        if arriving:
            return arriving
        assert self.burst
        assert self.header
        return Arriving(self.burst, self.header.symbols)


def lacks_antennas(parts: list[Part]) -> bool:
    """Whether the first part's frame has more streams than all have antennas."""
    header = parts[0].header
    return bool(header and header.length and header.format.streams > max(1, sum(part.live for part in parts)))


class CombinedFrame:
    """The first of `parts` leads. Its `lag` and its `offset_hz` are taken out of what is reported."""

    def __init__(self, parts: list[Part], antennas: int, lag: int, offset_hz: float) -> None:
        self.parts, self._antennas, self._lag, self._offset_hz = parts, antennas, lag, offset_hz

    def arriving(self) -> Arriving | None:
        lead = self.parts[0]
        if not lead.observation or lacks_antennas(self.parts):
            return None
        bursts, counts = zip(*(part.arriving() for part in self.parts), strict=True)
        burst = replace(self._placed(bursts[0], bursts), fault=None, reason=None)
        symbols = min(counts)
        return Arriving(
            replace(burst, header=lead.header, observation=self._combiner.up_to(symbols)), symbols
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
        observation = self._combiner.finished(bursts)
        if any(burst.observation for burst in bursts):
            telling = replace(telling, header=header, observation=observation)
        return self._placed(telling, bursts)

    @cached_property
    def _combiner(self) -> Combiner:
        branches = {Branch(part.antennas): part.observation for part in self.parts if part.observation}
        return Combiner(branches, self._antennas)

    def _placed(self, burst: Burst, all_parts: tuple[Burst, ...]) -> Burst:
        start = all_parts[0].start - self._lag
        return replace(
            burst,
            start=start,
            end=start + burst.end - burst.start,
            snr_db=_mean_snr_db(all_parts, [max(part.live, 1) for part in self.parts]),
            cfo_hz=all_parts[0].cfo_hz - self._offset_hz,
        )
