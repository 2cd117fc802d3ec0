"""Where a frame's symbols lie, and what is known of them in advance."""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11.ofdm import LONGEST_FRAME
from streamrx.stages.dot11.tone_plan import TonePlan
from streamrx.stages.formats.base import FrameFormat
from streamrx.stages.frontend.arrays import Counts, Doubles
from streamrx.stages.simd.kernel import Floats


class Layout(NamedTuple):
    """The longest frame of a format, one row a symbol, from the training for its data field on."""

    plan: TonePlan
    training: Floats
    """(training symbols, streams, FFT size)."""
    first_data: int
    """The row of the first data symbol."""
    ends: Counts
    """In samples from the frame's start."""
    times: Doubles
    """From the middle of the training."""
    pilots: Floats
    """(rows, streams, pilots)."""


@cache
def layout_of(format: FrameFormat, guard: int) -> Layout:
    plan, training = format.plan, format.training.spectra
    period = plan.fft_size + guard
    count = LONGEST_FRAME // period
    before = [*format.training.ends, *format.signal_ends]
    ends = np.concatenate([before, format.preamble_samples + period * np.arange(1, count + 1)])
    pilots = training[..., plan.pilot_tones], format.pilots_of(range(-len(format.signal_ends), count))
    return Layout(
        plan,
        np.ascontiguousarray(training, np.float32),
        len(before),
        ends,
        ends - ends[: len(training)].mean(),
        np.ascontiguousarray(np.concatenate(pilots), np.float32),
    )
