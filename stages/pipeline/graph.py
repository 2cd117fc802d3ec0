"""The actors' names and the links between them."""

from functools import cache

FRONT_END = "front-end"
ESTIMATOR = "estimator"
SINK = "sink"


@cache
def stage_name(stage: int) -> str:
    """Demapper-k is stage 2k - 2, and decoder-k is stage 2k - 1."""
    return f"{'decoder' if stage % 2 else 'demapper'}-{stage // 2 + 1}"


@cache
def turbo_actors(iterations: int) -> tuple[str, ...]:
    """The stages in order, then the estimator."""
    return (*map(stage_name, range(2 * iterations)), ESTIMATOR)


def destinations(actor: str, iterations: int) -> tuple[str, ...]:
    """Whom an actor may send to."""
    actors = turbo_actors(iterations)
    stages = actors[:-1]
    if actor == FRONT_END:
        return (*actors, SINK)
    if actor == SINK:
        return (FRONT_END,)
    if actor == ESTIMATOR:
        return (*stages[::2], SINK)
    stage = stages.index(actor)
    return (*stages[stage + 1 : stage + 2 + stage % 2], ESTIMATOR, SINK)
