"""A few iterations with `joint` on a whole frame, which cost only their kernels and no messages."""

from collections.abc import Generator
from functools import cache
from typing import NamedTuple

import numpy as np

from streamrx.stages.arrays import Complexes, Floats
from streamrx.stages.burst import Lane
from streamrx.stages.estimators.base import Estimate, Feedback
from streamrx.stages.estimators.joint.whole_frame import RunEstimator
from streamrx.stages.first_pass.gate import information_by_symbol, margin_of
from streamrx.stages.heard import as_heard
from streamrx.stages.numbering import decoder_stages
from streamrx.stages.salvage import Salvage, mac_framing
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import demap, feedback_of, unpaired
from streamrx.stages.turbo.design import Design, usual_demapper
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver

Steps = Generator[None, None, None]

_ITERATIONS = 3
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
    """It yields between steps of a few milliseconds. The result has every sound MPDU of an `earlier` PSDU."""
    code, length = lane.user.format.code, lane.user.length
    receiver = _SteppingReceiver(as_heard(lane))
    salvage = Salvage(mac_framing(lane.ppdu), earlier or bytes(length))
    margins: list[float] = []
    while True:
        yield from receiver.demap_in_steps()
        salvage.take(code.decide(receiver.llr.ravel(), length))
        if salvage.is_whole:
            break
        margins.append(margin_of(lane, information_by_symbol(receiver.llr), salvage.psdu))
        if len(margins) == _ITERATIONS:
            break
        yield
        yield from receiver.learn_in_steps()
    is_promising = not salvage.is_whole and (lane.user.format.streams > 1 or margins[-1] > 0.25)
    return Outcome(salvage.psdu, receiver.channel if wants_csi else None, is_promising)


class _SteppingReceiver(WholeFrameReceiver):
    """Every stage, the estimator too, takes a run of symbols at once, and others may work between runs."""

    def __init__(self, lane: Lane) -> None:
        format = lane.user.format
        design = _design_around(usual_demapper(format), RunEstimator)
        super().__init__(design, Batch([lane]), _CELLS_A_STEP // format.for_demappers.streams**2)
        self.llr = np.empty((len(self._symbols), format.code.width), np.float32)
        """The latest demapper's: extrinsic, and in code order."""

    @property
    def channel(self) -> tuple[Complexes, Floats]:
        estimator = unpaired(self._estimator)
        assert isinstance(estimator, RunEstimator)
        return estimator.overall[:2]

    def demap_in_steps(self) -> Steps:
        format = self._format
        demapper, self.demapped = self._design.demapper(format.for_demappers), []
        for n, (run, received, prior) in enumerate(
            zip(self._runs, self._received, self.decoded, strict=True)
        ):
            estimate = self._estimator.estimate(n)
            if estimate.noise.shape != received.received.shape:
                estimate = Estimate._make(np.tile(part, len(run)) for part in estimate)
            self.demapped.append(demap(demapper, format, received, estimate, prior)[0])
            self.llr[run.start : run.stop] = format.code.deinterleave(self.demapped[-1])
            yield

    def learn_in_steps(self) -> Steps:
        """Decode, and estimate the channel again."""
        format, code, feedback = self._format, self._format.code, []
        decoder = code.decoder(self._design.decoder(format), self._lengths)
        for n, (run, received) in enumerate(zip(self._runs, self._received, strict=True)):
            llr = self.llr[run.start : run.stop + code.look_ahead].reshape(1, -1)
            self.decoded[n] = code.interleave(decoder.decode(run, llr, None)[0].reshape(len(run), -1))
            report = feedback_of(format, received, self.demapped[n] + self.decoded[n])
            feedback.append(Feedback(decoder_stages(1)[0], n, *report))
            yield
        self._estimator.update(feedback)
