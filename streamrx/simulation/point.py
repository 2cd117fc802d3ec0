"""The points of a sweep, each a scenario and a receiver: from options that may be lists, and in results."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, islice, product
from pathlib import Path
from typing import Any

from streamrx.config.checks import switch
from streamrx.config.chip import model_of
from streamrx.config.chip_file import TABLES, Entries, gathered, variants_of
from streamrx.config.link import Scenario
from streamrx.config.options import Declared, unknown_option
from streamrx.config.own_channel import SUFFIXES, OwnChannel
from streamrx.config.plugin_names import split_names
from streamrx.config.receiver import OF_THE_OPERATOR, Receiver
from streamrx.config.sweep import (
    AXES,
    DEFAULT_SNRS,
    LINK_OPTIONS,
    NAMES_BY_KEY,
    RECEIVER_OPTIONS,
    SWEEP_OPTIONS,
    ScheduleName,
    SimulatedReceiver,
    takes_names,
    without_short_gi,
)
from streamrx.errors import InputError
from streamrx.plugins.algorithms import traits_of
from streamrx.stages.estimators.base import papers_threshold
from streamrx.stages.phy.mac import FCS_BYTES

# Saved packets are named by a digest of their settings, so these keep their places in front.
MAX_POINTS = 10_000
_LEADING_KEYS = "mcs snr_db estimator rx channel doppler_hz random_phases iq cfo_hz clock_ppm seed bytes"
LATER_KEYS: tuple[str, ...] = (
    "gi",
    "ampdu",
    "units",
    "fifo",
    "fixed",
    "ldpc_iterations",
    "ldpc_skip",
    "external",
)
LATER_KEYS += "ltf", "dcm", "midamble", "users"
"""In a table these come last, so that the other columns keep their places."""
_BUILT_ON = {"pipelined": "is built on the pipeline's ticks", "whole-packet": "iterates over whole packets"}


@dataclass(frozen=True)
class Point:
    """Make it with `point_of`, so that equal experiments compare equal."""

    scenario: Scenario
    receiver: Receiver
    whole_packet: bool

    def options(self) -> dict[str, Any]:
        """The keywords of `simulate` that give this point."""
        return {
            **{name: getattr(self.scenario, name) for name in LINK_OPTIONS},
            **{name: getattr(self.receiver, name) for name in RECEIVER_OPTIONS},
            "assumed_doppler_hz": "auto" if self.receiver.doppler_hz is None else self.receiver.doppler_hz,
            "schedule": "whole-packet" if self.whole_packet else "pipelined",
        }

    def settings(self) -> dict[str, Any]:
        """A JSON object, which `point_from` reads."""
        options = self.options() | {name: list(getattr(self.receiver, name)) for name in TABLES}
        options["channel"] = str(self.scenario.channel)
        return dict.fromkeys(_LEADING_KEYS.split()) | {
            SWEEP_OPTIONS[name].key: "inf" if value == math.inf else value
            for name, value in options.items()
            if name not in OF_THE_OPERATOR
        }


def files_read_by(points: Iterable[Point]) -> set[Path]:
    return {path for point in points for each in (point.scenario, point.receiver) for path in each.files_read}


def point_of(
    scenario: Scenario, receiver: Receiver, schedule: ScheduleName = "auto", notice_motion: bool = False
) -> Point:
    """Fill in the defaults that depend on the scenario, and clear the settings that have no effect.

    A receiver that names no Doppler shift is told the channel's, unless it is to `notice_motion`.
    """
    if not scenario.is_ofdm:
        if receiver.is_a_chip or receiver.rescue:
            raise InputError(
                "802.11b is decoded before the pipeline: it has no modelled chip, and no --rescue"
            )
        return Point(replace(scenario, rx=scenario.antennas, streams=None).plain(), Receiver().plain(), False)
    if receiver.doppler_hz is None and not notice_motion:
        receiver = replace(receiver, doppler_hz=scenario.doppler_hz)
    streams = scenario.format.streams if scenario.ppdu.phy.signals_streams else None
    scenario = replace(scenario, rx=scenario.antennas, streams=streams).plain()
    receiver = receiver.plain()
    estimator, traits = receiver.estimator, traits_of(receiver.estimator)
    chosen = traits.schedules[0] if schedule == "auto" else schedule
    if chosen not in traits.schedules:
        raise InputError(f"{estimator} {_BUILT_ON[traits.schedules[0]]}: leave out --schedule {chosen}")
    if traits.knows_channel and scenario.iq:
        raise InputError(
            f"behind the front end the true channel is not known: leave out {estimator}, or --iq"
        )
    if receiver.rescue and scenario.bytes <= FCS_BYTES:
        raise InputError(f"--rescue needs packets that are longer than their FCS of {FCS_BYTES} bytes")
    whole_packet = chosen == "whole-packet"
    if receiver.timing == "free" and not receiver.hardware:
        raise InputError("a simulation has no real delays, so --timing free needs --hardware")
    if whole_packet and receiver.hardware:
        raise InputError(
            f"--hardware models the pipeline, which {estimator} with --schedule whole-packet does not use"
        )
    if whole_packet and (flag := next(_flags_of_the_pipeline(receiver), None)):
        raise InputError(
            f"{flag} is for the pipeline, which {estimator} with --schedule whole-packet does not use"
        )
    if scenario.coding != "ldpc":
        receiver = replace(receiver, ldpc_iterations=None, ldpc_skip=False)
    if not traits.uses_threshold:
        receiver = replace(receiver, threshold=None)
    elif receiver.threshold is None:
        receiver = replace(receiver, threshold=papers_threshold(scenario.format.space_time_streams))
    if whole_packet or not traits.uses_feedback:
        receiver = replace(receiver, lag=1, timing="lockstep")
    return Point(scenario, receiver, whole_packet)


def _flags_of_the_pipeline(receiver: Receiver) -> Iterator[str]:
    return (
        SWEEP_OPTIONS[name].flag for name in ("fixed", "external", "ldpc_skip") if getattr(receiver, name)
    )


def point_with(options: dict[str, Any]) -> Point:
    """The inverse of `Point.options`. What is left out has its default."""
    model_of(options.get("hardware", ()))  # Refuses a file name: no stored file may make us read another.
    link, receiver = (
        {name: options[name] for name in group if name in options}
        for group in (LINK_OPTIONS, RECEIVER_OPTIONS)
    )
    simulated = SimulatedReceiver.of(
        {name: options[name] for name in options.keys() - link - receiver.keys()}
    )
    scenario, assumed = Scenario(**link), simulated.assumed_doppler_hz
    told = Receiver(**receiver, doppler_hz=None if assumed == "auto" else assumed)
    return point_of(scenario, told, simulated.schedule, notice_motion=assumed == "auto")


def point_from(settings: dict[str, Any]) -> Point:
    """The inverse of `Point.settings`. Raises KeyError, TypeError or ValueError for anything else."""
    if dict(settings).keys() & OF_THE_OPERATOR:
        raise ValueError("no stored file speaks for the operator")
    if missing := {"snr_db", "bytes", "estimator", "schedule"} - dict(settings).keys():
        raise KeyError(min(missing))
    if not isinstance(channel := settings.get("channel", ""), str) or channel.lower().endswith(SUFFIXES):
        raise ValueError("no stored file makes us read another")
    return point_with(
        {NAMES_BY_KEY[key]: math.inf if value == "inf" else value for key, value in settings.items()}
    )


def points_of(grid: Mapping[str, Any]) -> list[Point]:
    """Curve by curve, with the SNR innermost. Settings that an estimator ignores do not repeat it."""
    if unknown := grid.keys() - SWEEP_OPTIONS.keys():
        raise unknown_option(min(unknown), SWEEP_OPTIONS)
    options = {"snr": DEFAULT_SNRS, **without_short_gi(grid)} | gathered(grid)
    with_float = switch("with_float")(options.pop("with_float", False))
    versions = [options | {"fixed": Entries()}, options] if with_float else [options]
    axes = {axis.name: values_of(axis, options[axis.name]) for axis in AXES if axis.name in options}
    if "channel" in axes:  # A file is read once, and not for each point.
        axes["channel"] = [OwnChannel.of(each) or each for each in axes["channel"]]
    chips = list(islice(chain.from_iterable(map(variants_of, versions)), MAX_POINTS + 1))
    if (count := len(chips) * math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {count} points or more, and the most is {MAX_POINTS}: split it")
    places = (chip | dict(zip(axes, values, strict=True)) for chip, *values in product(chips, *axes.values()))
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
