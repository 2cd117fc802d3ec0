"""Flags that take one number: what may be typed, and what is said of anything else."""

import inspect
import re
from collections.abc import Callable
from decimal import Decimal
from typing import get_args

from typer.models import OptionInfo

_WITH_UNIT = re.compile(r"([-+]?[0-9]{1,20}(?:\.[0-9]{0,20})?) ?([kKMG]?)(?i:Hz|S/s|sps)?")
_EXPONENTS = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9}
_SEVERAL = re.compile(r"[-+.e0-9]+([,:][-+.e0-9]+)+")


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
        if is_hertz and (match := _WITH_UNIT.fullmatch(str(given))):
            return float(Decimal(match[1]).scaleb(_EXPONENTS[match[2]]))
        try:
            return kind(given)
        except ValueError:
            pass
        wanted = (
            "number in Hz, such as 20e6, 20M or 2.437G"
            if is_hertz
            else "whole number"
            if kind is int
            else "number"
        )
        remedy = " For several, run it once for each." * bool(_SEVERAL.fullmatch(given))
        raise NotANumberError(f"{flag} takes one {wanted}, not {given!r:.40}.{remedy}")

    return number
