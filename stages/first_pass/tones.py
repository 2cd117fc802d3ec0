"""One cheap pass over a whole frame, outside the pipeline: MMSE by the training, then a decision."""

import math
from functools import cache

import numpy as np

from streamrx.stages.arrays import Floats
from streamrx.stages.burst import Lane
from streamrx.stages.codes.bcc.bcjr import ScaledDecoder
from streamrx.stages.demappers.base import updated_noise
from streamrx.stages.demappers.mmse import demap_frame
from streamrx.stages.estimators.preamble import PreambleEstimator
from streamrx.stages.first_pass.gate import Result, information_by_symbol, margin_of
from streamrx.stages.heard import as_heard
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import no_priors
from streamrx.stages.turbo.design import Design, quickest_demapper
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver

_CELLS_AT_ONCE = 1 << 15
_DISPUTED, _WRONG_BITS = 0.08, 0.05
"""The share of a symbol's bits that a decoder may overrule, and the wrong bits to expect in a frame."""
_design_around = cache(Design.around)


def decode_once(lane: Lane) -> bytes:
    """The PSDU."""
    return lane.user.format.code.decide(_demapped(lane).ravel(), lane.user.length)


def pass_once(lane: Lane) -> Result:
    """The same, with what the gate needs to know."""
    llr = _demapped(lane)
    psdu = lane.user.format.code.decide(llr.ravel(), lane.user.length)
    return Result(psdu, margin_of(lane, information_by_symbol(llr), psdu))


def margin_so_far(lane: Lane, symbols: int) -> float:
    """Of the first symbols of a frame that is still being read. Infinite if they were not all alike."""
    seen, code = lane.observation.part(slice(symbols)), lane.user.format.code
    if seen.noise_scale is not None and (seen.noise_scale != 1).any():
        return math.inf
    information = information_by_symbol(_through_one_filter(lane._replace(observation=seen)))
    return float(information.mean() / code.data_bits - 1) * float(code.rate)


def is_certain(lane: Lane) -> bool:
    """Whether the bits of one pass are a codeword but for a few, and the decoder is sure of those too."""
    llr, format = _demapped(lane), lane.user.format
    decoder = format.code.decoder(ScaledDecoder, [lane.user.length])
    extrinsic = decoder.decode(range(len(llr)), llr.reshape(1, -1), None)[0].reshape(llr.shape)
    is_judged = (llr != 0) & (extrinsic != 0)
    if len(llr) < lane.symbols or is_judged.sum() < len(llr) * format.data_bits / 2:
        return False
    disputed = (llr * extrinsic < 0).sum(axis=1) / format.coded_bits
    return bool(
        disputed.max() < _DISPUTED and np.exp(-np.abs(llr + extrinsic)[is_judged]).sum() < _WRONG_BITS
    )


def _demapped(lane: Lane) -> Floats:
    """LLRs (symbols, width) in code order, of the symbols that were heard."""
    lane, format = as_heard(lane), lane.user.format
    if lane.observation.noise_scale is None and not (format.stbc or lane.observation.midambles):
        return _through_one_filter(lane)
    design = _design_around(quickest_demapper(format), PreambleEstimator)
    receiver = WholeFrameReceiver(design, Batch([lane]), _CELLS_AT_ONCE)
    receiver.demap()
    return receiver.demapped_in_code_order()


def _through_one_filter(lane: Lane) -> Floats:
    """For the usual frame, all of whose symbols have the same channel and noise."""
    format, seen = lane.user.format, lane.observation
    noise = updated_noise(seen.noise, seen.channel_variance, no_priors(format, 1))
    step = _CELLS_AT_ONCE // format.tones
    runs = (seen.received[first : first + step] for first in range(0, len(seen.received), step))
    parts = [
        format.code.deinterleave(demap_frame(run, seen.channel, noise, format.bits_per_point)) for run in runs
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
