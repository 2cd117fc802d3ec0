"""The sink: it gathers each batch's results, hands them over, and returns the batch's credit."""

from collections.abc import Callable

import numpy as np

from streamrx.frame import Details
from streamrx.stages.demappers.mmse import equalise
from streamrx.stages.pipeline.messages import Credit, Message
from streamrx.stages.pipeline.outcome import Outcome, Tapped
from streamrx.stages.pipeline.plan import Plan
from streamrx.stages.pipeline.stage import Job, Wait, Work
from streamrx.stages.schedule import FRONT_END

OnDecoded = Callable[[int, bytes, Details | None], None]
"""Given a frame's index, its PSDU and its details. A batch that was sent again may come out twice."""


class SinkJob(Job):
    def __init__(self, on_decoded: OnDecoded, plan: Plan) -> None:
        self._on_decoded, self._plan = on_decoded, plan
        self._outcome = Outcome(plan)

    def accept(self, message: Message) -> None:
        self._outcome.accept(message)

    def step(self) -> Work | None:
        if not self._outcome.complete:
            return None
        plan, tapped = self._plan, self._outcome.tapped
        for lane, (index, psdu) in enumerate(zip(plan.opening.frames, self._outcome.psdus, strict=True)):
            self._on_decoded(index, psdu, _details(plan, tapped, lane) if tapped else None)
        self.done = True
        return Work(plan.opening, plan.schedule.end, [((FRONT_END,), Credit(plan.opening.batch))])

    def wait(self) -> Wait:
        return self._outcome.wait()


def _details(plan: Plan, tapped: Tapped, lane: int) -> Details:
    tones = slice(lane * plan.format.tones, (lane + 1) * plan.format.tones)
    received, llr, channel, noise = Tapped._make(np.ascontiguousarray(array[..., tones]) for array in tapped)
    demapped, decoded = llr[plan.schedule.demappers], llr[plan.schedule.decoders]
    priors = np.concatenate([np.zeros_like(decoded[:1]), decoded[:-1]])
    constellation = [
        [equalise(*inputs)[0] for inputs in zip(received, *iteration, strict=True)]
        for iteration in zip(channel, noise, priors, strict=True)
    ]
    return Details(
        plan.format.data_tones.copy(), received, channel, demapped, decoded, np.array(constellation)
    )
