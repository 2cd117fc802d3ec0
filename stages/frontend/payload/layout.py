"""Where a frame's symbols lie, and what is known of them in advance."""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11.ofdm import LEGACY_PLAN, LEGACY_SHIFTS, SIG_ENDS
from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.formats.base import FrameFormat
from streamrx.stages.frontend.arrays import Counts, Doubles
from streamrx.stages.simd.kernel import Floats


class Layout(NamedTuple):
    """The longest frame of a format, one row a symbol, from the training for its data field on."""

    plan: TonePlan
    period: int
    """A data symbol's samples."""
    training: Floats
    """(training symbols, streams, FFT size)."""
    first_data: int
    """The row of the first data symbol."""
    ends: Counts
    """In samples from the frame's start."""
    times: Doubles
    """In symbols, from the middle of the training."""
    pilots: Floats
    """(rows, streams, pilots), with one stream if all send the same."""
    signal_rows: int
    guarded_ends: Counts
    """`ends`, after those of so many earlier signal symbols as have a guard interval like the data's."""
    lead: int
    """By how many samples cyclic shifts can make a frame seem to start early."""


@cache
def layout_of(format: FrameFormat, guard: int) -> Layout:
    plan, training = format.plan, format.training.spectra
    period = plan.fft_size + guard
    scale = format.subchannels
    count = scale * format.longest // period
    before = [*format.training.ends, *format.signal_ends]
    ends = np.concatenate([before, format.preamble_samples + period * np.arange(1, count + 1)])
    pilots = (
        training[:, : format.pilots.shape[1], plan.pilot_tones],
        format.pilots_of(range(-len(format.signal_ends), count)),
    )
    is_like_legacy = (plan.fft_size, guard) == (scale * LEGACY_PLAN.fft_size, scale * LEGACY_PLAN.guard)
    signals = [scale * end for end in SIG_ENDS if scale * end < before[0] and is_like_legacy]
    lead = -scale * LEGACY_SHIFTS[2][-1]
    return Layout(
        plan,
        period,
        np.ascontiguousarray(training, np.float32),
        len(before),
        ends,
        (ends - ends[: len(training)].mean()) / period,
        np.ascontiguousarray(np.concatenate(pilots), np.float32),
        len(signals),
        np.concatenate([signals, ends]).astype(np.int64),
        max(lead, -min(format.shifts)) if format.greenfield else lead,
    )
