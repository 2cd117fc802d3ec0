"""All that a run gathers for its page."""

from collections import Counter
from dataclasses import dataclass, field

from streamrx.frame import Frame, Status
from streamrx.page.timeline import Timeline
from streamrx.page.transmitters import Sampler, Transmitters
from streamrx.page.waterfall import Charted
from streamrx.sources.base import Source
from streamrx.stages.reasons import BEYOND_THE_BAND, Cause

_EXAMPLES = 5
_UNEXPLAINED = "a wrong FCS, with no incident found"


@dataclass
class Failures:
    """The frames of one status and cause."""

    frames: int = 0
    snr_sum_db: float = 0.0
    examples: list[int] = field(default_factory=list)
    """The indices of the first."""


class Findings:
    """Decode its `source`, and show it every frame that is for the outputs."""

    def __init__(self, source: Source, swap_iq: bool) -> None:
        self.timeline, self.transmitters, self._sampler = Timeline(), Transmitters(), Sampler()
        self.source, self.swap_iq = Charted(source, self.timeline.waterfall), swap_iq
        self.statuses: Counter[Status] = Counter()
        self.failures: dict[tuple[Status, str], Failures] = {}

    def measures(self, frame: Frame) -> bool:
        """Whether the page wants its `quality`."""
        return self._sampler.picks(frame, self.source.sample_rate)

    def add(self, frame: Frame) -> None:
        self.statuses[frame.status] += 1
        if frame.status != "ok":
            failures = self.failures.setdefault((frame.status, _cause_of(frame)), Failures())
            failures.frames += 1
            failures.snr_sum_db += frame.snr_db
            if len(failures.examples) < _EXAMPLES:
                failures.examples.append(frame.index)
                self.timeline.pin(frame.index)
        sender = self.transmitters.add(frame, self.source.sample_rate)
        self.timeline.add(frame, sender, self.source.scale.share)


def _cause_of(frame: Frame) -> str:
    """One of a few, whereas a `reason` may have the frame's own numbers in it."""
    if frame.cause in BEYOND_THE_BAND or frame.cause is Cause.TRIGGER_MISSED:
        return frame.reason or frame.cause.value
    return frame.cause.value if frame.cause else _UNEXPLAINED
