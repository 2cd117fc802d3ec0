"""A model of hardware as users write it: entries `WHERE=COST`, and TOML files of them."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from streamrx.errors import InputError
from streamrx.files.documents import read_toml
from streamrx.stages.numbering import SINK, stage_names
from streamrx.stages.turbo.costs import UNITS, Cost

FORMAT, VERSION = "streamrx-hardware", 1
MAX_ENTRIES, MAX_ENTRY_CHARACTERS = 256, 500
CODES = ("bcc", "ldpc")
_EXAMPLES = Path(__file__).with_name("hardware_examples")
_CLOCK = "clock"
_NUMBER = r"(\d+\.?\d*|\.\d+)\s*"
_ENTRY = re.compile(r"(?:([^/=\s]+)/)?([^:/=\s]+)(?::([^:/=\s]+))?=([^=]+)")
_TERM = re.compile(rf"{_NUMBER}(ps|ns|us|µs|ms|s|cycles?)\s*(?:/\s*({'|'.join(UNITS)}))?")
_FREQUENCY = re.compile(rf"{_NUMBER}(k|M|G|)Hz")
_PICOSECONDS = {"ps": 1, "ns": 1e3, "us": 1e6, "µs": 1e6, "ms": 1e9, "s": 1e12}
_HERTZ = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_LONGEST_FIXED, _LONGEST_A_UNIT = 1e12, 1e7
"""In picoseconds. No sum of them can then overflow."""


class Entries(tuple[str, ...]):
    """A model's entries. The files that they came from are no part of its value."""

    files: tuple[Path, ...] = ()

    @classmethod
    def read_from(cls, files: Iterable[Path], entries: Iterable[str]) -> "Entries":
        made = cls(entries)
        made.files = tuple(files)
        return made


def entries_of(given: Any) -> Entries:
    """The entries given, and those of each file given. A later entry for the same place replaces a file's."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, Sequence) or not all(isinstance(each, str | os.PathLike) for each in items):
        raise InputError(f"hardware is a list, such as ['decoder-*=3us'], not {given!r:.80}")
    entries: list[tuple[str, bool]] = []
    files = list(getattr(given, "files", ()))
    for item in items:
        is_file = not isinstance(item, str) or "=" not in item or item.endswith(".toml")
        new = [
            re.sub(r"\s*([=:/])\s*", r"\1", each.strip())
            for each in (_read(item) if is_file else [str(item)])
        ]
        files += [_path_of(item)] if is_file else []
        places = {_place(each) for each in new}
        entries = [(old, is_filed) for old, is_filed in entries if not (is_filed and _place(old) in places)]
        entries += ((each, is_file) for each in new)
    if len(entries) > MAX_ENTRIES:
        raise InputError(f"a model of hardware has at most {MAX_ENTRIES} entries, not {len(entries)}")
    return Entries.read_from(files, (entry for entry, _ in entries))


def variants_of(given: Any) -> Iterator[Entries]:
    """The models of a sweep, in which an entry may list costs with commas."""
    entries = entries_of(given)
    choices = [
        [f"{_place(each)}={cost.strip()}" for cost in each.partition("=")[2].split(",")] for each in entries
    ]
    return (Entries.read_from(entries.files, each) for each in product(*choices))


def costs_of(entries: Sequence[str]) -> list[Cost]:
    """Raises `InputError` for what is not an entry."""
    clocks = [each.partition("=")[2] for each in entries if _place(each) == _CLOCK]
    if len(clocks) > 1:
        raise InputError(f"the hardware has one clock, but is given {len(clocks)}")
    cycle_ps = _cycle(clocks[0]) if clocks else None
    return [cost for entry in entries if _place(entry) != _CLOCK for cost in _terms(entry, cycle_ps)]


def check_places(costs: Sequence[Cost], iterations: int, estimators: Sequence[str]) -> None:
    """A misspelt name would silently cost nothing. A pattern need only match in a longer pipeline."""
    from streamrx.stages.turbo.links import Chain, modelled_links

    for cost in costs:
        where = cost.sender + (f":{cost.receiver}" if cost.receiver else "")
        longest = max(iterations, 2) if re.search(r"[*?\[]", where) else iterations
        links = modelled_links(Chain(longest, stage_names(longest)))
        actors = [(actor, None) for actor in dict.fromkeys([*(sender for sender, _ in links), SINK])]
        if not any(cost.applies(*place) for place in (*actors, *links)):
            raise InputError(
                f"the hardware has no actor or link {where!r:.60}: its actors are front-end, demapper-1 to "
                f"demapper-{iterations}, decoder-1 to decoder-{iterations}, estimator and sink"
            )
        if cost.condition not in (None, *CODES, *estimators) and ":" not in (cost.condition or ""):
            raise InputError(
                f"a cost can be for {', '.join((*CODES, *estimators))}, not {cost.condition!r:.40}"
            )


def _place(entry: str) -> str:
    return entry.partition("=")[0]


def _cycle(text: str) -> float:
    match = _FREQUENCY.fullmatch(text)
    if not match or not 1 <= (hertz := float(match[1]) * _HERTZ[match[2]]) <= 1e12:
        raise InputError(f"the hardware's clock is one frequency, such as 400MHz, not {text!r:.40}")
    return 1e12 / hertz


def _terms(entry: str, cycle_ps: float | None) -> Iterator[Cost]:
    if not (match := _ENTRY.fullmatch(entry)):
        raise InputError(f"{entry!r:.80} is not a cost: write ACTOR=3us, or FROM:TO=1us for a link")
    condition, sender, receiver, text = match.groups()
    if "," in text:
        raise InputError(f"{entry!r:.80} lists several costs, which only simulate and design sweep")
    units = []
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
        units.append((term[3], term[2] in _PICOSECONDS))
        yield Cost(sender, receiver, picoseconds, term[3], condition)
    if units.count((None, True)) > 1:
        raise InputError(f"modelled time has no jitter: give the worst case of {entry!r:.80} as one time")


def _examples() -> dict[str, Path]:
    return {f"example:{path.stem}": path for path in sorted(_EXAMPLES.glob("*.toml"))}


def _path_of(name: str | os.PathLike[str]) -> Path:
    return _examples().get(os.fspath(name), Path(name))


def _read(name: str | os.PathLike[str]) -> list[str]:
    path = _path_of(name)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a plain file, so not a model of hardware")
        document = read_toml(path)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the hardware model {os.fspath(name)!r:.200}: {getattr(error, 'strerror', error)}. "
            f"Give a TOML file, an entry such as decoder-*=3us, or {', '.join(_examples())}"
        ) from None
    return list(_filed_entries(document, path))


def _filed_entries(document: dict[str, Any], path: Path) -> Iterator[str]:
    if document.get("format") != FORMAT or type(version := document.get("version")) is not int:
        raise InputError(
            f'{path} is not a model of hardware: begin it with format = "{FORMAT}" and version = {VERSION}'
        )
    if version != VERSION:
        raise InputError(f"{path} has version {version}, and this release reads {VERSION}: upgrade streamrx")
    if unknown := document.keys() - {"format", "version", _CLOCK, "costs"}:
        raise InputError(f"{path} has the unknown key {min(unknown)!r:.40}: costs belong under [costs]")
    if not isinstance(table := document.get("costs"), dict) or not table:
        raise InputError(f"{path} has no [costs]")
    pairs = [(_CLOCK, document[_CLOCK])] if _CLOCK in document else []
    for key, value in table.items():
        pairs += (
            [(f"{key}/{inner}", cost) for inner, cost in value.items()]
            if isinstance(value, dict)
            else [(key, value)]
        )
    if len(pairs) > MAX_ENTRIES:
        raise InputError(
            f"a model of hardware has at most {MAX_ENTRIES} entries, not {len(pairs)} as in {path}"
        )
    for where, cost in pairs:
        if not isinstance(cost, str):
            raise InputError(f'in {path}, {where!r:.60} needs its unit, in quotes: such as "3us" or "400MHz"')
        if len(entry := f"{where}={cost}") > MAX_ENTRY_CHARACTERS:
            raise InputError(f"in {path}, {where!r:.60} has over {MAX_ENTRY_CHARACTERS} characters")
        yield entry
