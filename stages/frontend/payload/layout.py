"""Where a frame's symbols lie, and what is known of them in advance."""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.dot11 import ofdm
from streamrx.stages.dot11.modes import ht_mode, legacy_mode
from streamrx.stages.dot11.ofdm import FFT_SIZE
from streamrx.stages.frontend.arrays import Counts, Doubles
from streamrx.stages.frontend.history import LONGEST_FRAME
from streamrx.stages.simd.kernel import Floats


class Layout(NamedTuple):
    """The longest frame of a format, one row a symbol, from the training for its data field on."""

    training: Floats
    """(training symbols, streams, 64)."""
    first_data: int
    """The row of the first data symbol. L-SIG comes before a legacy frame's."""
    ends: Counts
    """In samples from the frame's start."""
    times: Doubles
    """From the middle of the training."""
    pilots: Floats
    """(rows, streams, 4)."""
    tones: Counts
    """The data tones."""


@cache
def layout_of(ht: bool, streams: int, guard: int) -> Layout:
    mode = ht_mode(8 * (streams - 1)) if ht else legacy_mode(6)
    count = LONGEST_FRAME // (FFT_SIZE + guard)
    if ht:
        signs = ofdm.TRAINING_MAP[:streams, : mode.training_symbols].T
        training = signs[:, :, None] * ofdm.HT_LONG_TRAINING
        before = [720 + 80 * n for n in range(len(training))]
        pilots = ofdm.ht_pilots(streams, count)
    else:
        training = np.tile(ofdm.LEGACY_LONG_TRAINING, (2, 1, 1))
        before = [256, 320, 400]
        pilots = ofdm.legacy_pilots(0, 1 + count)
    ends = np.concatenate([before, before[-1] + (FFT_SIZE + guard) * np.arange(1, count + 1)])
    return Layout(
        np.ascontiguousarray(training, np.float32),
        len(before),
        ends,
        ends - ends[: len(training)].mean(),
        np.ascontiguousarray(np.concatenate([training[..., ofdm.PILOT_TONES], pilots]), np.float32),
        mode.data_tones.astype(np.int64),
    )
