"""From options, some of them lists, to the points of a sweep."""

import math
import os
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice, product
from typing import Any

from streamrx.config.hardware import variants_of
from streamrx.config.options import Declared, unknown_option
from streamrx.config.own_channel import OwnChannel
from streamrx.config.plugin_names import split_names
from streamrx.config.sweep import AXES, DEFAULT_SNRS, SWEEP_OPTIONS, takes_names
from streamrx.errors import InputError
from streamrx.simulation.point import Point, point_with

MAX_POINTS = 10_000


def points_of(grid: Mapping[str, Any]) -> list[Point]:
    """Curve by curve, with the SNR innermost. Settings that an estimator ignores do not repeat it."""
    if unknown := grid.keys() - SWEEP_OPTIONS.keys():
        raise unknown_option(min(unknown), SWEEP_OPTIONS)
    options = {"snr": DEFAULT_SNRS, **grid}
    axes = {axis.name: values_of(axis, options[axis.name]) for axis in AXES if axis.name in options}
    if "channel" in axes:  # A file is read once, and not for each point.
        axes["channel"] = [OwnChannel.of(each) or each for each in axes["channel"]]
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


def values_of(axis: Declared, given: Any) -> list[Any]:
    """From one value, several, or text as the flag takes it."""
    if isinstance(given, str) and takes_names(axis):
        return [given] if isinstance(given, OwnChannel) or os.path.isfile(given) else split_names(given)  # noqa: PTH113
    if isinstance(given, str) and axis.type is not bool:
        return parse_numbers(axis.flag, given)
    is_one_channel = axis.name == "channel" and (isinstance(given, Mapping) or getattr(given, "ndim", 0) > 1)
    values = (
        list(given)
        if isinstance(given, Iterable) and not (is_one_channel or isinstance(given, str))
        else [given]
    )
    if not values:
        raise InputError(f"{axis.name} is empty: give at least one value")
    return values
