"""Warnings that a model of hardware, though valid, may not say what its user means."""

from collections.abc import Iterator
from itertools import combinations

from streamrx.config.chip import CODES, places_in, terms_of
from streamrx.config.chip_file import CLOCK, place_of, value_of
from streamrx.config.plugin_names import is_plugin
from streamrx.config.receiver import DEMAPPERS, ROLES, Receiver
from streamrx.stages.numbering import ESTIMATOR, all_actors
from streamrx.stages.turbo.costs import LDPC_UNITS, RESCUE, Cost, Model

_WITHOUT_WORK = "preamble", "perfect"
"""These estimators only hand on what they are given."""


def cautions(receiver: Receiver) -> Iterator[str]:
    if not (model := receiver.model):
        return
    yield from _unpriced(receiver, model)
    yield from _added_to_files(receiver, model)
    for pool in model.pools:
        actors = sum(model.pool_of(actor) == pool for actor in all_actors(receiver.iterations))
        is_swept_through = receiver.iterations == 1  # A sweep of iterations often begins there.
        if 0 < actors < pool.units and not is_swept_through:
            yield (
                f"Of the {pool.units} units for {pool.pattern}, {pool.units - actors} would stand idle: "
                "an actor works on one at a time."
            )
    if receiver.rescue and not any(cost.applies(RESCUE, None) for cost in model.costs):
        yield (
            "The hardware has no price for --rescue, so each is taken to last one more pass through the "
            "chip. That is too little. Give your own, as in --hardware rescue=500us."
        )
    if (receiver.ldpc_iterations or receiver.ldpc_skip) and not any(
        cost.unit in LDPC_UNITS for cost in model.costs
    ):
        yield (
            "In this hardware, an LDPC decoder takes the same time however much it decodes. Give it a cost "
            "such as 'ldpc/decoder-*=40cycles/codeword + 90cycles/iteration'."
        )
    if receiver.external and not model.cycle_ps:
        yield "The hardware has no clock, so the cycles that a program counts are not used. Add clock=400MHz."


def _unpriced(receiver: Receiver, model: Model) -> Iterator[str]:
    commands = receiver.commands
    for role, actor, place in (
        (ESTIMATOR, ESTIMATOR, ESTIMATOR),
        ("demapper", "demapper-1", "demapper-*"),
        ("decoder", "decoder-1", "decoder-*"),
    ):
        name, costs = getattr(receiver, role), [cost for cost in model.costs if cost.applies(actor, None)]
        if actor in commands or name in _WITHOUT_WORK:
            continue
        own = [cost for cost in costs if _may_apply(cost, receiver)]
        remedy = f"Price it with --hardware '{receiver.condition_for(role)}/{place}=TIME'."
        if not own and (is_plugin(name) or (costs and role == ESTIMATOR) or name == "preamble-smoothed"):
            yield f"In this hardware, the {role} {name} costs nothing. {remedy}"
        elif is_plugin(name) and not any(cost.condition == receiver.condition_for(role) for cost in own):
            yield f"In this hardware, the {role} {name} costs only what any {role} does. {remedy}"


def _may_apply(cost: Cost, receiver: Receiver) -> bool:
    """To some frame."""
    chosen = [receiver.condition_for(role) for role in ROLES]
    return cost.condition in (
        None,
        *CODES,
        *chosen,
        *(DEMAPPERS if receiver.demapper == "auto" else ()),
        *["max-log"] * (receiver.decoder == "auto"),
    )


def _added_to_files(receiver: Receiver, model: Model) -> Iterator[str]:
    filed, places = getattr(receiver.hardware, "filed", ()), places_in(receiver.iterations)
    entries = [str(entry) for entry in receiver.hardware if place_of(str(entry)) != CLOCK]
    costs = {entry: next(terms_of(entry, model.cycle_ps)) for entry in entries}
    matched = {entry: {place for place in places if cost.applies(*place)} for entry, cost in costs.items()}

    def overlap(first: str, second: str) -> bool:
        conditions = {costs[first].condition, costs[second].condition}
        are_rivals = any(
            set(pair) == conditions for group in (CODES, DEMAPPERS) for pair in combinations(group, 2)
        )
        are_used = all(_may_apply(costs[entry], receiver) for entry in (first, second))
        return bool(matched[first] & matched[second]) and are_used and not are_rivals

    for entry in (each for each in costs if place_of(each) not in filed):
        if others := [place_of(each) for each in costs if place_of(each) in filed and overlap(entry, each)]:
            yield (
                f"--hardware '{entry}' adds to the file's cost for {' and '.join(others)}. "
                f"To replace that, name the same place, as in '{others[0]}={value_of(entry)}'."
            )
