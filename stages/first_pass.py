"""One cheap pass over a whole frame, outside the pipeline."""

import numpy as np

from streamrx.stages.arrays import Floats
from streamrx.stages.burst import Observation
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
from streamrx.stages.demappers.mmse import MmseDemapper, demap_frame
from streamrx.stages.phy.ppdu import FrameFormat, Header
from streamrx.stages.turbo.chain import demapped, no_priors

_CELLS_AT_ONCE = 1 << 15


def decode_once(header: Header, observation: Observation) -> bytes:
    """The PSDU by the first demapper and the code's final decision."""
    format = header.format
    seen, step = observation.in_pairs() if format.stbc else observation, _CELLS_AT_ONCE // format.tones
    parts = [_llrs(format, seen, slice(first, first + step)) for first in range(0, len(seen.received), step)]
    return format.code.decide(
        parts[0].ravel() if len(parts) == 1 else np.concatenate(parts, axis=None), header.length
    )


def _llrs(format: FrameFormat, seen: Observation, symbols: slice) -> Floats:
    """In code order. The symbols take the place of lanes."""
    if seen.noise_scale is None and not format.stbc:
        noise = seen.noise + seen.channel_variance.sum(1)
        return format.code.deinterleave(
            demap_frame(seen.received[symbols], seen.channel, noise, format.bits_per_point)
        )
    count, antennas, _ = seen.received[symbols].shape
    received = np.ascontiguousarray(seen.received[symbols].transpose(1, 0, 2)).reshape(antennas, -1)
    channel = seen.channel[:, :, None].repeat(count, 2).reshape(antennas, format.space_time_streams, -1)
    noise = seen.noise[:, None].repeat(count, 1)
    if seen.noise_scale is not None:
        noise *= seen.noise_scale[symbols].transpose(1, 0, 2)
    # With no priors, every point has unit power, so the noise update is the same for all symbols.
    noise += seen.channel_variance.sum(1)[:, None]
    demapper = (MaxLogDemapper if format.space_time_streams == 1 else MmseDemapper)(format.for_demappers)
    llr = demapped(demapper, format, received, channel, noise.reshape(antennas, -1), no_priors(format, count))
    return format.code.deinterleave(llr)
