"""Options as a function's keywords, for `help`, editors and type checkers."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Generic, ParamSpec, Protocol, TypeVar

from streamrx.config.runtime import FilePath

P = ParamSpec("P")
R = TypeVar("R")
First = TypeVar("First", contravariant=True)
Result = TypeVar("Result", covariant=True)


class _TakesSource(Protocol[First, P, Result]):
    def __call__(self, source: First, *args: P.args, **kwargs: P.kwargs) -> Result: ...


class _TakesPath(Protocol[P, Result]):
    def __call__(self, path: FilePath, *args: P.args, **kwargs: P.kwargs) -> Result: ...


class Keywords(Generic[P]):
    """Decorators for a function whose `**options` are the fields of a group."""

    def __init__(self, group: Callable[P, Any]) -> None:
        assert dataclasses.is_dataclass(group)
        self._defaults = {field.name: field.default for field in dataclasses.fields(group)}

    def alone(self, function: Callable[..., R]) -> Callable[P, R]:
        return show_keywords(function, self._defaults)

    def after_source(self, function: Callable[[First], R]) -> _TakesSource[First, P, R]:
        return show_keywords(function, self._defaults)

    def after_path(self, function: Callable[..., R]) -> _TakesPath[P, R]:
        return show_keywords(function, self._defaults)


def show_keywords(function: Callable[..., R], defaults: Mapping[str, Any]) -> Callable[..., R]:
    """List these keywords in the function's signature, in place of its `**` parameter."""
    signature = inspect.signature(function)
    named = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    named += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=d) for name, d in defaults.items()
    ]
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    return function
