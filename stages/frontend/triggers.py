"""Finding what called for a frame that answers a trigger.

The answer cannot even be cut into users without it, and comes 16 us later. So the front end decodes the frame
before for itself, there and then. No other actor or process has to have got that far.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from streamrx.stages.burst import Burst, Lane
from streamrx.stages.estimators.preamble import PreambleEstimator
from streamrx.stages.frontend.users import parted
from streamrx.stages.heard import as_heard
from streamrx.stages.phy.mac import Mpdu
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.reasons import Cause
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design, quickest_demapper, usual_demapper
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver

PAUSES = range(-40, 800)
"""Between a trigger and its answer, in samples of one subchannel. The standard's is 320."""
_ITERATIONS, _CELLS_AT_ONCE = 5, 1 << 13


def answered(ppdu: Ppdu, callers: Iterable[Sequence[bytes]], strengths: Sequence[float]) -> Ppdu:
    """As `Phy.called_by`, with the first of the `callers` that has a trigger for it among its sound MPDUs."""
    for mpdus in callers:
        answer = ppdu.phy.called_by(ppdu, mpdus, strengths)
        if not answer.reason or answer.reason.cause is not Cause.TRIGGER_MISSED:
            return answer
    return ppdu.phy.called_by(ppdu, (), strengths)


def sound_mpdus(burst: Burst | None) -> list[bytes]:
    """Of all its users."""
    lanes = parted(burst).lanes if burst else []
    return [mpdu for lane in lanes if lane.user.length and not lane.user.reason for mpdu in _decoded(lane)]


def sound_parts(psdu: bytes, mpdus: Iterable[Mpdu]) -> list[bytes]:
    return [psdu[each.offset : each.offset + each.length] for each in mpdus if each.fcs_ok]


def _decoded(lane: Lane) -> list[bytes]:
    found: dict[bytes, None] = {}
    for design in _designs(lane):
        receiver = WholeFrameReceiver(design, Batch([as_heard(lane)]), _CELLS_AT_ONCE)
        for _ in range(design.iterations):
            receiver.iterate()
        psdu, mpdus, is_sound = lane.ppdu.read_psdu(receiver.psdus[0])
        found |= dict.fromkeys(sound_parts(psdu, mpdus))
        if is_sound:
            break
    return list(found)


def _designs(lane: Lane) -> Iterator[Design]:
    """One pass, and then as good a receiver as the pipeline, so that no trigger is output and yet missed."""
    yield Design.around(quickest_demapper(lane.user.format), PreambleEstimator)
    # Its kernels would be compiled for every run if it were always imported.
    from streamrx.stages.estimators.joint.whole_frame import WholeFrameEstimator

    yield replace(
        Design.around(usual_demapper(lane.user.format), WholeFrameEstimator), iterations=_ITERATIONS
    )
