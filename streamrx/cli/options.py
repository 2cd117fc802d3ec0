"""Flags that several commands share.

A command decorated with `shared_flags` takes a parameter of type `Receiver` or `Runtime`, and gets one
flag for each of that class's fields.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from streamrx.config.receiver import DECODERS, DEMAPPERS, ESTIMATORS, Receiver
from streamrx.config.runtime import Runtime

Command = Callable[..., None]


def flag(kind: Any, text: str, *names: str, metavar: str | None = None) -> Any:
    return Annotated[kind, typer.Option(*names, help=text, metavar=metavar)]


def _algorithm(*names: str) -> Any:
    return flag(str, f"{', '.join(names)}, or your own as module:Class.", metavar="NAME")


FLAGS: dict[str, Any] = {
    "estimator": _algorithm(*ESTIMATORS),
    "threshold": flag(
        float | None,
        "The paper's c; inf turns puncturing off. [default: 2.5 up to two streams, else 2]",
        metavar="C",
    ),
    "iterations": flag(int, "Demapper and decoder pairs.", metavar="N"),
    "demapper": _algorithm("auto (max-log up to two streams, else mmse)", *DEMAPPERS),
    "decoder": _algorithm(*DECODERS),
    "timing": flag(str, "lockstep, or free: a demapper takes the newest estimate at hand.", metavar="NAME"),
    "lag": flag(int, "In lockstep, how many ticks old a demapper's estimate is.", metavar="TICKS"),
    "llr_bits": flag(
        int | None, "Quantise LLRs on the links to 2 to 16 bits. [default: float32]", metavar="N"
    ),
    "doppler_hz": flag(float, "The Doppler shift that the estimator allows for.", "--doppler", metavar="HZ"),
    "processes": flag(str, "auto (by core count), a number, or each (one an actor).", metavar="N"),
    "lanes": flag(str, "auto, or the most frames in one message; 1 is the paper's machine.", metavar="N"),
    "topology": flag(Path | None, "TOML: which node and process runs which actor.", metavar="FILE"),
    "scheduler": flag(str | None, "Run the nodes on this Dask cluster's workers.", metavar="ADDRESS"),
    "triage": flag(
        bool, "Try one cheap pass first; only frames that fail it enter the pipeline.", "--triage"
    ),
    "trace": flag(Path | None, "Write a Chrome trace, for Perfetto.", metavar="FILE"),
    "replay_trace": flag(Path | None, "Use the estimates that the run in this trace used.", metavar="FILE"),
    "symbol_clock": flag(str | None, "Let one symbol in every TIME, such as 500us.", metavar="TIME"),
    "delays": flag(
        list[str] | None,
        "Slow an actor (decoder-3=2ms) or a link, with jitter (estimator:demapper-*=2ms+1ms). Repeatable.",
        "--delay",
        metavar="WHERE=TIME",
    ),
    "restarts": flag(int, "Recoveries in a row before a fault ends the run; 0 for none.", metavar="N"),
    "patience": flag(float, "Silence after which a worker counts as frozen.", metavar="SECONDS"),
    "give_up": flag(float, "The longest wait for the pipeline to come together.", metavar="SECONDS"),
}


def count_or_word(text: str) -> Any:
    """`--processes` and `--lanes` take either."""
    return int(text) if text.strip().isdecimal() and len(text) < 10 else text


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "processes": count_or_word,
    "lanes": count_or_word,
    "delays": lambda texts: tuple(texts or ()),
}


def shared_flags(*left_out: str) -> Callable[[Command], Command]:
    """Fields that are `left_out`, or that the command has a parameter for, keep their defaults."""

    def decorate(command: Command) -> Command:
        parameters = inspect.signature(command).parameters
        groups = {name: p.annotation for name, p in parameters.items() if p.annotation in (Receiver, Runtime)}
        fields = {
            name: [
                f for f in dataclasses.fields(group) if f.name not in left_out and f.name not in parameters
            ]
            for name, group in groups.items()
        }

        @functools.wraps(command)
        def gather(**given: Any) -> None:
            for name, group in groups.items():
                values = {
                    f.name: _CONVERTERS.get(f.name, lambda v: v)(given.pop(f.name)) for f in fields[name]
                }
                given[name] = group(**values)
            command(**given)

        keyword = inspect.Parameter.KEYWORD_ONLY
        flags = [p.replace(kind=keyword) for name, p in parameters.items() if name not in groups] + [
            inspect.Parameter(
                f.name, keyword, default=None if f.default == () else f.default, annotation=FLAGS[f.name]
            )
            for group in fields.values()
            for f in group
        ]
        gather.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
        gather.__annotations__ = {parameter.name: parameter.annotation for parameter in flags}
        return gather

    return decorate
