"""Rates, frequencies and times, under the names that recorders and scripts give them."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from streamrx.config.input import MAX_RATE, MIN_RATE, is_frequency

RATE_NAMES = r"fs|f_s|srate|samp(?:le|ling)?[ _-]?(?:rate|freq(?:uency)?)|ch1_clock|samples_per_second"
PERIOD_NAMES = r"xdelta|x[ _]?increment|samp(?:le|ling)[ _-]?(?:interval|period)"
VAGUE_RATE_NAMES, VAGUE_PERIOD_NAMES = r"sr|rate|(?:sample[ _-]?)?clock", r"dt"
"""These may mean something else, so they count only for want of the others, and if they could be a rate."""
CENTRE_NAMES = r"fc|f_c|inputcenter|(?:ch1_)?(?:cent(?:er|re)|carrier)[ _-]?freq(?:uency)?"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_2000_NS = 946_684_800 * 10**9


class Facts(NamedTuple):
    rate: float | None = None
    centre_hz: float | None = None


def facts_among(numbers: Iterable[tuple[str, float]]) -> Facts:
    """From named numbers in hertz and seconds. The first of each kind counts."""
    rates, vague_rates, centres, named = [], [], [], list(numbers)
    if (ratio := dict(named)).get("sample_rate_denominator"):  # Digital RF
        named.insert(0, ("fs", ratio.get("sample_rate_numerator", 0) / ratio["sample_rate_denominator"]))
    for name, value in named:
        name = name.lower().removesuffix("hz").rstrip("_")
        rate = rate_of_period(value) if re.fullmatch(f"{PERIOD_NAMES}|{VAGUE_PERIOD_NAMES}", name) else value
        if value > 0 and re.fullmatch(f"{RATE_NAMES}|{PERIOD_NAMES}", name):
            rates.append(rate)
        elif MIN_RATE <= rate <= MAX_RATE and re.fullmatch(f"{VAGUE_RATE_NAMES}|{VAGUE_PERIOD_NAMES}", name):
            vague_rates.append(rate)
        elif is_frequency(value) and re.fullmatch(CENTRE_NAMES, name):
            centres.append(value)
    return Facts(next(iter(rates + vague_rates), None), next(iter(centres), None))


def rate_of_period(seconds: float) -> float:
    return round(1 / seconds, 3) if seconds else math.inf


def frequency(value: object) -> float | None:
    """In Hz. None for whatever no radio is tuned to, such as the zero that stands for baseband."""
    try:
        return hertz if is_frequency(hertz := float(value)) else None  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None


def iso_time_ns(text: object) -> int | None:
    """The Unix time of an ISO 8601 date, in UTC unless it says otherwise. None unless pcap can hold it."""
    if not isinstance(text, str):
        return None
    fraction = re.search(r"(?<=\d\d)[.,]([0-9]+)", text)
    try:
        when = datetime.fromisoformat(text.replace(fraction[0], "") if fraction else text)
    except ValueError:
        return None
    seconds = (when.replace(tzinfo=when.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    nanoseconds = int(fraction[1][:9].ljust(9, "0")) if fraction else 0
    return seconds * 10**9 + nanoseconds if 0 <= seconds < 1 << 32 else None


def unix_time_ns(clock_ns: int | None) -> int | None:
    """The same time, or None if the clock was never set and so counts from when its radio was switched on."""
    return clock_ns if clock_ns is not None and _YEAR_2000_NS <= clock_ns < 10**9 << 32 else None


def nanoseconds_of(seconds: float, fraction: float = 0.0) -> int | None:
    """Their sum. They come apart, since a double holds today's Unix time only to a quarter microsecond."""
    if not (abs(seconds) < 1e18 and abs(fraction) < 1e18):
        return None
    return int(seconds) * 10**9 + round((seconds - int(seconds) + fraction) * 1e9)
