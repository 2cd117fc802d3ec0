"""One burst from the legacy frames that turn out to be one non-HT duplicate (19.3.11.12).

Nothing in its header marks it. Each subchannel has been read by itself, so the copies' tones can be laid
side by side, and the code adds up their LLRs.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from streamrx.stages.arrays import Doubles, Phasors
from streamrx.stages.burst import ERASED, Burst, Observation, side_by_side
from streamrx.stages.frontend.branches.channeliser import Span
from streamrx.stages.frontend.branches.wide_frame import span_around
from streamrx.stages.phy.registry import at_bandwidth

_SAME_DATA = 0.6
"""Two frames are copies if they reach this share of the correlation that true copies would have."""


def merged(bursts: Mapping[int, Burst], subchannels: int) -> list[tuple[Burst, Span]]:
    """From bursts by subchannel, which begin together under the same header; the clearest first."""
    frames: list[dict[int, Burst]] = []
    for subchannel, burst in bursts.items():
        copies = next((each for each in frames if _is_copy(burst, next(iter(each.values())))), None)
        if copies is None:
            frames.append(copies := {})
        copies[subchannel] = burst
    spans = [span_around(copies.keys(), subchannels) for copies in frames]
    return [(_as_one(copies, span), span) for copies, span in zip(frames, spans, strict=True)]


def _is_copy(burst: Burst, other: Burst) -> bool:
    if not (burst.observation and other.observation):
        return True
    (points, gains), (other_points, other_gains) = (
        _equalised(burst.observation),
        _equalised(other.observation),
    )
    return bool(np.vdot(points, other_points).real > _SAME_DATA * np.vdot(gains, other_gains))


def _equalised(seen: Observation) -> tuple[Phasors, Doubles]:
    """The MMSE estimates (symbols, tones) of the points, and the gain that those have in them."""
    noise = seen.noise * (np.ones(seen.received.shape) if seen.noise_scale is None else seen.noise_scale)
    channel = seen.channel[:, 0].astype(np.complex128)
    power = np.abs(channel) ** 2
    share = 1 / (1 + (power / noise).sum(axis=1))
    true_snr = ((power - seen.channel_variance[:, 0]) / noise).sum(axis=1)
    return share * (channel.conj() * seen.received / noise).sum(axis=1), share * true_snr


def _as_one(copies: Mapping[int, Burst], span: Span) -> Burst:
    lead = min(copies.values(), key=lambda each: (not each.observation, bool(each.fault)))
    if span.width == 1:
        return lead
    snr = sum(10 ** (each.snr_db / 10) for each in copies.values()) / len(copies)
    lead = replace(
        lead, signalled=replace(lead.signalled, bandwidth_mhz=20 * span.width), snr_db=10 * math.log10(snr)
    )
    if not (lead.header and lead.observation):
        return lead
    missing = _erased(lead.observation)
    parts = [
        copies[n].observation if n in copies else None for n in range(span.first, span.first + span.width)
    ]
    # Each subchannel has its own timing and phase, so the channel is not smooth across them.
    header = replace(lead.header, format=at_bandwidth(lead.header.format, 20 * span.width), smoothing=False)
    return replace(lead, header=header, observation=side_by_side([part or missing for part in parts]))


def _erased(like: Observation) -> Observation:
    return Observation(
        np.zeros_like(like.received),
        np.zeros_like(like.channel),
        np.ones_like(like.channel_variance),
        np.ones_like(like.noise),
        np.full(like.received.shape, ERASED, np.float32),
    )
