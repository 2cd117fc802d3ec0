"""The stages themselves, and a way to run them with no sockets and no event loop."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from streamrx.stages.numbering import ESTIMATOR, SINK, decoders, turbo_actors
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import BatchFeed, Outcome
from streamrx.stages.turbo.estimator_job import EstimatorJob
from streamrx.stages.turbo.job import Post, Work
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Site, Stage, first_wait
from streamrx.stages.turbo.stage_jobs import DecoderJob, DemapperJob

MakeStage = Callable[[str, Site, Sequence[int] | None], Stage]
Watch = Callable[[str, Work, list[Post], Plan], None]
"""Told of each piece of work: its actor, what it sent, and the plan that can read that."""


def make_stage(actor: str, site: Site, numbers: Sequence[int] | None = None) -> Stage:
    """`numbers` are those of the chain's actors on the wire, if this is not the first replica."""
    is_decoder = actor in decoders(site.design.iterations)
    job = EstimatorJob if actor == ESTIMATOR else DecoderJob if is_decoder else DemapperJob
    return Stage(site, partial(job, actor, outbox=site.outbox, numbers=site.on_the_wire(numbers)))


def copied(posts: Iterable[Post]) -> list[Post]:
    """Out of the outbox."""
    return [(actors, data.tobytes() if isinstance(data, memoryview) else data) for actors, data in posts]


def run_batch(
    design: Design, batch: Batch, watch: Watch | None = None, others: Mapping[str, MakeStage] | None = None
) -> Outcome:
    """Decode a batch in memory. `others` stand in for `make_stage`, by actor."""
    site, feed = Site(design), BatchFeed(design, batch)
    stages = {
        actor: (others or {}).get(actor, make_stage)(actor, site, None)
        for actor in turbo_actors(design.iterations)
    }
    outcome = Outcome(feed.plan)

    def deliver(posts: Iterable[Post]) -> None:
        for actors, message in posts:
            for actor in actors:
                if actor == SINK:
                    outcome.accept(message)
                elif isinstance(message, tuple) or not stages[actor].file(message):
                    stages[actor].accept(message)

    deliver(feed.opening()[1])
    for _ in range(feed.plan.symbols):
        deliver(feed.next_symbol()[1])
    while not outcome.complete:
        idle = True
        for actor, stage in stages.items():
            if step := stage.step():
                idle = False
                deliver(posts := copied(step.posts))
                if watch:
                    watch(actor, step.job.latest_work(), posts, feed.plan)
        if idle:
            raise RuntimeError(f"the pipeline stalled: {(first_wait(stages) or outcome.wait()).what}")
    return outcome
