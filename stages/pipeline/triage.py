"""One cheap pass over a whole frame, outside the pipeline."""

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.formats.base import Header
from streamrx.stages.pipeline.chain import no_priors


def decode_once(header: Header, observation: Observation) -> bytes:
    """The PSDU by the first demapper and the code's final decision. The symbols take the place of lanes."""
    format, code = header.format, header.format.code
    symbols, antennas, _ = observation.received.shape
    received = np.ascontiguousarray(observation.received.transpose(1, 0, 2)).reshape(antennas, -1)
    channel = observation.channel[:, :, None].repeat(symbols, 2).reshape(antennas, format.streams, -1)
    noise = observation.noise[:, None].repeat(symbols, 1)
    if observation.noise_scale is not None:
        noise *= observation.noise_scale.transpose(1, 0, 2)
    # With no priors, every point has unit power, so the noise update is the same for all symbols.
    noise += observation.channel_variance.sum(1)[:, None]
    demapper = (MaxLogDemapper if format.streams == 1 else MmseDemapper)(format)
    llr = demapper.demap(received, channel, noise.reshape(antennas, -1), no_priors(format, symbols))
    return code.decide(code.deinterleave(llr).ravel(), header.length)
