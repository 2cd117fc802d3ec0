"""Rates and frequencies, as users write them: `20e6`, `20M`, `2.437 GHz`, or a Wi-Fi channel."""

import re
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

from streamrx.errors import InputError
from streamrx.stages.phy.channels import channel_hertz

_WITH_UNIT = re.compile(r"([-+]?(?:[0-9]{1,20}\.?[0-9]{0,20}|\.[0-9]{1,20})) ?([kKMG]?)(?i:Hz|S/s|sps)?")
_EXPONENTS = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9}
_CHANNEL = re.compile(r"(?i)ch(?:annel)? ?([0-9]{1,9})(?: ?@ ?(2\.4|5|6) ?(?:GHz|G)?)?")
_SEVERAL = re.compile(r"(?:ch)?[-+.e0-9kMG]+([,:](?:ch)?[-+.e0-9kMG]+)+")


def remedy_for_several(text: str) -> str:
    return " For several, run it once for each." * bool(_SEVERAL.fullmatch(text))


def hertz_of(flag: str, given: Any, examples: str = "20e6, 20M or 2.437G") -> float:
    """Its range is checked elsewhere."""
    if isinstance(given, str) and (match := _WITH_UNIT.fullmatch(given.strip())):
        return float(Decimal(match[1]).scaleb(_EXPONENTS[match[2]]))
    if isinstance(given, str | Real):
        with suppress(ValueError, OverflowError):
            return float(given)
    raise InputError(
        f"{flag} takes one number in Hz, such as {examples}, not {given!r:.40}."
        + remedy_for_several(str(given))
    )


def frequency_of(given: Any) -> float:
    """As `hertz_of`, or a channel: `ch36`. Those at 6 GHz, whose numbers overlap, are as in `ch37@6G`."""
    if not (isinstance(given, str) and (match := _CHANNEL.fullmatch(given.strip()))):
        return hertz_of("--frequency", given, "2437e6 or 2.437G, or a channel, such as ch6 or ch37@6G")
    number = int(match[1])
    if hertz := channel_hertz(number, float(match[2]) if match[2] else None):
        return hertz
    if not match[2] and channel_hertz(number, 6):
        raise InputError(f"Only the 6 GHz band has a channel {number}: give --frequency ch{number}@6G.")
    raise InputError(
        f"--frequency {given.strip()} is no Wi-Fi channel. They are ch1 to ch14 at 2.4 GHz, ch32 to ch184 at "
        "5 GHz, and ch1@6G to ch233@6G."
    )
