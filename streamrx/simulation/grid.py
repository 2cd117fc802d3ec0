"""From options, some of them lists, to the points of a sweep."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice, product
from typing import Any

from streamrx.config.hardware import variants_of
from streamrx.config.sweep import AXES, DEFAULT_SNRS
from streamrx.errors import InputError
from streamrx.simulation.point import Point, point_with

MAX_POINTS = 10_000


def points_of(grid: Mapping[str, Any]) -> list[Point]:
    """Curve by curve, with the SNR innermost. Settings that an estimator ignores do not repeat it."""
    options = {"snr": DEFAULT_SNRS, **grid}
    axes = {axis.name: _listed(axis.name, options[axis.name]) for axis in AXES if axis.name in options}
    models = list(islice(variants_of(options.get("hardware", ())), MAX_POINTS + 1))
    axes = {"hardware": models} | axes
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count} points or more, and the most is {MAX_POINTS}: split it")
    places = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    return list(dict.fromkeys(point_with(options | place) for place in places))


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
