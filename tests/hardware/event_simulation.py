"""A chip as docs/hardware.md describes it, slowly and simply, in nanoseconds. It uses nothing of streamrx.

The clock jumps from one moment to the next. At each, work starts for as long as any can.
"""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase


@dataclass(eq=False)
class Work:
    actor: str
    frame: int
    tick: int
    symbol: int
    not_before: int = 0
    needs: list = field(default_factory=list)
    """Works whose messages must have come."""
    consumes: object = ()
    """Those among them whose messages leave their FIFOs when it starts."""
    choices: list = field(default_factory=list)
    """Under free timing, the estimator's works that it may use."""
    start: int | None = None
    end: int | None = None
    used: int = -1


@dataclass
class Chip:
    costs: dict
    """By pattern: a latency and an interval."""
    delays: dict = field(default_factory=dict)
    units: dict = field(default_factory=dict)
    depths: dict = field(default_factory=dict)

    def options(self):
        return {
            "hardware": [f"{where}={a}ns every {b}ns" for where, (a, b) in self.costs.items()]
            + [f"{where}={delay}ns" for where, delay in self.delays.items()],
            "units": self.units,
            "fifo": self.depths,
        }


def lookup(table, name, default):
    return next((value for pattern, value in reversed(table.items()) if fnmatchcase(name, pattern)), default)


def frame_works(frame, origin, symbols, iterations, estimator, look_ahead, lag, free, period=4000):
    """Of a mixed-format frame with two streams, in each actor's order."""
    ahead, stages = min(look_ahead, symbols - 1), 2 * iterations
    feeding = {"preamble": [], "punctured": range(2, stages), "joint": range(1, stages, 2)}[estimator]

    def tick(stage, symbol):
        return symbol + stage + (stage + 1) // 2 * ahead

    heard = {
        n: Work("front-end", frame, n, max(n, 0), origin + 40_000 + (n + 1) * period)
        for n in range(-1, symbols)
    }
    staged = {
        (s, n): Work(f"{('demapper', 'decoder')[s % 2]}-{s // 2 + 1}", frame, tick(s, n), n)
        for s in range(stages)
        for n in range(symbols)
    }
    updates = {-1: Work("estimator", frame, -1, 0, needs=[heard[-1]], consumes=[heard[-1]])}
    for t in range(tick(feeding[0], 0), tick(feeding[-1], symbols)) if feeding else ():
        reports = [staged[s, t - tick(s, 0)] for s in feeding if (s, t - tick(s, 0)) in staged]
        updates[t] = Work(
            "estimator", frame, t, max(t - tick(feeding[-1], 0), 0), needs=reports, consumes=reports
        )
    for (s, n), work in staged.items():
        work.consumes = [staged[s - 1, n] if s else heard[n]]
        work.needs = [staged[s - 1, min(n + ahead, symbols - 1)]] if s % 2 else []
        allowed = [updates[t] for t in updates if t <= work.tick - lag or t == -1]
        if s % 2 == 0 and free:
            work.needs, work.choices = [updates[-1]], allowed
        elif s % 2 == 0:
            work.consumes.append(allowed[-1])
            work.used = allowed[-1].tick
        elif s > 1 and not look_ahead and n + 1 < symbols:
            work.consumes.append(staged[s - 2, n + 1])
        work.needs += work.consumes
    last = [staged[stages - 1, symbols - 1]]
    sink = Work("sink", frame, tick(stages - 1, symbols), symbols - 1, needs=last, consumes=last)
    return [*heard.values(), *staged.values(), *updates.values(), sink]


def simulate(chip, works, extra=lambda work: 0):
    """Fill in the works' times. Says whether all were done. `extra` adds to both parts of a cost."""
    queues, readers = {}, {}
    for work in works:
        queues.setdefault(work.actor, []).append(work)
        for source in work.consumes:
            readers.setdefault(source, {}).setdefault(work.actor, work)  # The first to use it takes it.
    actors = list(queues)
    pools = {actor: lookup({pattern: pattern for pattern in chip.units}, actor, actor) for actor in actors}
    units = {pool: [0] * chip.units.get(pool, 1) for pool in pools.values()}
    fifos, free, ended, moments = {}, dict.fromkeys(actors, 0), dict.fromkeys(actors, 0), {0}
    moments |= {work.not_before for work in works}

    def cost(work):
        return [part + extra(work) for part in lookup(chip.costs, work.actor, (0, 0))]

    def has_come(source, work):
        delay = lookup(chip.delays, f"{source.actor}:{work.actor}", 0)
        return source.end is not None and source.end + delay <= now

    def has_room(link):
        return sum(reader.start is None for reader in fifos.get(link, ())) < lookup(chip.depths, link, 1e9)

    def can_start(work):
        fellows = [
            queues[actor][0] for actor in actors if pools[actor] == pools[work.actor] and queues[actor]
        ]
        return (
            max(work.not_before, free[work.actor], min(units[pools[work.actor]])) <= now
            and all(fellow.frame >= work.frame for fellow in fellows)
            and all(has_come(source, work) for source in work.needs)
            and all(has_room(f"{work.actor}:{receiver}") for receiver in readers.get(work, ()))
        )

    def rank(work):
        place = actors.index(work.actor)
        return (work.frame, 1, work.symbol, -place) if cost(work)[0] else (work.frame, 0, work.tick, place)

    while moments:
        moments.remove(now := min(moments))
        while able := [queue[0] for queue in queues.values() if queue and can_start(queue[0])]:
            work = queues[min(able, key=rank).actor].pop(0)
            (latency, interval), pool = cost(work), units[pools[work.actor]]
            work.start, work.end = now, max(now + latency, ended[work.actor])
            work.used = max([work.used, *(each.tick for each in work.choices if has_come(each, work))])
            ended[work.actor] = work.end
            free[work.actor] = pool[pool.index(min(pool))] = now + interval
            for receiver, reader in readers.get(work, {}).items():
                fifos.setdefault(f"{work.actor}:{receiver}", []).append(reader)
            moments |= {now + interval, *(work.end + delay for delay in (0, *chip.delays.values()))} - {now}
    return not any(queues.values())
