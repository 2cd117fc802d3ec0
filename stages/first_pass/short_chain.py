"""A few iterations with `joint` on a whole frame, which cost only their kernels and no messages."""

import math
from collections.abc import Generator
from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import Lane
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.estimators.base import Estimate, Feedback
from streamrx.stages.estimators.joint.whole_frame import RunEstimator
from streamrx.stages.first_pass.gate import information_by_symbol, least_doubt, least_margin, margin_of
from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.heard import as_heard
from streamrx.stages.numbering import decoder_stages
from streamrx.stages.salvage import Salvage, mac_framing
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import demap, feedback_of
from streamrx.stages.turbo.design import Design, usual_demapper
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver

Steps = Generator[None, None, None]

_FEW_ITERATIONS, _MOST_ITERATIONS = 3, 10
"""One stream under the convolutional code gains only from a better channel, which it has after a few."""
_PATIENCE, _PROGRESS = 2, 0.95
"""It stops once so many iterations have not brought the doubt down to this share."""
_GAIN_OF_SMOOTHING, _GAIN_OF_LEARNING = 0.1, 0.15
"""By these steps the margin of a frame that can be won has risen at least so far above the gate's."""
_IN_REACH = 2.2, 0.9
"""The most `least_doubt` that the rest of those few make good, after each decoder but the last. Below 16-QAM
it is more: the SNR is low, and so a better estimate of the channel gains more."""
_NEAR_MISS = 0.04
"""A doubt."""
_MOVING = 0.3
"""A `RunEstimator.drift` that only the pipeline, which follows the channel, can make good."""
_CELLS_A_STEP = 1 << 13
"""With one stream. More cost more for each cell."""
_design_around = cache(Design.around)


class Outcome(NamedTuple):
    psdu: bytes
    estimate: tuple[Complexes, Floats] | None
    """If CSI is wanted: the channel (antennas, space-time streams, tones), and the variance of its error."""
    is_promising: bool
    """Whether the PSDU is not sound, and the pipeline has a real chance of adding to it."""


def iterate_briefly(
    lane: Lane, wants_csi: bool = False, earlier: bytes = b""
) -> Generator[None, None, Outcome]:
    """It yields between steps of a few milliseconds.

    The result has every sound MPDU of `earlier`, the PSDU of one pass, which it makes itself if it must.
    """
    format, length = lane.user.format, lane.user.length
    receiver = _SteppingReceiver(as_heard(lane))
    salvage = Salvage(mac_framing(lane.ppdu), earlier or decode_once(lane))
    is_plain = format.streams == 1 and isinstance(format.code, ConvolutionalCode)
    most, least = _FEW_ITERATIONS if is_plain else _MOST_ITERATIONS, least_margin(lane)
    reaches = [each * max(2 / math.sqrt(format.bits_per_point), 1) for each in _IN_REACH]
    is_promising = False
    for iteration in range(1, most + 1):
        yield from receiver.demap_in_steps()
        margin = margin_of(lane, information_by_symbol(receiver.llr), salvage.psdu)
        if margin < least + (_GAIN_OF_SMOOTHING if iteration == 1 else _GAIN_OF_LEARNING):
            break
        decided = salvage.take(format.code.decide(receiver.llr.ravel(), length)).psdu
        if salvage.is_whole:
            break
        yield
        is_last = iteration == most or _has_stalled(receiver.doubts)
        if not is_last:
            yield from receiver.learn_in_steps()
            is_last = is_plain and least_doubt(lane, receiver.information, decided) > reaches[iteration - 1]
        if is_last:
            is_near = format.streams > 1 and receiver.doubts[-1] < _NEAR_MISS
            is_promising = is_near or receiver.estimator.drift() > _MOVING
            break
    estimate = receiver.estimator.overall[:2] if wants_csi else None
    return Outcome(salvage.psdu, estimate, is_promising)


def _has_stalled(doubts: list[float]) -> bool:
    return len(doubts) > _PATIENCE and doubts[-1] >= _PROGRESS * doubts[-1 - _PATIENCE]


class _SteppingReceiver(WholeFrameReceiver):
    """Every stage, the estimator too, takes a run of symbols at once, and others may work between runs."""

    estimator: RunEstimator

    def __init__(self, lane: Lane) -> None:
        format = lane.user.format
        design = _design_around(usual_demapper(format), RunEstimator)
        super().__init__(design, Batch([lane]), _CELLS_A_STEP // format.for_demappers.streams**2)
        self.llr = np.empty((len(self._symbols), format.code.width), np.float32)
        """The latest demapper's: extrinsic, and in code order."""
        self.information = np.empty(len(self._symbols))
        """By symbol, of the latest decoder's a posteriori LLRs."""
        self.doubts: list[float] = []
        """After each decoder, the information that a coded bit still lacks."""

    def demap_in_steps(self) -> Steps:
        format = self._format
        demapper, self.demapped = self._design.demapper(format.for_demappers), []
        for n, (run, received, prior) in enumerate(
            zip(self._runs, self._received, self.decoded, strict=True)
        ):
            estimate = self._estimator.estimate(n)
            if estimate.noise.shape != received.received.shape:
                estimate = Estimate._make(np.tile(part, len(run)) for part in estimate)
            self.demapped.append(demap(demapper, format, received, estimate, prior))
            self.llr[run.start : run.stop] = format.code.deinterleave(self.demapped[-1])
            yield

    def learn_in_steps(self) -> Steps:
        """Decode, and estimate the channel again."""
        format, code, feedback = self._format, self._format.code, []
        decoder = code.decoder(self._design.decoder(format), self._lengths)
        for n, (run, received) in enumerate(zip(self._runs, self._received, strict=True)):
            llr = self.llr[run.start : run.stop + code.look_ahead].reshape(1, -1)
            self.decoded[n] = code.interleave(decoder.decode(run, llr, None)[0].reshape(len(run), -1))
            posterior = self.demapped[n] + self.decoded[n]
            self.information[run.start : run.stop] = information_by_symbol(code.deinterleave(posterior))
            report = feedback_of(format, received, posterior)
            feedback.append(Feedback(decoder_stages(1)[0], n, *report))
            yield
        self._estimator.update(feedback)
        self.doubts.append(1 - self.information.mean() * float(code.rate) / code.data_bits)
