"""A frame's test vectors: all that went into and came out of each actor, as arrays of words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamrx.stages.codes.bcc.bcjr import MaxLogDecoder
from streamrx.stages.codes.ldpc.layered import limits_of
from streamrx.stages.fixed.formats import QFormat
from streamrx.stages.numbering import ESTIMATOR, FRONT_END, SINK
from streamrx.stages.outside.plain import (
    PROBLEMS,
    Plain,
    as_words,
    facts_of,
    plain_of,
    problem_of,
    shape_of,
    words_of,
)
from streamrx.stages.turbo.ends import Outcome
from streamrx.stages.turbo.links import LLRS, STREAMS, Array, Port
from streamrx.stages.turbo.plan import Plan

_PORTS = {
    (link.message.__name__, name): port for link in (*STREAMS, PROBLEMS) for name, port in link.ports.items()
}
_COUNT, _OCTET = QFormat(32, 0), QFormat(8, 0)


class Vector(NamedTuple):
    words: Array
    format: QFormat | None
    """None for float32."""


def vectors_of(outcome: Outcome) -> dict[str, dict[str, Vector]]:
    """By actor and by name, such as `in.decoder-1.llr`. The frame's own arrays stand under `frame`."""
    plan, actors = outcome.plan, outcome.plan.schedule.actors
    streams: dict[tuple[str, str], list[tuple[int, Plain]]] = {}
    for actor, work, name, message in _messages(outcome):
        streams.setdefault((actor, name), []).append((work, message))
    facts = {
        name: Vector(each, _COUNT) for name, each in facts_of(plan).items() if isinstance(each, np.ndarray)
    }
    vectors: dict[str, dict[str, Vector]] = {"frame": facts} | {actor: {} for actor in actors}
    for (actor, name), messages in streams.items():
        vectors[actor] |= {f"{name}.{key}": vector for key, vector in _stacked(plan, messages)}
    psdu = Vector(np.frombuffer(outcome.psdus[0], np.uint8), _OCTET)
    last = plan.schedule.names[-1]
    vectors[last][f"out.{SINK}.psdu"] = vectors[SINK][f"in.{last}.psdu"] = psdu
    return vectors


def algorithms_of(plan: Plan) -> dict[str, Any]:
    """Their names, and the decoder's constants."""
    names = dict(plan.design.names(plan.format))
    decoder = plan.design.decoder(plan.format)
    if plan.format.code.name == "bcc":
        return names | (
            {"scale": decoder.scale, "echo": decoder.echo} if issubclass(decoder, MaxLogDecoder) else {}
        )
    limits = limits_of(decoder)
    return names | {"ldpc_iterations": limits.iterations, "final_iterations": limits.final_iterations}


def _messages(outcome: Outcome) -> Iterator[tuple[str, int, str, Plain]]:
    """Each with its actor, the number of its piece of work, and the name of its stream."""
    plan, schedule, tapped = outcome.plan, outcome.plan.schedule, outcome.tapped
    assert tapped
    for (actor, work), exchange in sorted(outcome.exchanges.items()):
        for sender, data in zip(exchange.senders, exchange.inputs, strict=True):
            yield actor, work, f"in.{schedule.actors[sender]}", (message := plain_of(plan, data))
            if schedule.actors[sender] == FRONT_END:
                yield FRONT_END, 0 if actor == ESTIMATOR else 1 + work, f"out.{actor}", message
        for receiver, data in zip(exchange.receivers, exchange.outputs, strict=True):
            yield actor, work, f"out.{schedule.actors[receiver]}", plain_of(plan, data)
    for symbol, received in enumerate(tapped.received):
        for stage, channel, noise in zip(schedule.demappers, tapped.channel, tapped.noise, strict=True):
            words = words_of(
                plan, PROBLEMS, problem_of(plan, received, channel[symbol], noise[symbol])._asdict()
            )
            yield schedule.names[stage], symbol, "problem", Plain("Problem", symbol, words)
        last = {"llr": as_words(plan, LLRS.ports["llr"], tapped.llr[-1, symbol])}
        yield schedule.names[-1], symbol, f"out.{SINK}", Plain("Llrs", symbol, last)


def _stacked(plan: Plan, messages: list[tuple[int, Plain]]) -> Iterator[tuple[str, Vector]]:
    works, plains = zip(*messages, strict=True)
    yield "work", Vector(np.array(works, np.int32), _COUNT)
    yield "symbol", Vector(np.array([each.symbol for each in plains], np.int32), _COUNT)
    for name in dict.fromkeys(name for each in plains for name in each.words):
        port = _PORTS[plains[0].name, name]
        rows = [each.words[name] if name in each.words else _neutral(plan, port) for each in plains]
        yield name, Vector(np.stack(rows), plan.formats.get(port.field))


def _neutral(plan: Plan, port: Port) -> Array:
    """What stands for an optional array that a message lacks."""
    return as_words(plan, port, np.full(shape_of(plan, port), port.field == "scale", np.float32))
