"""Declared options as flags, and the flags that several commands share.

A command decorated with `with_flags` takes parameters whose types are groups of options, such as
`Receiver`, and gets one flag for each option. `Annotated[Receiver, Offer(...)]` narrows the choice. An option
that two groups have is one flag, as the first declares it.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import typer

from streamrx.config.options import Declared, Offer, Options, is_stated
from streamrx.config.runtime import FORCE_HELP
from streamrx.config.sweep import SWEEP_OPTIONS
from streamrx.errors import InputError
from streamrx.files.writing import names_standard_output

Command = Callable[..., None]
OUTPUT, EFFORT = "Output", "Effort"


def flag(metavar: str | None, text: str, subject: str, *names: str) -> Any:
    """For a flag that is a command's own. A switch has no `metavar`, and needs its name."""
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=subject)


ForceFlag = Annotated[bool, flag(None, FORCE_HELP, OUTPUT, "--force")]
WorkersFlag = Annotated[int | None, flag("N", "Local processes.  [default: one a core]", EFFORT)]
SchedulerFlag = Annotated[str | None, flag("ADDRESS", "Run on this Dask cluster.", EFFORT)]
PlotFlag = Annotated[Path | None, flag("FILE", "Draw PER, BER and MSE: .png, .pdf or .svg.", OUTPUT)]
PerFlag = Annotated[
    float | None,
    flag(
        "RATE",
        "Also give each curve's SNR at this rate, and its gap to the first. --plot then draws PER alone.",
        OUTPUT,
    ),
]
VectorsFlag = Annotated[
    Path | None, flag("DIR", "Save all that went into and came out of each actor, as .npz and .hex.", OUTPUT)
]
CsvFlag = Annotated[str | None, flag("FILE", "Write a row for each result; - for standard output.", OUTPUT)]


def with_flags(command: Command) -> Command:
    own: list[inspect.Parameter] = []
    groups: dict[str, tuple[type[Options], list[Declared]]] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        hint = parameter.annotation
        kind, offer = get_args(hint) if get_origin(hint) is Annotated else (hint, Offer())
        if isinstance(kind, type) and issubclass(kind, Options):
            groups[name] = kind, offer.of(kind)
            own += (_parameter(each) for each in groups[name][1] if each.name not in {p.name for p in own})
        else:
            own.append(parameter)

    @functools.wraps(command)
    def gather(**given: Any) -> None:
        flags = {
            name: given.pop(name)
            for name in {each.name for _, offered in groups.values() for each in offered}
        }
        for name, (group, offered) in groups.items():
            values = {each.name: _value_of(each, flags[each.name]) for each in offered}
            given[name] = group(**{key: value for key, value in values.items() if value is not None})
        command(**given)

    return with_parameters(gather, own)


def with_parameters(command: Command, parameters: list[inspect.Parameter]) -> Command:
    """Have typer see these in place of the command's own."""
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def named_parameters(command: Command) -> list[inspect.Parameter]:
    """All but its `**` parameter."""
    return [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]


def sweep_parameter(each: Declared) -> inspect.Parameter:
    """Its default stands in the help only, so that the command can tell which flags were given."""
    option, default = each.option, each.default
    if each.type is bool and not is_stated(default):
        return _parameter(each)
    if each.type is bool:
        return _parameter(each._replace(type=bool | None, default=None))
    if default == ():
        return _parameter(each)
    if isinstance(default, range):
        default = f"{default[0]}:{default[-1]}:{default.step}"
    text = option.help if default is None else f"{option.help}  [default: {default}]"
    kind = str if option.axis or option.parse else each.type
    metavar = "LIST" if option.axis else option.metavar
    return _keyword(each.name, kind | None, None, flag(metavar, text, option.subject, each.flag))


def grid_of(given: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as keywords. An axis stays text."""
    options = ((SWEEP_OPTIONS[name], value) for name, value in given.items() if value is not None)
    return {each.name: value if each.option.axis else _value_of(each, value) for each, value in options}


def check_one_reader(csv: str | None, as_json: bool) -> None:
    if as_json and names_standard_output(csv):
        raise InputError("--json and --csv - both want standard output. Give --csv a file.")


def _parameter(each: Declared) -> inspect.Parameter:
    option, kind, default = each.option, each.type, each.default
    text, names = option.help, each.flag
    if not is_stated(default) and kind is bool:
        names, kind, default = f"{names}/--no-{names[2:]}", bool | None, None
    elif not is_stated(default):
        text, kind, default = f"{text}  [default: {default}]", int | None if kind is int else str | None, None
    elif default == ():
        kind, default = list[str] | None, None
    elif option.parse:
        kind = str if default else str | None
    return _keyword(each.name, kind, default, flag(option.metavar, text, option.subject, names))


def _value_of(each: Declared, given: Any) -> Any:
    if each.default == ():
        return tuple(given or ())
    return each.option.parse(given) if each.option.parse and given is not None else given


def _keyword(name: str, kind: Any, default: Any, option: Any) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )
