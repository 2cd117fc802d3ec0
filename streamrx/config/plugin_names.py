"""How a user's class is named: `module:Class`, or `module:Class(step=0.1)` with parameters.

A name is all that workers, traces and results hold. Reading one runs none of the user's code.
"""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from streamrx.errors import InputError

_LONGEST_PARAMETERS = 1000
_SCRIPT = "__main__"
_DEEPEST = 10
_PYTHONS_OWN = "_abc_", "__abstract", "__dict__", "__doc__", "__firstline", "__weakref__"


class PluginName(NamedTuple):
    path: str
    """`module:Class`."""
    literals: tuple[tuple[str, str], ...] = ()
    """The parameters' names and their values as Python writes them, in alphabetical order."""

    @classmethod
    def parse(cls, text: str) -> "PluginName":
        path, bracket, rest = text.partition("(")
        if not bracket:
            return cls(text)
        with suppress(SyntaxError, ValueError, TypeError):
            call = ast.parse(f"_({rest}", mode="eval").body if len(rest) <= _LONGEST_PARAMETERS else None
            if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
                name = cls(
                    path.strip(), tuple(sorted((k.arg or "", ast.unparse(k.value)) for k in call.keywords))
                )
                if len(name.parameters) == len(call.keywords) and "" not in name.parameters:
                    return name
        raise InputError(
            f"cannot read the parameters of {text!r:.100}: write them as (step=0.1, rule='fast'), each once, "
            f"with plain values, in at most {_LONGEST_PARAMETERS} characters"
        )

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: ast.literal_eval(literal) for name, literal in self.literals}

    @property
    def is_scripted(self) -> bool:
        """Whether it is of the running script or notebook, to which another process has no way."""
        return self.path.startswith(f"{_SCRIPT}:")

    @property
    def file(self) -> Path | None:
        """Its module's source. Looking for it imports any packages that it lies in, but not the module."""
        name = self.path.partition(":")[0]
        with suppress(Exception):  # Loading it will say what is wrong.
            spec = None if name in sys.modules else find_spec(name)
            return Path((spec and spec.origin) or sys.modules[name].__file__ or "")
        return None

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={literal}" for name, literal in self.literals)
        return f"{self.path}({listed})" if listed else self.path


HELD: dict[str, tuple[type, dict[str, Any]]] = {}
"""By path, the classes that no import finds, and the parameters that cannot be written down."""


def is_plugin(name: str) -> bool:
    return ":" in name


def is_class(given: Any) -> bool:
    """Whether it is a class, perhaps with parameters as in `functools.partial(Class, step=0.1)`."""
    return isinstance(given.func if isinstance(given, partial) and not given.args else given, type)


def name_of(given: Any) -> str:
    """The name for something that `is_class`. What no name can lead back to is kept in `HELD`."""
    kind: Any = given.func if isinstance(given, partial) else given
    parameters = given.keywords if isinstance(given, partial) else {}
    is_found = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    plain = {
        key: value.item() if getattr(value, "shape", None) == () else value
        for key, value in parameters.items()
    }
    listed = ", ".join(f"{key}={value!r}" for key, value in plain.items())
    try:
        name = PluginName.parse(f"{kind.__module__}:{kind.__name__}({listed})")
    except InputError:
        return _hold(kind, parameters)
    return str(name if is_found else name._replace(path=_hold(kind, {})))


def fingerprint(value: Any) -> str:
    """A digest of a class or its parameters. It rests on their content, and so is the same in another run."""
    digest = hashlib.sha256()
    for part in _contents(value, _DEEPEST, {}):
        digest.update(part)
    return digest.hexdigest()


def _contents(value: Any, depth: int, entered: dict[int, Any]) -> Iterator[bytes]:
    """`entered` has the objects that were looked into, since they may refer to each other."""
    inner: Iterable[Any] = ()
    if isinstance(value, type):
        own = (
            vars(kind) for kind in value.__mro__[:-1] if not kind.__module__.startswith(("streamrx.", "abc"))
        )
        inner = [[item for item in each.items() if not item[0].startswith(_PYTHONS_OWN)] for each in own]
    elif isinstance(function := getattr(value, "__func__", value), FunctionType):
        cells = [
            cell.cell_contents
            for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            if name != "__class__" and not repr(cell).endswith("empty>")
        ]
        inner = function.__code__, function.__defaults__, function.__kwdefaults__, cells
    elif isinstance(value, CodeType):
        inner = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, dict | list | tuple):
        inner = value.items() if isinstance(value, dict) else value
    elif hasattr(value, "tobytes"):
        yield value.tobytes()
    elif hasattr(value, "tolist"):  # The text of a tensor leaves most of it out.
        yield repr(value.tolist()).encode()
    elif hasattr(value, "__dict__") and not isinstance(value, ModuleType):
        inner = type(value).__name__, vars(value)
    else:
        yield repr(value).encode(errors="backslashreplace")
    if inner and depth and id(value) not in entered:
        entered[id(value)] = value
        for each in inner:
            yield from _contents(each, depth - 1, entered)


def _hold(kind: type, parameters: dict[str, Any]) -> str:
    """Keep it in `HELD`, under a path that tells it from any other, also in another run's results file."""
    path = f"{_SCRIPT}:{kind.__name__}#{fingerprint((kind, sorted(parameters.items())))[:8]}"
    while HELD.get(path, (kind,))[0] is not kind:  # A twin that differs in something further off
        path += "'"
    HELD[path] = kind, dict(parameters)
    return path


def split_names(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    names, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == "," and depth <= 0:
            names.append("")
        else:
            names[-1] += letter
    return [name.strip() for name in names]
