"""The sink: it gathers each batch's results, checks them, and returns the batch's credit."""

import numpy as np

from streamrx.frame import Details, frame_of
from streamrx.runtime.actors.ledger import Entry, Ledger
from streamrx.stages.demappers.mmse import equalise
from streamrx.stages.pipeline.batch import Outcome, Tapped
from streamrx.stages.pipeline.design import Plan
from streamrx.stages.pipeline.graph import FRONT_END
from streamrx.stages.pipeline.messages import Credit, Message
from streamrx.stages.pipeline.stage import Job, Work


class SinkJob(Job):
    def __init__(self, ledger: Ledger, plan: Plan) -> None:
        self._ledger, self._plan = ledger, plan
        self._outcome = Outcome(plan)

    def accept(self, message: Message) -> None:
        self._outcome.accept(message)

    def step(self) -> Work | None:
        if not self._outcome.complete:
            return None
        plan, tapped = self._plan, self._outcome.tapped
        for lane, (index, psdu) in enumerate(zip(plan.opening.frames, self._outcome.psdus, strict=True)):
            entry = self._ledger.entries.get(index)
            # A batch that was sent again may come out twice.
            if entry and not entry.frame:
                details = _details(entry, plan, tapped, lane) if tapped else None
                self._ledger.settle(entry, frame_of(index, entry.burst, psdu, details))
        self.done = True
        return Work(
            plan.opening, plan.symbols + plan.stages - 1, [((FRONT_END,), Credit(plan.opening.batch))]
        )


def _details(entry: Entry, plan: Plan, tapped: Tapped, lane: int) -> Details:
    assert entry.burst.observation
    received = np.ascontiguousarray(entry.burst.observation.received)
    tones = slice(lane * plan.mode.tones, (lane + 1) * plan.mode.tones)
    llr, channel, noise = Tapped._make(np.ascontiguousarray(array[..., tones]) for array in tapped)
    priors = np.concatenate([np.zeros_like(llr[:1]), llr[1:-1:2]])
    constellation = [
        [equalise(*inputs)[0] for inputs in zip(received, *iteration, strict=True)]
        for iteration in zip(channel, noise, priors, strict=True)
    ]
    return Details(
        plan.mode.data_tones.copy(), received, channel, llr[::2], llr[1::2], np.array(constellation)
    )
