"""The stages' numbers and the actors' names. This loads nothing, so that options can be checked at once.

Stages are numbered along the chain from 0: demapper-k is 2k - 2, and decoder-k is 2k - 1.
"""

from functools import cache

FRONT_END = "front-end"
ESTIMATOR = "estimator"
SINK = "sink"
STAGES_AN_ITERATION = 2
PREAMBLE_TICK = -1
"""The tick of the estimate that no feedback has touched."""


def all_stages(iterations: int) -> range:
    return range(STAGES_AN_ITERATION * iterations)


def demapper_stages(iterations: int) -> range:
    return all_stages(iterations)[0::STAGES_AN_ITERATION]


def decoder_stages(iterations: int) -> range:
    return all_stages(iterations)[1::STAGES_AN_ITERATION]


@cache
def stage_names(iterations: int) -> tuple[str, ...]:
    return tuple(f"{kind}-{k}" for k in range(1, iterations + 1) for kind in ("demapper", "decoder"))


@cache
def demappers(iterations: int) -> tuple[str, ...]:
    return tuple(stage_names(iterations)[stage] for stage in demapper_stages(iterations))


@cache
def decoders(iterations: int) -> tuple[str, ...]:
    return tuple(stage_names(iterations)[stage] for stage in decoder_stages(iterations))


def turbo_actors(iterations: int) -> tuple[str, ...]:
    """The stages in order, then the estimator."""
    return (*stage_names(iterations), ESTIMATOR)


def all_actors(iterations: int) -> tuple[str, ...]:
    return (FRONT_END, *turbo_actors(iterations), SINK)


def next_stage(actor: str, iterations: int) -> tuple[str, ...]:
    """Whom a stage sends its LLRs: nobody, after the last."""
    return _follower(actor, stage_names(iterations))


def next_decoder(actor: str, iterations: int) -> tuple[str, ...]:
    """Whom a decoder sends its edges: nobody, after the last."""
    return _follower(actor, decoders(iterations))


def _follower(actor: str, row: tuple[str, ...]) -> tuple[str, ...]:
    return row[row.index(actor) + 1 :][:1] if actor in row else ()


def kind_of(actor: str) -> str:
    """The pattern for it and its like, such as decoder-*."""
    name, _, number = actor.rpartition("-")
    return f"{name}-*" if number.isdigit() else actor
