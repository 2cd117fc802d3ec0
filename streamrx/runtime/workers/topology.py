"""Topology files: which node and process runs which actor, and how the nodes reach each other."""

import difflib
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import filter as matching
from pathlib import Path
from typing import Any, NoReturn

from streamrx.config.runtime import FilePath
from streamrx.errors import InputError
from streamrx.files.documents import read_toml
from streamrx.stages.numbering import FRONT_END, SINK, turbo_actors
from streamrx.transport.keys import Credentials, read_credentials
from streamrx.transport.network import is_loopback, resolve
from streamrx.wiring.placement import ProcessSpec, supervisor_process
from streamrx.wiring.protocol import SUPERVISOR

VERSION = 1
DEFAULT_PORT = 5611
_TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


@dataclass(frozen=True)
class Group:
    """One process, as the file has it."""

    key: str
    patterns: tuple[str, ...]
    cpus: tuple[int, ...] = ()


@dataclass(frozen=True)
class Node:
    groups: tuple[Group, ...] = ()
    host: str | None = None
    ports: range | None = None


@dataclass(frozen=True)
class Topology:
    nodes: dict[str, Node]
    """The supervisor's own is among them."""
    port: int | None = None
    cpus: tuple[int, ...] = ()
    """Of the supervisor's process."""
    keys: Path | None = None
    insecure: bool = False
    source: str = field(default="the topology", compare=False)

    @property
    def remote(self) -> list[str]:
        return [name for name in self.nodes if name != SUPERVISOR]

    @property
    def digest(self) -> str:
        """Equal for files that say the same. Each machine may keep its keys where it likes."""
        said = sorted(self.nodes.items()), self.cpus, self.keys is None
        return hashlib.sha256(repr(said).encode()).hexdigest()

    def place(self, iterations: int) -> list[ProcessSpec]:
        """The supervisor first, with every actor that the file does not place, and then the workers."""
        actors = turbo_actors(iterations)
        placed: dict[str, str] = {}
        workers = []
        for name, node in self.nodes.items():
            for number, group in enumerate(node.groups, 1):
                for pattern in group.patterns:
                    for actor in self._matches(pattern, actors, group.key):
                        if placed.setdefault(actor, group.key) != group.key:
                            self._refuse(f"{group.key}.actors", f"{actor} is already in {placed[actor]}")
                own = tuple(actor for actor in actors if placed.get(actor) == group.key)
                workers.append(ProcessSpec(f"{name}/{number}", name, own, group.cpus))
        return [supervisor_process([actor for actor in actors if actor not in placed], self.cpus), *workers]

    def credentials(self, name: str) -> Credentials | None:
        if self.keys is None:
            return None
        try:
            return read_credentials(self.keys, name, list(self.nodes))
        except (OSError, ValueError) as error:
            self._refuse("keys", f"{error}. Make the keys with `streamrx keys`, and copy them here")

    def listening_address(self, name: str) -> str | None:
        """Of the node that this machine is, if the file names its host."""
        if (host := self.nodes[name].host) is None:
            return None
        if is_loopback(address := resolve(host)) and not is_loopback(host):
            problem = (
                f"on this machine {host} means {address}, which no other can reach: give its IPv4 address"
            )
            self._refuse(_host_key(name), problem)
        return address

    def check_exposure(self, name: str) -> None:
        host = self.nodes[name].host
        if host and not (self.keys or self.insecure or is_loopback(host)):
            self._refuse(
                _host_key(name),
                f'{host} is not a loopback address. Add keys = "keys" at the top and run `streamrx keys`, or '
                "add insecure = true to let anyone on the network read and forge messages",
            )

    def _matches(self, pattern: str, actors: tuple[str, ...], key: str) -> list[str]:
        if pattern in (FRONT_END, SINK):
            self._refuse(f"{key}.actors", f"the {pattern} always runs in the supervisor's own process")
        if not (found := matching(actors, pattern)):
            count = len(actors) // 2
            known = f"demapper-1 to demapper-{count}, decoder-1 to decoder-{count} and estimator"
            self._refuse(f"{key}.actors", f"{pattern!r} matches no actor; this receiver has {known}")
        return found

    def _refuse(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self.source}: {key}: {problem}")


def _host_key(name: str) -> str:
    return f"{name}.host" if name == SUPERVISOR else f"nodes.{name}.host"


def read_topology(path: FilePath) -> Topology:
    path = Path(path)
    try:
        document = read_toml(path)
    except OSError as error:
        raise InputError(f"cannot read the topology {path}: {error.strerror}") from None
    return _parse(_TomlTable(document, "", str(path)), path.parent)


class _TomlTable:
    """A TOML table whose errors name the key."""

    def __init__(self, values: dict[str, Any], key: str, source: str) -> None:
        self.values, self.key, self.source = values, key, source

    def refuse(self, name: str, problem: str) -> NoReturn:
        raise InputError(f"{self.source}: {self._full(name)}: {problem}")

    def allow(self, *names: str) -> None:
        for name in self.values.keys() - names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(names)}"
            self.refuse(name, f"unknown key; {hint}")

    def get(self, name: str, kind: type, default: Any = None) -> Any:
        if name in self.values and type(self.values[name]) is not kind:
            self.refuse(name, f"must be {_TYPE_NAMES[kind]}, not {self.values[name]!r:.60}")
        return self.values.get(name, default)

    def items(self, name: str, kind: type) -> tuple[Any, ...]:
        items = self.get(name, list, [])
        for item in items:
            if type(item) is not kind:
                self.refuse(name, f"each item must be {_TYPE_NAMES[kind]}, not {item!r:.60}")
        return tuple(items)

    def table(self, name: str) -> "_TomlTable":
        return _TomlTable(self.get(name, dict, {}), self._full(name), self.source)

    def tables(self, name: str) -> Iterator["_TomlTable"]:
        for number, values in enumerate(self.items(name, dict), 1):
            yield _TomlTable(values, f"{self._full(name)}[{number}]", self.source)

    def _full(self, name: str) -> str:
        return f"{self.key}.{name}".removeprefix(".")


def _parse(top: _TomlTable, folder: Path) -> Topology:
    if top.get("version", int) != VERSION:
        top.refuse("version", f"this release reads topologies that begin with version = {VERSION}")
    top.allow("version", "keys", "insecure", SUPERVISOR, "nodes")
    keys, insecure = top.get("keys", str), top.get("insecure", bool, False)
    if keys is not None and insecure:
        top.refuse("insecure", "give either keys or insecure = true, not both")
    if keys is not None and (not keys.strip() or "\0" in keys):
        top.refuse("keys", "must name a folder")
    supervisor, others = top.table(SUPERVISOR), top.table("nodes")
    port = supervisor.get("port", int)
    if port is not None and not 0 < port < 65536:
        supervisor.refuse("port", f"must be from 1 to 65535, not {port}")
    nodes = {SUPERVISOR: _node(supervisor, "port", "cpus")}
    for name in others.values:
        if name == SUPERVISOR or not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII):
            others.refuse(
                name, "a node's name is made of letters, digits, '-', '_' and '.', and is not supervisor"
            )
        nodes[name] = _node(others.table(name))
        if not nodes[name].groups:
            others.refuse(f"{name}.processes", f"is missing; add [[nodes.{name}.processes]] with its actors")
    key_folder = None if keys is None else folder / Path(keys).expanduser()
    topology = Topology(nodes, port, _cpus(supervisor), key_folder, insecure, top.source)
    for name in nodes:
        topology.check_exposure(name)
    return topology


def _node(table: _TomlTable, *further_keys: str) -> Node:
    table.allow("host", "ports", "processes", *further_keys)
    host, ports = table.get("host", str), table.items("ports", int)
    if host is not None and (host == "0.0.0.0" or not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII)):
        table.refuse("host", f"must be the name or IPv4 address by which the others reach it, not {host!r}")
    if "ports" in table.values and not (len(ports) == 2 and 0 < ports[0] <= ports[1] < 65536):
        table.refuse("ports", "must be the first and the last port, such as [5700, 5720]")
    groups = []
    for process in table.tables("processes"):
        process.allow("actors", "cpus")
        if not (patterns := process.items("actors", str)):
            process.refuse("actors", 'is missing or empty; list some, such as ["demapper-1", "decoder-*"]')
        groups.append(Group(process.key, patterns, _cpus(process)))
    return Node(tuple(groups), host, range(ports[0], ports[1] + 1) if ports else None)


def _cpus(table: _TomlTable) -> tuple[int, ...]:
    cpus = table.items("cpus", int)
    if not all(0 <= cpu < 4096 for cpu in cpus):
        table.refuse("cpus", f"CPUs are numbered from 0, not {list(cpus)}")
    return cpus
