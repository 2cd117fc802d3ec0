"""Trying a reading of some samples on the front end."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.acquisition import Acquisition
from streamrx.frame import frame_of
from streamrx.stages.pipeline.triage import decode_once

_FRAMES_TRIED = 8


class Survey(NamedTuple):
    """Compared as a tuple, more is better."""

    sound_frames: int
    headers: int
    preambles: int
    swapped_preambles: int


def survey(
    samples: NDArray[np.complex64],
    sample_rate: float,
    offset: float = 0.0,
    swap_iq: bool = False,
    bandwidth_mhz: int | None = None,
) -> Survey:
    """What the front end and one pass of decoding find in (antennas, samples)."""
    acquisition = Acquisition(len(samples), sample_rate, offset, swap_iq, bandwidth_mhz)
    bursts = acquisition.push(np.ascontiguousarray(samples)) + acquisition.finish()
    sound = sum(
        frame_of(0, burst, decode_once(burst.header, burst.observation)).status == "ok"
        for burst in bursts[:_FRAMES_TRIED]
        if burst.header and burst.header.symbols and burst.observation
    )
    seen = acquisition.statistics
    return Survey(sound, seen.headers, seen.preambles, seen.swapped_preambles)
