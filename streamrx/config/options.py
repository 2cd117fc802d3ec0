"""How an option is declared. Its flag, its keyword, its check and its sweep axis all follow from this.

iterations: Annotated[int, Option("Demapper and decoder pairs.", "N", whole("iterations", 1, 32))] = 7
"""

import dataclasses
import difflib
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar

from streamrx.config.checks import Check


@dataclass(frozen=True)
class Option:
    help: str
    metavar: str | None = None
    """None for a switch."""
    check: Check | None = None
    _: KW_ONLY
    subject: str = ""
    """The heading in `--help`, if not its class's."""
    flag: str = ""
    """If not the name, with dashes."""
    parse: Callable[[Any], Any] | None = None
    """From the flag's text, where the option's type is more than a number or a string."""
    axis: str = ""
    """The label of an option that `simulate` can sweep."""
    key: str = ""
    """In results, if not the name."""


class _UnstatedWord(str):
    pass


class _UnstatedNumber(int):
    pass


class _UnstatedSwitch(int):
    def __repr__(self) -> str:
        return repr(bool(self))


def unstated(default: str | int) -> Any:
    """A default that depends on the run. It equals this value, yet can be told from the user's giving it."""
    return {str: _UnstatedWord, int: _UnstatedNumber, bool: _UnstatedSwitch}[type(default)](default)


def is_stated(value: object) -> bool:
    return not isinstance(value, _UnstatedWord | _UnstatedNumber | _UnstatedSwitch)


class Declared(NamedTuple):
    """An option, with what its field adds."""

    name: str
    type: Any
    default: Any
    option: Option

    @property
    def flag(self) -> str:
        return self.option.flag or f"--{self.name.replace('_', '-')}"

    @property
    def key(self) -> str:
        return self.option.key or self.name

    def checked(self, value: Any) -> Any:
        """The value as a plain Python one. Raises `InputError`."""
        is_unset = value is None and self.default is None
        return self.option.check(value) if self.option.check and not is_unset else value


Part = TypeVar("Part", bound="Options")


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of options, checked when it is made."""

    def __init_subclass__(cls, subject: str = "Options") -> None:
        _SUBJECTS[cls] = subject

    def __post_init__(self) -> None:
        for each in declared(type(self)).values():
            each.checked(getattr(self, each.name))

    def _settle(self, name: str, read: Callable[[Any], float]) -> float | None:
        """In `__post_init__`: put the number in place of whatever stands for it."""
        if (given := getattr(self, name)) is None:
            return None
        object.__setattr__(self, name, number := read(given))
        return number

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> Self:
        known = {field.name for field in dataclasses.fields(cls)}
        if unknown := keywords.keys() - known:
            raise unknown_option(min(unknown), known)
        return cls(**keywords)

    def plain(self) -> Self:
        """With one spelling for each value and no numpy scalars, fit to be compared and stored."""
        fields = declared(type(self))
        return dataclasses.replace(
            self, **{name: fields[name].checked(getattr(self, name)) for name in fields}
        )

    def part(self, group: type[Part]) -> Part:
        """The options that come from one of its base classes."""
        return group(**{name: getattr(self, name) for name in declared(group)})


_SUBJECTS: dict[type, str] = {}


def _declared(group: type) -> dict[str, Declared]:
    found = {}
    for field in dataclasses.fields(group):
        hint: Any = field.type
        for option in getattr(hint, "__metadata__", ()):
            home = next(base for base in group.__mro__ if field.name in base.__annotations__)
            headed = dataclasses.replace(option, subject=option.subject or _SUBJECTS[home])
            found[field.name] = Declared(field.name, hint.__origin__, field.default, headed)
    return found


declared: Callable[[Any], dict[str, Declared]] = cache(_declared)
"""A group's options by name, in order."""


@dataclass(frozen=True)
class Offer:
    """Which of a group's options a command offers. The others keep their defaults."""

    only: Container[str] | None = None
    without: Container[str] = ()
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Where the command's differ from the group's."""

    def of(self, group: type[Options]) -> list[Declared]:
        return [
            each._replace(default=self.defaults.get(name, each.default))
            for name, each in declared(group).items()
            if name not in self.without and (self.only is None or name in self.only)
        ]


def unknown_option(name: str, known: Iterable[str]) -> TypeError:
    near = difflib.get_close_matches(name, list(known), 1)
    return TypeError(f"unknown option {name!r}" + (f": did you mean {near[0]!r}?" if near else ""))
