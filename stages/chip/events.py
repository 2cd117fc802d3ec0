"""One frame's way through a chip, event by event, in picoseconds from its first sample.

An actor does its work in order. A piece starts once
- its inputs have arrived, and the interval of the actor's piece before is over;
- each FIFO that it will write has room, which it claims from its start until the receiver starts on that;
- a unit of its pool is free, and the pool has started all its work on the frames before.

So no frame delays an earlier one. Of those that could start at once, work that takes no time goes first,
by its tick. Then the oldest symbol does, and of two actors with that, the later in the chain.
"""

from typing import Annotated, NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Counts, Indices
from streamrx.stages.chip.graph import NOTHING, Graph
from streamrx.stages.numbering import PREAMBLE_TICK

LATENCY, INTERVAL = range(2)
"""The two parts of a cost."""
TICK, START, END, FREE, UNIT, ESTIMATE, WAIT, CAUSE, CAUSE_WORK, STALL, FULL_LINK = COLUMNS = range(11)
"""A timesheet's. The result is there at `END`, and the unit is `FREE` again. `CAUSE` and `CAUSE_WORK` name
the work that it waited for last. It could have started `STALL` earlier, but for the `FULL_LINK`."""
FOR_AIR, FOR_INPUT, FOR_ITSELF, FOR_ROOM, FOR_UNIT, FOR_EARLIER_FRAME = range(6)
"""What a `WAIT` was for."""
ENDED_AT = STARTED_AT = 0
FREE_AT = 1
"""The rows of a `Busy`'s actors and units."""
LONG_AGO, _FAR_AHEAD = -(1 << 61), 1 << 61
_BLOCKED = 1 << 62


class Busy(NamedTuple):
    """What the frames so far have left of the chip."""

    actors: Counts
    """(2, actors): when each one's last result is there, and when it may start again."""
    units: Counts
    """(2, units): when each one's pool last started any work, and when it is free."""
    fifos: Counts
    """(links, the greatest depth): when each one's last messages left it."""

    def later(self, picoseconds: int) -> "Busy":
        """As a frame sees it that begins so much later."""
        shift = min(max(picoseconds, LONG_AGO), _FAR_AHEAD)
        return Busy(*(np.clip(times - shift, LONG_AGO, _FAR_AHEAD) for times in self))

    @property
    def until(self) -> int:
        return int(self.actors.max())


class Resources(simd.Struct):
    pools: simd.Counts2
    """By actor: the first of its units, and the one after its last."""
    delays: simd.Counts1
    depths: simd.Counts1
    """These two are by link. A depth of 0 is no limit."""

    def __init__(self, pools: Counts, delays: Counts, depths: Counts) -> None:
        self.pools, self.delays, self.depths = pools, delays, depths

    @property
    def idle(self) -> Busy:
        shapes = (2, len(self.pools)), (2, self.pools.max()), (len(self.depths), self.depths.max())
        return Busy(*(np.full(shape, LONG_AGO) for shape in shapes))


class Events(simd.Struct):
    """Works it all out when it is made.

    Args:
        costs: (actors, works, 2).
        air: When the samples for each piece of the front end's work have come.
    """

    graph: Graph
    chip: Resources
    costs: Annotated[Counts, simd.reads(np.int64, 3)]
    air: simd.Counts1
    actors: simd.OutCounts2
    units: simd.OutCounts2
    """These two are as in `Busy`."""
    left: simd.OutCounts2
    """By link: `Busy.fifos`, and then when each of this frame's messages left."""
    earlier: int
    """How many columns of that are the earlier frames'."""
    sheets: Annotated[Counts, simd.writes(np.int64, 3)]
    """(actors, works, `COLUMNS`)."""
    done: simd.OutCounts1
    """By actor: how many pieces of work it has started."""
    blockers: simd.OutCounts1
    """By actor: the link that it is waiting on, for a message or for room."""
    taken: simd.OutCounts1
    used: simd.OutCounts1
    """By link: how many messages have left it, and the last one that was used."""
    last_users: simd.OutCounts2
    """By unit: an actor and its work."""

    def __init__(self, graph: Graph, chip: Resources, costs: Counts, air: Counts, busy: Busy) -> None:
        self.graph, self.chip, self.costs, self.air = graph, chip, costs, air
        (actors, works), links = graph.ticks.shape, len(graph.routes)
        self.actors, self.units, self.earlier = busy.actors.copy(), busy.units.copy(), busy.fifos.shape[1]
        self.left = np.hstack([busy.fifos, np.full((links, works), LONG_AGO)])
        self.sheets = np.zeros((actors, works, len(COLUMNS)), np.int64)
        self.done, self.blockers = np.zeros((2, actors), np.int64)
        self.taken, self.used = np.zeros((2, links), np.int64)
        self.last_users = np.full((self.units.shape[1], 2), NOTHING)
        self.run()

    @property
    def after(self) -> Busy:
        newest = self.taken[:, None] + np.arange(self.earlier)
        return Busy(self.actors, self.units, np.take_along_axis(self.left, newest, axis=1))

    @property
    def deadlocked(self) -> list[int]:
        """The full FIFOs in a ring of actors that wait for each other. None, if all work was done."""
        graph, unfinished = self.graph, np.flatnonzero(self.done < self.graph.counts)
        if not len(unfinished):
            return []
        way, actor = [], int(unfinished[0])
        while actor not in way:  # On to the other end of the link that it waits on.
            way.append(actor)
            link = self.blockers[actor]
            actor = int(graph.receivers[link] if graph.senders[link] == actor else graph.senders[link])
        ring = way[way.index(actor) :]
        return [int(self.blockers[each]) for each in ring if graph.senders[self.blockers[each]] == each]

    @simd.method
    def run(self) -> None:
        graph = self.graph
        ready = np.full(len(self.done), _BLOCKED, np.int64)
        while True:
            chosen, first = NOTHING, (_BLOCKED, 0, 0, 0)
            for actor in range(len(ready)):
                if ready[actor] == _BLOCKED and self.done[actor] < graph.counts[actor]:
                    ready[actor] = _ready_at(self, actor)
                if ready[actor] != _BLOCKED:
                    rank = _rank(self, actor, ready[actor])
                    if rank < first:
                        chosen, first = actor, rank
            if chosen == NOTHING:
                return
            self.start(chosen, first[0])
            ready[chosen] = _BLOCKED

    @simd.method
    def start(self, actor: int, time: int) -> None:
        graph, work, unit = self.graph, self.done[actor], _next_unit(self, actor)
        row, cost = self.sheets[actor, work], self.costs[actor, work]
        row[TICK], row[START], row[UNIT], row[ESTIMATE] = graph.ticks[actor, work], time, unit, PREAMBLE_TICK
        _pick_inputs(self, actor, row)
        _note_cause(self, actor, row)
        # Results leave in order.
        row[END], row[FREE] = max(time + cost[LATENCY], self.actors[ENDED_AT, actor]), time + cost[INTERVAL]
        self.actors[ENDED_AT, actor], self.actors[FREE_AT, actor] = row[END], row[FREE]
        self.units[FREE_AT, unit], self.last_users[unit, 0], self.last_users[unit, 1] = row[FREE], actor, work
        for fellow in range(self.chip.pools[actor, 0], self.chip.pools[actor, 1]):
            self.units[STARTED_AT, fellow] = time
        self.done[actor] += 1


@simd.inlined
def _links(padded: Indices) -> Indices:
    count = 0
    while count < len(padded) and padded[count] != NOTHING:
        count += 1
    return padded[:count]


@simd.inlined
def _heard_at(events: Events, actor: int) -> int:
    """Only the front end waits for the air."""
    return LONG_AGO if actor else int(events.air[events.done[actor]])


@simd.inlined
def _has_been_sent(events: Events, link: int, message: int) -> bool:
    return bool(events.graph.sources[link, message] < events.done[events.graph.senders[link]])


@simd.inlined
def _arrival(events: Events, link: int, message: int) -> int:
    sender, work = events.graph.senders[link], events.graph.sources[link, message]
    return int(events.sheets[sender, work, END] + events.chip.delays[link])


@simd.inlined
def _room_at(events: Events, link: int, work: int) -> int:
    """For what that work of the link's sender will send."""
    message, depth = events.graph.sends[link, work], events.chip.depths[link]
    if message == NOTHING or not depth:
        return LONG_AGO
    if message - depth >= events.taken[link]:
        return _BLOCKED
    return int(events.left[link, events.earlier + message - depth])


@simd.inlined
def _ready_at(events: Events, actor: int) -> int:
    """When its next work could start, given a unit. `_BLOCKED`, if that hangs on work yet to start."""
    graph, work = events.graph, events.done[actor]
    time = max(events.actors[FREE_AT, actor], _heard_at(events, actor))
    for link in _links(graph.into[actor]):
        message = graph.needs[link, work]
        if message != NOTHING:
            if not _has_been_sent(events, link, message):
                events.blockers[actor] = link
                return _BLOCKED
            time = max(time, _arrival(events, link, message))
    for link in _links(graph.out_of[actor]):
        time = max(time, _room_at(events, link, work))
        if time == _BLOCKED:
            events.blockers[actor] = link
            break
    return int(time)


@simd.inlined
def _next_unit(events: Events, actor: int) -> int:
    """Of its pool, the one that is free first."""
    unit = events.chip.pools[actor, 0]
    for fellow in range(unit + 1, events.chip.pools[actor, 1]):
        if events.units[FREE_AT, fellow] < events.units[FREE_AT, unit]:
            unit = fellow
    return int(unit)


@simd.inlined
def _rank(events: Events, actor: int, ready: int) -> tuple[int, int, int, int]:
    """The least goes first."""
    graph, work, unit = events.graph, events.done[actor], _next_unit(events, actor)
    time = max(ready, events.units[STARTED_AT, unit], events.units[FREE_AT, unit])
    if events.costs[actor, work, LATENCY]:
        return time, 1, int(np.int64(graph.symbols[actor, work])), -actor
    return time, 0, int(np.int64(graph.ticks[actor, work])), actor


@simd.inlined
def _pick_inputs(events: Events, actor: int, row: Counts) -> None:
    """On each link, the newest message that it may use and that has arrived. Some then leave their FIFOs."""
    graph, work = events.graph, events.done[actor]
    for link in _links(graph.into[actor]):
        if graph.needs[link, work] == NOTHING:
            continue
        message = max(events.used[link], graph.needs[link, work])
        while message < graph.allows[link, work] and _has_been_sent(events, link, message + 1):
            if _arrival(events, link, message + 1) > row[START]:
                break
            message += 1
        events.used[link] = min(message, graph.allows[link, work])
        if graph.senders[link] == graph.estimator:
            row[ESTIMATE] = graph.ticks[graph.estimator, graph.sources[link, events.used[link]]]
        while events.taken[link] < graph.takes[link, work]:
            events.left[link, events.earlier + events.taken[link]] = row[START]
            events.taken[link] += 1


@simd.inlined
def _note_cause(events: Events, actor: int, row: Counts) -> None:
    """What it waited for last. In a tie, that is the first of them here."""
    graph, work = events.graph, events.done[actor]
    latest, cause = _heard_at(events, actor), (FOR_AIR, NOTHING, NOTHING)
    for link in _links(graph.into[actor]):
        message = events.used[link]
        if graph.needs[link, work] != NOTHING and _arrival(events, link, message) > latest:
            latest = _arrival(events, link, message)
            cause = FOR_INPUT, graph.senders[link], int(np.int64(graph.sources[link, message]))
    if events.actors[FREE_AT, actor] > latest:
        latest, cause = events.actors[FREE_AT, actor], (FOR_ITSELF, actor, work - 1)
    unhindered, row[FULL_LINK] = max(latest, events.units[FREE_AT, row[UNIT]]), NOTHING
    for link in _links(graph.out_of[actor]):
        room = _room_at(events, link, work)
        if room > latest:
            latest, cause = room, (FOR_ROOM, graph.receivers[link], _taker(events, link, work))
            if room > unhindered:
                row[STALL], row[FULL_LINK] = room - unhindered, link
    if row[START] > latest:
        cause = FOR_UNIT, events.last_users[row[UNIT], 0], events.last_users[row[UNIT], 1]
    row[WAIT], row[CAUSE], row[CAUSE_WORK] = cause
    if row[WAIT] != FOR_AIR and row[CAUSE_WORK] == NOTHING:
        row[WAIT] = FOR_EARLIER_FRAME


@simd.inlined
def _taker(events: Events, link: int, work: int) -> int:
    """The receiver's work that made room for the message of this one, if it was on this frame."""
    graph = events.graph
    message, taker = (
        graph.sends[link, work] - events.chip.depths[link],
        events.done[graph.receivers[link]] - 1,
    )
    while taker > 0 and graph.takes[link, taker - 1] > message:
        taker -= 1
    return int(taker) if message >= 0 else NOTHING
