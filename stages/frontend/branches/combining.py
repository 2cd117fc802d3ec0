"""One burst from what several branches heard of a frame.

Each branch has taken out its own carrier offset, phase and clock drift, so z = H s + n holds for all of them
together. Separate radios give further rows of z. The copies of a non-HT duplicate (19.3.11.12) give further
tones, whose LLRs the code adds up. What no branch has is an erasure.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrx.stages.burst import ERASED, Arriving, Burst, Midambles, Observation
from streamrx.stages.frontend.branches.channeliser import Span
from streamrx.stages.frontend.branches.matching import LogEntry, content_of, is_duplicate
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.measure import Incident, decibels, summed_dbfs
from streamrx.stages.reasons import too_few_antennas


class Branch(NamedTuple):
    """What one finder hears."""

    antennas: tuple[int, ...]
    subchannel: int = 0
    """Counted from the frame's lowest."""


class Combiner:
    """Lays the branches' observations of one user into one, of so many antennas and subchannels."""

    def __init__(self, branches: Mapping[Branch, Observation], antennas: int, subchannels: int = 1) -> None:
        like = next(iter(branches.values()))
        (symbols, _, tones), streams = like.received.shape, like.channel.shape[1]
        cells, links = (symbols, antennas, subchannels * tones), (antennas, streams, subchannels * tones)
        self._scale = np.full(cells, ERASED, np.float32)
        self._common = np.zeros((symbols, antennas, 1), np.complex64)
        self._combined = combined = Observation(
            np.zeros(cells, np.complex64),
            np.zeros(links, np.complex64),
            np.ones(links, np.float32),
            np.ones(cells[1:], np.float32),
            self._scale,
            self._common,
            like.midambles and Midambles.erased(len(like.midambles.channel), *links),
            gain := np.zeros(cells[1:]),
        )
        self._places = [
            (seen, list(branch.antennas), slice(branch.subchannel * tones, (branch.subchannel + 1) * tones))
            for branch, seen in branches.items()
        ]
        for seen, rows, band in self._places:
            combined.channel[rows, :, band] = seen.channel
            combined.channel_variance[rows, :, band] = seen.channel_variance
            combined.noise[rows, band] = seen.noise
            # Each copy of a duplicate has only its share of the frame's power.
            gain[rows, band] = np.nan if seen.gain is None else seen.gain * math.sqrt(subchannels)
        self._has_all = sum(len(branch.antennas) for branch in branches) == antennas * subchannels
        self._copied = 0

    def up_to(self, symbols: int) -> Observation:
        """With so many symbols filled in. It is the same observation each time."""
        new = slice(self._copied, symbols)
        for seen, rows, band in self._places:
            self._combined.received[new, rows, band] = seen.received[new]
            self._scale[new, rows, band] = 1 if seen.noise_scale is None else seen.noise_scale[new]
            # A duplicate's copies are tracked apart, so that they have no common error.
            if band.stop - band.start == self._scale.shape[2] and seen.common_variance is not None:
                self._common[new, rows] = seen.common_variance[new]
            for whole, own in zip(self._combined.midambles or (), seen.midambles or (), strict=True):
                whole[:, rows] = own
        self._copied = max(self._copied, symbols)
        return self._combined

    def finished(self, is_plain: bool) -> Observation:
        """Once the branches have ended. It `is_plain` if none of them has a noise scale."""
        combined = self.up_to(len(self._scale))
        return replace(combined, noise_scale=None) if is_plain and self._has_all else combined


def _combiners(
    branches: Mapping[Branch, Sequence[Observation]], antennas: int, subchannels: int = 1
) -> list[Combiner]:
    """One for each user. Branches without observations are left out."""
    heard = {branch: observations for branch, observations in branches.items() if observations}
    by_user = zip(*heard.values(), strict=True)
    return [Combiner(dict(zip(heard, each, strict=True)), antennas, subchannels) for each in by_user]


def _finished(combiners: list[Combiner], bursts: Collection[Burst]) -> tuple[Observation, ...]:
    return tuple(
        combiner.finished(
            all(each.observations and each.observations[user].noise_scale is None for each in bursts)
        )
        for user, combiner in enumerate(combiners)
    )


def _mean_snr_db(bursts: Iterable[Burst], weights: Sequence[int]) -> float:
    snrs = (10 ** (burst.measured.snr_db / 10) for burst in bursts)
    return 10 * math.log10(
        sum(weight * snr for weight, snr in zip(weights, snrs, strict=True)) / sum(weights)
    )


def _joined(incidents: Iterable[Incident]) -> tuple[Incident, ...]:
    """Those of one kind that overlap are one, which several branches have seen."""
    joined: list[Incident] = []
    for each in sorted(incidents):
        if joined and joined[-1].kind == each.kind and each.start <= joined[-1].end:
            joined[-1] = joined[-1]._replace(end=max(joined[-1].end, each.end))
        else:
            joined.append(each)
    return tuple(sorted(joined, key=lambda each: each.start))


def _told_by(telling: Burst, other: Burst) -> Iterable[Incident]:
    """Of another branch's incidents. A frame that is whole in the `telling` branch has not stopped."""
    return (each for each in other.measured.incidents if each.kind != "stopped" or telling.reason)


# Subchannels


def joint_power(bursts: Iterable[Burst]) -> float:
    """Of one frame, from its subchannels'."""
    return summed_dbfs(each.measured.power_dbfs or 0.0 for each in bursts)


def merge_duplicates(
    bursts: Mapping[int, Burst], faint: Collection[int], subchannels: int
) -> list[tuple[Burst, Span]]:
    """From bursts by subchannel, which begin together under the same header; the clearest first.

    Nothing in a duplicate's header marks it, so only the data tell it from frames that happen to be alike.
    A `faint` copy does not widen a frame, since its sender may only have leaked it.
    """
    frames: list[dict[int, Burst]] = []
    for subchannel, burst in bursts.items():
        copies = next((each for each in frames if _is_copy(burst, next(iter(each.values())))), None)
        if copies is None:
            frames.append(copies := {})
        copies[subchannel] = burst
    spans = [Span.around(copies.keys() - faint or copies.keys(), subchannels) for copies in frames]
    return [
        (_as_one({n: burst for n, burst in copies.items() if n in span}, span), span)
        for copies, span in zip(frames, spans, strict=True)
    ]


def _is_copy(burst: Burst, other: Burst) -> bool:
    return all(map(is_duplicate, burst.observations, other.observations))


def _as_one(copies: Mapping[int, Burst], span: Span) -> Burst:
    lead = min(copies.values(), key=lambda each: (not each.observations, bool(each.reason)))
    if span.width == 1:
        return lead
    measured = lead.measured._replace(
        snr_db=_mean_snr_db(copies.values(), [1] * len(copies)),
        power_dbfs=joint_power(copies.values()),
        incidents=_joined(each for copy in copies.values() for each in _told_by(lead, copy)),
    )
    lead = replace(lead.at_bandwidth(20 * span.width), measured=measured)
    if not lead.observations:
        return lead
    rows = tuple(range(len(lead.observations[0].noise)))
    branches = {Branch(rows, n - span.first): each.observations for n, each in copies.items()}
    observations = _finished(_combiners(branches, len(rows), span.width), copies.values())
    # Each subchannel has its own timing and phase, so the channel is not smooth across them.
    users = tuple(replace(user, smoothing=False) for user in lead.ppdu.users)
    return replace(lead, ppdu=replace(lead.ppdu, users=users), observations=observations)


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
        self.ppdu, self.observations = opening.ppdu, opening.observations
        """The observations are filled in place."""
        content = content_of(arriving, int(np.argmax(reader.snrs))) if arriving else None
        self.entry = LogEntry(opening.start, opening.ppdu, reader.preamble_cfo_hz, content)
        self.has_ended()

    def has_ended(self) -> bool:
        """Sets `burst` once it has, and lets go of the reader."""
        if self._reader and self._reader.burst:
            self.burst, self._reader = self._reader.burst, None
        return self.burst is not None

    def arriving(self) -> Arriving:
        """Only for a part with observations. After its end, all symbols count as final."""
        arriving = self._reader.arriving() if self._reader else None
        if arriving:
            return arriving
        assert self.burst
        return Arriving(self.burst, self.ppdu.symbols)


def lacks_antennas(parts: list[Part]) -> bool:
    """Whether the first part's frame has more streams than all have antennas."""
    return bool(parts[0].observations) and parts[0].ppdu.streams > max(1, sum(part.live for part in parts))


class CombinedFrame:
    """The first of `parts` leads. Its `lag` and its `offset_hz` are taken out of what is reported."""

    def __init__(self, parts: list[Part], antennas: int, lag: int, offset_hz: float) -> None:
        self.parts, self._antennas, self._lag, self._offset_hz = parts, antennas, lag, offset_hz

    def arriving(self) -> Arriving | None:
        lead = self.parts[0]
        if not lead.observations or lacks_antennas(self.parts):
            return None
        bursts, counts = zip(*(part.arriving() for part in self.parts), strict=True)
        symbols = min(counts)
        observations = tuple(combiner.up_to(symbols) for combiner in self._combiners)
        return Arriving(
            replace(self._placed(bursts[0], bursts), observations=observations, reason=None), symbols
        )

    def burst(self) -> Burst | None:
        """None until every part has ended."""
        bursts = tuple(part.burst for part in self.parts if part.burst)
        if len(bursts) < len(self.parts):
            return None
        if not self.parts[0].observations:
            return self._placed(bursts[0], bursts)
        if lacks_antennas(self.parts):
            reason = too_few_antennas(self.parts[0].ppdu.streams, sum(part.live for part in self.parts))
            return self._placed(bursts[0].without_observations(reason), bursts)
        whole = [part for part, burst in zip(self.parts, bursts, strict=True) if not burst.reason]
        is_whole = bool(whole) and not lacks_antennas(whole)
        telling = next(burst for burst in bursts if is_whole == (not burst.reason))
        observations = _finished(self._combiners, bursts)
        if any(burst.observations for burst in bursts):
            telling = replace(telling, observations=observations)
        return self._placed(telling, bursts)

    @cached_property
    def _combiners(self) -> list[Combiner]:
        return _combiners({Branch(part.antennas): part.observations for part in self.parts}, self._antennas)

    def _placed(self, burst: Burst, all_parts: tuple[Burst, ...]) -> Burst:
        start = all_parts[0].start - self._lag
        shares = zip(self.parts, all_parts, strict=True)
        power = sum(
            len(part.antennas) * 10 ** ((own.measured.power_dbfs or 0.0) / 10) for part, own in shares
        )
        incidents = (
            Incident(kind, first + start - own.start, stop + start - own.start)
            for own in all_parts
            for kind, first, stop in _told_by(burst, own)
        )
        measured = burst.measured._replace(
            power_dbfs=decibels(power / self._antennas),
            incidents=_joined(incidents),
            snr_db=_mean_snr_db(all_parts, [max(part.live, 1) for part in self.parts]),
            cfo_hz=all_parts[0].measured.cfo_hz - self._offset_hz,
        )
        return replace(burst, start=start, end=start + burst.end - burst.start, measured=measured)
