"""One cheap pass over a whole frame, outside the pipeline."""

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.decoders.viterbi import viterbi
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.dot11.coding import psdu_of
from streamrx.stages.dot11.modes import Header, trellis_length
from streamrx.stages.llr import deinterleave


def decode_once(header: Header, observation: Observation) -> bytes:
    """The PSDU by the preamble estimate, no priors and Viterbi. The symbols take the place of lanes."""
    mode = header.mode
    symbols, antennas, tones = observation.received.shape
    received = np.ascontiguousarray(observation.received.transpose(1, 0, 2)).reshape(antennas, -1)
    channel = observation.channel[:, :, None].repeat(symbols, 2).reshape(antennas, mode.streams, -1)
    noise = (observation.noise + observation.channel_variance.sum(1))[:, None].repeat(symbols, 1)
    prior = np.zeros((mode.streams, mode.bits_per_point, symbols * tones), np.float32)
    demapper = (MaxLogDemapper if mode.streams == 1 else MmseDemapper)(mode)
    llr = deinterleave(demapper.demap(received, channel, noise.reshape(antennas, -1), prior), mode)
    return psdu_of(viterbi(llr.reshape(-1, 2)[: trellis_length(header.length)]), header.length)
