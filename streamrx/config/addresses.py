"""The stations whose frames are wanted."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from streamrx.config.options import Option, Options
from streamrx.errors import InputError

_SPELLINGS = re.compile(r"(XX:){5}XX|(XX-){5}XX|(XXXX\.){2}XXXX|X{12}".replace("X", "[0-9a-f]"))


def _checked(given: Any) -> tuple[str, ...]:
    """One address or several, each as the outputs spell it."""
    given = () if given is None else given
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return tuple(map(_with_colons, given if several else [given]))


def _with_colons(given: Any) -> str:
    if not (isinstance(given, str) and _SPELLINGS.fullmatch(text := given.strip().lower())):
        raise InputError(
            f"--address takes one MAC address, such as 02:00:00:00:00:01, not {given!r:.60}. "
            "Repeat it for several."
        )
    return bytes.fromhex(re.sub("[-:.]", "", text)).hex(":")


@dataclass(frozen=True, kw_only=True)
class Addresses(Options, subject="Output"):
    address: Annotated[
        str | Iterable[str] | None,
        Option("Output only the frames from or to this address. Repeatable.", "MAC", _checked),
    ] = ()

    def __post_init__(self) -> None:
        # An iterator can be read only once.
        object.__setattr__(self, "address", _checked(self.address))
        super().__post_init__()
