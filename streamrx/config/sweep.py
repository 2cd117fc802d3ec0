"""The options of a sweep: a scenario's and a receiver's. Those with an axis may be lists."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from streamrx.config.checks import check_real, one_of, switch
from streamrx.config.link import Scenario
from streamrx.config.options import Declared, Option, Options, declared
from streamrx.config.receiver import CHIP, MAX_DOPPLER_HZ, Receiver
from streamrx.errors import InputError

ScheduleName = Literal["auto", "pipelined", "whole-packet"]
DEFAULT_SNRS = range(12, 19)


def _check_assumed_doppler(value: Any) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    return check_real("the Doppler shift to assume, unless auto,", value, 0, MAX_DOPPLER_HZ)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@dataclass(frozen=True, kw_only=True)
class SimulatedReceiver(Options, subject="Receiver"):
    """What only a simulation can choose of its receiver."""

    assumed_doppler_hz: Annotated[
        float | Literal["auto"] | None,
        Option(
            "The shift that the estimator allows for, or auto: it must notice motion. [default: --doppler]",
            "HZ",
            _check_assumed_doppler,
            flag="--assumed-doppler",
            parse=_number_or_word,
        ),
    ] = None
    schedule: Annotated[
        ScheduleName,
        Option(
            "pipelined, whole-packet, or auto: whole-packet for song and em-dd.",
            "NAME",
            one_of("schedule", "auto", "pipelined", "whole-packet"),
            parse=str,
        ),
    ] = "auto"


@dataclass(frozen=True, kw_only=True)
class _Shorthands(Options):
    """They stand for other options, and so are no settings."""

    short_gi: Annotated[bool, Option("The same as --gi short.", subject="Frames")] = False
    with_float: Annotated[
        bool, Option("Also run without --fixed, first, as the reference.", subject=CHIP)
    ] = False


def without_short_gi(options: Mapping[str, Any]) -> dict[str, Any]:
    """With `gi` in its place. It may be a list too."""
    given = dict(options)
    if (switches := given.pop("short_gi", False)) is False:
        return given
    if "gi" in given:
        raise InputError("--short-gi and --gi both choose the guard interval: leave one out")
    listed = switches if isinstance(switches, list | tuple) else [switches]
    return given | {"gi": ["short" if switch("short_gi")(each) else "long" for each in listed]}


LINK_OPTIONS = declared(Scenario) | {"snr": declared(Scenario)["snr"]._replace(default=DEFAULT_SNRS)}
# A simulation's --doppler is the channel's.
RECEIVER_OPTIONS = {name: each for name, each in declared(Receiver).items() if name != "doppler_hz"}
SWEEP_OPTIONS = LINK_OPTIONS | RECEIVER_OPTIONS | declared(SimulatedReceiver) | declared(_Shorthands)
NAMES_BY_KEY = {each.key: name for name, each in SWEEP_OPTIONS.items()}
"""From an option's key in results to its keyword."""
# A design's SNR is searched for, and its latency is the pipeline's.
DESIGN_OPTIONS = {
    name: each for name, each in SWEEP_OPTIONS.items() if name not in ("snr", "schedule", "rescue")
}


def takes_names(axis: Declared) -> bool:
    """Whether its values are names, and not numbers."""
    return str in (axis.type, axis.option.parse)


def _nesting(axis: Declared) -> tuple[bool, bool, bool]:
    """The link, then algorithms, then the receiver's numbers; but a curve runs along the SNR."""
    return axis.name == "snr", axis.name in RECEIVER_OPTIONS, not takes_names(axis)


AXES = sorted((each for each in SWEEP_OPTIONS.values() if each.option.axis), key=_nesting)
"""From the outermost loop to the innermost."""
