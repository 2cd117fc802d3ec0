"""Flags that take one number: what may be typed, and what is said of anything else."""

import inspect
from collections.abc import Callable
from typing import get_args

from typer.models import OptionInfo

from streamrx.config.hertz import hertz_of, remedy_for_several
from streamrx.errors import InputError


class NotANumberError(Exception):
    """No `ValueError`, since typer would put its own words in place of ours."""

    def format_message(self) -> str:
        return str(self)


def read_numbers_plainly(command: Callable[..., None]) -> None:
    """Have typer read the command's numbers by our rules."""
    for name, parameter in inspect.signature(command).parameters.items():
        hint, option, *_ = (*get_args(parameter.annotation), None, None)
        if isinstance(option, OptionInfo) and hint in (int, float, int | None, float | None):
            flag = option.default if isinstance(option.default, str) else f"--{name.replace('_', '-')}"
            option.parser = _parser(flag, int if hint in (int, int | None) else float, option.metavar == "HZ")


def _parser(flag: str, kind: type[int | float], is_hertz: bool) -> Callable[[str], int | float]:
    def number(given: str) -> int | float:
        try:
            return hertz_of(flag, given) if is_hertz else kind(given)
        except InputError as error:
            raise NotANumberError(error) from None
        except ValueError:
            wanted = "whole number" if kind is int else "number"
            raise NotANumberError(
                f"{flag} takes one {wanted}, not {given!r:.40}.{remedy_for_several(given)}"
            ) from None

    return number
