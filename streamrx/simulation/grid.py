"""From options, some of them lists, to the points of a sweep."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import product
from typing import Any, TypedDict

from streamrx.errors import InputError
from streamrx.config.receiver import Receiver
from streamrx.simulation.point import Point, Scenario, Schedule, point_of

MAX_POINTS = 10_000
DEFAULT_SNRS_DB = range(12, 19)


class Grid(TypedDict, total=False):
    """The flags of `streamrx simulate` that decide what is simulated. Lists are swept."""

    mcs: int | Iterable[int]
    snr: float | Iterable[float]
    bytes: int
    rx: int | None
    channel: str
    doppler_hz: float
    random_phases: bool
    iq: bool
    cfo: float
    clock_ppm: float
    seed: int

    estimator: str | Iterable[str]
    threshold: float | Iterable[float | None] | None
    iterations: int | Iterable[int]
    demapper: str | Iterable[str]
    decoder: str | Iterable[str]
    lag: int | Iterable[int]
    llr_bits: int | Iterable[int | None] | None
    assumed_doppler_hz: float | None
    schedule: Schedule


RECEIVER_AXES = ("estimator", "demapper", "decoder", "threshold", "iterations", "lag", "llr_bits")
RECEIVER_OPTIONS = (*RECEIVER_AXES, "assumed_doppler_hz", "schedule")
_SCENARIO_FIELDS = {"snr": "snr_db", "bytes": "length", "cfo": "cfo_hz"}


def points_of(grid: Mapping[str, Any]) -> list[Point]:
    """Curve by curve, with the SNR innermost. Settings that an estimator ignores do not repeat it."""
    if unknown := grid.keys() - Grid.__optional_keys__:
        raise TypeError(f"unknown option {min(unknown)!r}")
    fixed = {"snr": DEFAULT_SNRS_DB, **grid}
    schedule, assumed = fixed.pop("schedule", "auto"), fixed.pop("assumed_doppler_hz", None)
    axes = {name: _listed(name, fixed.pop(name)) for name in ("mcs", *RECEIVER_AXES, "snr") if name in fixed}
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count} points, and the most is {MAX_POINTS}: split it")
    points = []
    for values in product(*axes.values()):
        options = fixed | dict(zip(axes, values, strict=True))
        receiver = {name: options.pop(name) for name in RECEIVER_AXES if name in options}
        scenario = Scenario(**{_SCENARIO_FIELDS.get(name, name): value for name, value in options.items()})
        doppler_hz = scenario.doppler_hz if assumed is None else assumed
        points.append(point_of(scenario, Receiver(**receiver, doppler_hz=doppler_hz), schedule))
    return list(dict.fromkeys(points))


def parse_numbers(flag: str, text: str) -> list[float | None]:
    """Commas part numbers, `none`, and ranges FIRST:LAST[:STEP], which include their end."""
    values: list[float | None] = []
    for part in text.split(","):
        try:
            numbers = [None] if part.strip().lower() == "none" else _expand(*map(Decimal, part.split(":")))
        except (ArithmeticError, TypeError, ValueError):
            raise InputError(
                f"{flag} takes numbers such as 14 or 12,14, or a range FIRST:LAST:STEP of 1 to {MAX_POINTS} "
                f"values, not {part!r}"
            ) from None
        values += numbers
    return values


def _expand(first: Decimal, last: Decimal | None = None, step: Decimal = Decimal(1)) -> list[float]:
    """In decimal, so that the third tenth is 0.3."""
    steps = 0 if last is None else (last - first) / step
    if not 0 <= steps < MAX_POINTS:
        raise ValueError(steps)
    values = [float(first + each * step) for each in range(int(steps) + 1)]
    return [int(value) if value.is_integer() and abs(value) < 1e15 else value for value in values]


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise InputError(f"{name} is empty: give at least one value")
    return values
