"""The stages themselves, and a way to run them with no sockets and no event loop."""

from collections.abc import Callable, Iterable
from functools import partial

from streamrx.stages.numbering import ESTIMATOR, SINK, decoders, stage_names, turbo_actors
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import BatchFeed, Outcome
from streamrx.stages.turbo.estimator_job import EstimatorJob
from streamrx.stages.turbo.jobs import DecoderJob, DemapperJob
from streamrx.stages.turbo.links import Post
from streamrx.stages.turbo.stage import Stage, Work, first_wait


def make_stage(actor: str, design: Design) -> Stage:
    if actor == ESTIMATOR:
        return Stage(design, EstimatorJob)
    job = DecoderJob if actor in decoders(design.iterations) else DemapperJob
    return Stage(design, partial(job, stage_names(design.iterations).index(actor)))


def run_batch(design: Design, batch: Batch, watch: Callable[[str, Work], None] | None = None) -> Outcome:
    """Decode a batch in memory. `watch` sees each piece of work, after its actor's name."""
    stages = {actor: make_stage(actor, design) for actor in turbo_actors(design.iterations)}
    feed = BatchFeed(design, batch)
    outcome = Outcome(feed.plan)

    def deliver(posts: Iterable[Post]) -> None:
        for actors, message in posts:
            for actor in actors:
                (outcome if actor == SINK else stages[actor]).accept(message)

    for sent in (feed.opening(), *feed.symbols()):
        deliver(sent.posts)
    while not outcome.complete:
        idle = True
        for actor, stage in stages.items():
            if work := stage.step():
                idle = False
                deliver(work.posts)
                if watch:
                    watch(actor, work)
        if idle:
            raise RuntimeError(f"the pipeline stalled: {(first_wait(stages) or outcome.wait()).what}")
    return outcome
