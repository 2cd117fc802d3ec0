"""What the entries that describe a chip mean: costs, shared units, FIFOs, Q formats and programs."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase

from streamrx.config.chip_file import CLOCK, TABLES, place_of, value_of
from streamrx.errors import InputError
from streamrx.stages.fixed.formats import FIELDS, MOST_BITS, MOST_FRACTION, QFormat
from streamrx.stages.limits import DEEPEST_FIFO
from streamrx.stages.numbering import all_actors, decoders, kind_of, stage_names, turbo_actors
from streamrx.stages.turbo.costs import LDPC_UNITS, RESCUE, UNITS, Cost, Fifo, Model, Pool, is_place_of

CODES = ("bcc", "ldpc")
UNSET = "none"
"""As a value, it takes back earlier entries, or is one choice of a sweep."""
_MOST_UNITS = 128
_NUMBER = r"(\d+\.?\d*|\.\d+)\s*"
_ENTRY = re.compile(r"(?:([^/=\s]+)/)?([^:/=\s]+)(?::([^:/=\s]+))?=([^=]+)")
_TERM = re.compile(rf"{_NUMBER}(ps|ns|us|µs|ms|s|cycles?)\s*(?:/\s*({'|'.join(UNITS)}))?")
_FREQUENCY = re.compile(rf"{_NUMBER}(k|M|G|)Hz")
_PICOSECONDS = {"ps": 1, "ns": 1e3, "us": 1e6, "µs": 1e6, "ms": 1e9, "s": 1e12}
_HERTZ = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_LONGEST_FIXED, _LONGEST_A_UNIT = 1e12, 1e7
"""In picoseconds. No sum of them can then overflow."""


def model_of(hardware: Sequence[str], units: Sequence[str] = (), fifo: Sequence[str] = ()) -> Model:
    """Raises `InputError` for what is not an entry, such as the name of a file."""
    clocks = [value_of(each) for each in hardware if place_of(each) == CLOCK]
    if len(clocks) > 1:
        raise InputError(f"the hardware has one clock, but is given {len(clocks)}")
    cycle_ps = _cycle(clocks[0]) if clocks else None
    return Model(
        tuple(cost for entry in hardware if place_of(entry) != CLOCK for cost in terms_of(entry, cycle_ps)),
        tuple(Pool(place_of(entry), _count("units", entry, _MOST_UNITS)) for entry in units),
        tuple(map(_fifo, fifo)),
        cycle_ps,
    )


def check_places(model: Model, iterations: int, conditions: Sequence[str]) -> None:
    """A misspelt name would silently do nothing. `conditions` are the names of the algorithms."""
    for cost in model.costs:
        if (cost.sender, cost.receiver) != (RESCUE, None):
            _check_place(cost.sender, cost.receiver, iterations)
        if cost.condition not in (None, *CODES, *conditions) and ":" not in (cost.condition or ""):
            raise InputError(
                f"a cost can be for {', '.join((*CODES, *conditions))}, not {cost.condition!r:.40}"
            )
        if cost.unit in LDPC_UNITS and not any(cost.applies(each, None) for each in decoders(iterations + 1)):
            raise InputError(
                f"only a decoder has a cost for each {cost.unit}, and {cost.sender!r:.60} is none"
            )
    for pool in model.pools:
        _check_place(pool.pattern, None, iterations)
    for fifo in model.fifos:
        _check_place(fifo.sender, fifo.receiver, iterations)


def fifo_entries(depths: Mapping[tuple[str, str], int]) -> tuple[str, ...]:
    """For each kind of link its commonest depth, and then the links that have another."""
    kinds: dict[str, dict[str, int]] = {}
    for route, depth in depths.items():
        kinds.setdefault(":".join(map(kind_of, route)), {})[":".join(route)] = depth
    entries = []
    for kind, links in kinds.items():
        usual = Counter(links.values()).most_common(1)[0][0]
        entries += [
            f"{kind}={usual}",
            *(f"{link}={depth}" for link, depth in links.items() if depth != usual),
        ]
    return tuple(entries)


def formats_of(fixed: Sequence[str]) -> dict[str, QFormat]:
    """By field, in the order of `FIELDS`. Of two for one field, the later counts."""
    formats: dict[str, QFormat | None] = {}
    for entry in fixed:
        field, text = place_of(entry), _single_value("fixed", entry)
        if field not in FIELDS:
            raise InputError(f"--fixed has no field {field!r:.40}: the fields are {', '.join(FIELDS)}")
        formats[field] = None if text.lower() == UNSET else _q_format(entry, text)
    return {field: format for field in FIELDS if (format := formats.get(field))}


def commands_of(external: Sequence[str], iterations: int) -> dict[str, str]:
    """By actor. Of two entries that match one, the later counts."""
    commands: dict[str, str] = {}
    for entry in external:
        pattern, command = place_of(entry), value_of(entry)
        try:
            if not shlex.split(command) or "\0" in command:
                raise ValueError("it has no command")
        except ValueError as error:
            raise InputError(
                f"--external takes ACTOR=COMMAND, such as {TABLES['external']}, not {entry!r:.80}: {error}"
            ) from None
        if not (actors := [each for each in turbo_actors(iterations) if fnmatchcase(each, pattern)]):
            raise InputError(
                f"--external matches no actor with {pattern!r:.60}: a program can be demapper-1 to "
                f"demapper-{iterations}, decoder-1 to decoder-{iterations} or the estimator"
            )
        commands |= dict.fromkeys(actors, command)
    return {actor: command for actor, command in commands.items() if command != UNSET}


def terms_of(entry: str, cycle_ps: float | None) -> Iterator[Cost]:
    if not (match := _ENTRY.fullmatch(entry)):
        raise InputError(f"{entry!r:.80} is not a cost: write ACTOR=3us, or FROM:TO=1us for a link")
    condition, sender, receiver, text = match.groups()
    if "," in text:
        raise InputError(f"{entry!r:.80} lists several costs, which only simulate and design sweep")
    latency, is_pipelined, interval = text.partition("every")
    if is_pipelined and (receiver or sender == RESCUE):
        raise InputError(f"only an actor's work has an interval: leave 'every' out of {entry!r:.80}")
    for picoseconds, unit in _sum(entry, latency, cycle_ps):
        yield Cost(sender, receiver, picoseconds, unit, condition, "latency" if is_pipelined else "both")
    for picoseconds, unit in _sum(entry, interval, cycle_ps) if is_pipelined else ():
        yield Cost(sender, receiver, picoseconds, unit, condition, "interval")


def _sum(entry: str, text: str, cycle_ps: float | None) -> Iterator[tuple[float, str | None]]:
    fixed_times = 0
    for part in text.split("+"):
        if not (term := _TERM.fullmatch(part.strip())):
            raise InputError(
                f"{part!r:.40} in {entry!r:.80} is not a cost: write a time or cycles, such as 3us, "
                f"40cycles or 0.5ns/bit. It may be for each {', '.join(UNITS[:-1])} or {UNITS[-1]}"
            )
        if not (scale := _PICOSECONDS.get(term[2], cycle_ps)):
            raise InputError(f"{entry!r:.80} counts cycles: add the clock, such as --hardware clock=400MHz")
        if (picoseconds := float(term[1]) * scale) > (_LONGEST_A_UNIT if term[3] else _LONGEST_FIXED):
            raise InputError(
                f"{entry!r:.80} is too slow: a cost is at most 1 s, or 10 us for each tone or bit"
            )
        fixed_times += not term[3] and term[2] in _PICOSECONDS
        if fixed_times > 1:
            raise InputError(f"modelled time has no jitter: give the worst case of {entry!r:.80} as one time")
        yield picoseconds, term[3]


def _cycle(text: str) -> float:
    match = _FREQUENCY.fullmatch(text)
    if not match or not 1 <= (hertz := float(match[1]) * _HERTZ[match[2]]) <= 1e12:
        raise InputError(f"the hardware's clock is one frequency, such as 400MHz, not {text!r:.40}")
    return 1e12 / hertz


def _single_value(option: str, entry: str) -> str:
    if not (place_of(entry) and value_of(entry)):
        raise InputError(f"--{option} takes entries such as {TABLES[option]}, not {entry!r:.80}")
    if "," in value_of(entry):
        raise InputError(f"{entry!r:.80} lists several values, which only simulate and design sweep")
    return value_of(entry)


def _count(option: str, entry: str, most: int) -> int:
    """0 if it is unset."""
    if (text := _single_value(option, entry)).lower() == UNSET:
        return 0
    if not (re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= most):
        raise InputError(f"--{option} takes a whole number from 1 to {most}, or {UNSET}, not {entry!r:.80}")
    return int(text)


def _fifo(entry: str) -> Fifo:
    depth, (sender, _, receiver) = _count("fifo", entry, DEEPEST_FIFO), place_of(entry).partition(":")
    if not (sender and receiver):
        raise InputError(f"a FIFO is on a link: write FROM:TO=N, such as {TABLES['fifo']}, not {entry!r:.80}")
    return Fifo(sender, receiver, depth)


def _q_format(entry: str, text: str) -> QFormat:
    if not (match := re.fullmatch(r"[Qq]([0-9]{1,3})\.([0-9]{1,3})", text)):
        raise InputError(f"{entry!r:.80} has no Q format: write Qm.n, for m whole bits and n fractional ones")
    format = QFormat(int(match[1]), int(match[2]))
    if not (format.whole >= 1 and 2 <= format.bits <= MOST_BITS and format.fraction <= MOST_FRACTION):
        raise InputError(
            f"{entry!r:.80} is out of range: a word has 2 to {MOST_BITS} bits, at most {MOST_FRACTION} "
            "of them fractional, and its sign is one of the whole ones"
        )
    if place_of(entry) == "scale" and format.whole < 2:
        raise InputError(
            f"{entry!r:.80} cannot hold the usual scale, which is 1: give it two whole bits or more"
        )
    return format


def _check_place(sender: str, receiver: str | None, iterations: int) -> None:
    """A pattern need only match in a longer pipeline."""
    where = sender + (f":{receiver}" if receiver else "")
    longest = max(iterations, 2) if re.search(r"[*?\[]", where) else iterations
    if not any(is_place_of((sender, receiver), *place) for place in places_in(longest)):
        raise InputError(
            f"the hardware has no actor or link {where!r:.60}: its actors are front-end, demapper-1 to "
            f"demapper-{iterations}, decoder-1 to decoder-{iterations}, estimator and sink"
        )


def places_in(iterations: int) -> list[tuple[str, str | None]]:
    """Each actor, with None, and each link that a chip may have."""
    from streamrx.stages.turbo.links import Chain, modelled_links

    links = modelled_links(Chain(iterations, stage_names(iterations)))
    return [*((actor, None) for actor in all_actors(iterations)), *links]
