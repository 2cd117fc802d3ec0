"""The options that describe a chip, gathered from entries `WHERE=VALUE` and from TOML files of them."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from streamrx.config.options import is_stated
from streamrx.errors import InputError
from streamrx.files.documents import read_toml

FORMAT, VERSION = "streamrx-hardware", 2
MAX_ENTRIES, MAX_ENTRY_CHARACTERS = 256, 500
CLOCK = "clock"
TABLES = {
    "hardware": "decoder-*=3us",
    "units": "decoder-*=2",
    "fifo": "demapper-*:decoder-*=2",
    "fixed": "llr=Q4.2",
    "external": "decoder-3=./decoder",
}
"""The options that are lists of entries, each with an example. In a file, the first is called `costs`."""
_SWEPT = "hardware", "units", "fifo", "fixed"
_SINGLE = "ldpc_iterations", "ldpc_skip"
_EXAMPLES = Path(__file__).with_name("hardware_examples")


class Entries(tuple[str, ...]):
    """One option's. Where they came from is no part of its value."""

    files: tuple[Path, ...] = ()
    filed: frozenset[str] = frozenset()
    """The places whose entries are those of a file."""

    def replaced(self, entries: Iterable[str]) -> "Entries":
        made = Entries(entries)
        made.files, made.filed = self.files, self.filed
        return made


def place_of(entry: str) -> str:
    return entry.partition("=")[0]


def value_of(entry: str) -> str:
    return entry.partition("=")[2]


def gathered(options: Mapping[str, Any]) -> dict[str, Any]:
    """Each of `TABLES` as `Entries`, and whatever else the files of `hardware` say.

    An entry that comes after a file replaces the file's own for the same place. Other options come last.
    """
    tables = {name: _Table(options.get(name, ())) for name in TABLES}
    single: dict[str, Any] = {}
    for item in _listed("hardware", options.get("hardware", ())):
        if isinstance(item, str) and "=" in item and not item.endswith(".toml"):
            tables["hardware"].add([item])
            continue
        document = _read(item)
        if (commands := document["external"]) and not options.get("allow_external"):
            raise InputError(
                f"{os.fspath(item)} would start the program {value_of(commands[0])!r:.200}. "
                "If you trust it, add --allow-external"
            )
        for name, table in tables.items():
            table.add(document[name], _path_of(item))
        single |= {name: document[name] for name in _SINGLE if name in document}
    for name in list(TABLES)[1:]:
        tables[name].add(list(map(str, _listed(name, options.get(name, ())))))
    stated = {name: options[name] for name in _SINGLE if _is_given(options.get(name))}
    return single | stated | {name: table.entries(name) for name, table in tables.items()}


def _is_given(value: Any) -> bool:
    return value is not None and is_stated(value)


def variants_of(options: Mapping[str, Any]) -> Iterator[dict[str, Entries]]:
    """The chips of a sweep, in which an entry may list values with commas. The options are `gathered`."""
    choices = [
        [(name, f"{place_of(entry)}={value.strip()}") for value in value_of(entry).split(",")]
        if "=" in entry
        else [(name, entry)]
        for name in _SWEPT
        for entry in options[name]
    ]
    for chosen in product(*choices):
        yield {name: options[name].replaced(entry for of, entry in chosen if of == name) for name in _SWEPT}


class _Table:
    def __init__(self, given: Any) -> None:
        self._files, self._filed = list(getattr(given, "files", ())), set(getattr(given, "filed", ()))
        self._entries: list[tuple[str, bool]] = []

    def add(self, entries: Sequence[str], file: Path | None = None) -> None:
        new = ["=".join(_tidied(*entry.split("=", 1))) for entry in entries]
        places = set(map(place_of, new))
        kept = (each for each in self._entries if not (each[1] and place_of(each[0]) in places))
        self._entries = [*kept, *((entry, bool(file)) for entry in new)]
        self._files += filter(None, [file])

    def entries(self, name: str) -> Entries:
        if (count := len(self._entries)) > MAX_ENTRIES:
            raise InputError(f"{name} has at most {MAX_ENTRIES} entries, not {count}")
        made = Entries(entry for entry, _ in self._entries)
        filed = (place_of(entry) for entry, is_filed in self._entries if is_filed)
        made.files, made.filed = tuple(self._files), frozenset({*self._filed, *filed})
        return made


def _tidied(place: str, *value: str) -> list[str]:
    return [re.sub(r"\s*([:/])\s*", r"\1", place.strip()), *map(str.strip, value)]


def _listed(name: str, given: Any) -> Sequence[str | os.PathLike[str]]:
    if isinstance(given, Mapping):
        return [f"{place}={_joined(value)}" for place, value in given.items()]
    items = [given] if isinstance(given, str | os.PathLike) else () if given is None else given
    if not isinstance(items, Sequence) or not all(isinstance(each, str | os.PathLike) for each in items):
        raise InputError(f"{name} is a list, such as [{TABLES[name]!r}], not {given!r:.80}")
    return items


def _joined(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple | range) else str(value)


def _examples() -> dict[str, Path]:
    return {f"example:{path.stem}": path for path in sorted(_EXAMPLES.glob("*.toml"))}


def _path_of(name: str | os.PathLike[str]) -> Path:
    return _examples().get(os.fspath(name), Path(name))


def _read(name: str | os.PathLike[str]) -> dict[str, Any]:
    """Its options, with a list of entries for each of `TABLES`."""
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
    _check_head(document, path)
    keys = {"costs": "hardware"} | {key: key for key in list(TABLES)[1:]}
    single = {key: key.replace("-", "_") for key in document if key.replace("-", "_") in _SINGLE}
    if unknown := document.keys() - {"format", "version", CLOCK, *keys, *single}:
        raise InputError(
            f"{path} has the unknown key {min(unknown)!r:.40}: costs belong under [costs], and the other "
            f"tables are {', '.join(list(keys)[1:])}"
        )
    if not any(document.get(key) for key in (*keys, *single)):
        raise InputError(f"{path} has no [costs]")
    options = {option: list(_filed_entries(document, key, path)) for key, option in keys.items()}
    return options | {option: document[key] for key, option in single.items()}


def _check_head(document: dict[str, Any], path: Path) -> None:
    if document.get("format") != FORMAT or type(version := document.get("version")) is not int:
        raise InputError(
            f'{path} is not a model of hardware: begin it with format = "{FORMAT}" and version = {VERSION}'
        )
    if not 1 <= version <= VERSION:
        raise InputError(
            f"{path} has version {version}, and this release reads up to {VERSION}: upgrade streamrx"
        )


def _filed_entries(document: dict[str, Any], key: str, path: Path) -> Iterator[str]:
    if not isinstance(table := document.get(key, {}), dict):
        raise InputError(f"in {path}, {key} must be a table: write [{key}] on a line above its entries")
    pairs = [(CLOCK, document[CLOCK])] if key == "costs" and CLOCK in document else []
    for where, value in table.items():
        is_condition = key == "costs" and isinstance(value, dict)
        pairs += (
            [(f"{where}/{inner}", cost) for inner, cost in value.items()]
            if is_condition
            else [(where, value)]
        )
    if len(pairs) > MAX_ENTRIES:
        raise InputError(
            f"a model of hardware has at most {MAX_ENTRIES} entries, not {len(pairs)} as in {path}"
        )
    for where, value in pairs:
        if where.replace("-", "_") in (*_SINGLE, CLOCK) and where in table:
            if where != CLOCK or key != "costs":
                raise InputError(f"in {path}, {where} is no part of [{key}]: move it above the first table")
        elif key == "costs" and not isinstance(value, str):
            raise InputError(f'in {path}, {where!r:.60} needs its unit, in quotes: such as "3us" or "400MHz"')
        if len(entry := f"{where}={_joined(value)}") > MAX_ENTRY_CHARACTERS:
            raise InputError(f"in {path}, {where!r:.60} has over {MAX_ENTRY_CHARACTERS} characters")
        yield entry
