"""The receiver's options, and the algorithms that their names stand for."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import dropwhile
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from streamrx.config.checks import one_of, real, switch, whole
from streamrx.config.chip import UNSET, check_places, commands_of, formats_of, model_of
from streamrx.config.chip_file import gathered, place_of, value_of
from streamrx.config.options import Option, Options, is_stated, unstated
from streamrx.config.plugin_names import PluginName, is_class, is_plugin, name_of
from streamrx.errors import InputError
from streamrx.stages.fixed.formats import QFormat, completed
from streamrx.stages.turbo.costs import Model

# Names map to `module:Class`, the form in which users name their own, so nothing loads before it is used.
ESTIMATORS = {
    "punctured": "streamrx.stages.estimators.punctured:PuncturedEstimator",
    "preamble": "streamrx.stages.estimators.preamble:PreambleEstimator",
    "joint": "streamrx.stages.estimators.joint.estimator:JointEstimator",
    "preamble-smoothed": "streamrx.stages.estimators.joint.estimator:SmoothedPreambleEstimator",
}
SIMULATED_ESTIMATORS = {
    "perfect": "streamrx.stages.estimators.perfect:PerfectEstimator",
    "song": "streamrx.stages.estimators.song:SongEstimator",
    "em-dd": "streamrx.stages.estimators.em_dd:EmDdEstimator",
}
DEMAPPERS = {
    "map": "streamrx.stages.demappers.a_posteriori:MapDemapper",
    "max-log": "streamrx.stages.demappers.a_posteriori:MaxLogDemapper",
    "mmse": "streamrx.stages.demappers.mmse:MmseDemapper",
    "nearby": "streamrx.stages.demappers.nearby:NearbyDemapper",
}
DECODERS = {
    "max-log": "streamrx.stages.codes.bcc.bcjr:MaxLogDecoder",
    "sova": "streamrx.stages.codes.bcc.sova:SovaDecoder",
    "log-map": "streamrx.stages.codes.bcc.bcjr:LogMapDecoder",
}
PAPERS_ESTIMATOR, TRIAGE_ESTIMATOR = "punctured", "joint"
_USUAL_ESTIMATOR = unstated(PAPERS_ESTIMATOR)
_NO_SKIPPING = unstated(False)
"""Unless a hardware file says so."""
FORMER_DECODER = "max-log"
"""The default of the first release. What was made with it goes on with it, if no decoder is named."""
MAX_DOPPLER_HZ = 50_000
TIMING, CHIP = "Timing and traces", "The modelled chip"
OF_THE_OPERATOR = "allow_external", "external_patience"
"""These options change no result, and no stored file has them."""


Algorithm = str | Any
"""A name. It may be given as a class of the user's own, or as a `functools.partial` of one."""
Table = Sequence[str] | Mapping[str, Any]
"""Entries `WHERE=VALUE`."""
ROLES = "estimator", "demapper", "decoder"


def _algorithm(kind: str, names: Iterable[str], remark: str = "") -> Option:
    known = tuple(names)

    def check(name: Any) -> str:
        if not isinstance(name, str) or (name not in known and not is_plugin(name)):
            raise InputError(
                f"unknown {kind} {name!r}: choose {', '.join(known)}, or your own as module:Class"
            )
        return str(PluginName.parse(str(name)))  # The default is of a subclass.

    return Option(
        f"{', '.join(known)}, or your own as module:Class or module:Class(name=value). {remark}".strip(),
        "NAME",
        check,
        parse=str,
        axis=kind,
    )


def _without_unset(entries: Iterable[str]) -> tuple[str, ...]:
    """Of several for one place, only the last. Those that are unset matter only after one that is set."""
    latest = {place_of(entry): entry for entry in reversed(list(entries))}
    return tuple(dropwhile(lambda entry: value_of(entry).lower() == UNSET, reversed(latest.values())))


@dataclass(frozen=True, kw_only=True)
class Receiver(Options, subject="Receiver"):
    """Everything that decides what the receiver makes of a frame."""

    estimator: Annotated[
        Algorithm,
        _algorithm(
            "estimator",
            (*ESTIMATORS, *SIMULATED_ESTIMATORS),
            f"Only simulate runs {', '.join(SIMULATED_ESTIMATORS)}. --triage prefers {TRIAGE_ESTIMATOR}.",
        ),
    ] = _USUAL_ESTIMATOR
    threshold: Annotated[
        float | None,
        Option(
            "The paper's c; inf turns puncturing off. [default: 2.5 up to two streams, else 2]",
            "C",
            real("the threshold", 0, math.inf),
            axis="threshold c",
        ),
    ] = None
    iterations: Annotated[
        int, Option("Demapper and decoder pairs.", "N", whole("iterations", 1, 32), axis="iterations")
    ] = 7
    demapper: Annotated[
        Algorithm,
        _algorithm(
            "demapper", ("auto", *DEMAPPERS), "auto is max-log, map or nearby up to two streams, else mmse."
        ),
    ] = "auto"
    decoder: Annotated[
        Algorithm,
        _algorithm(
            "decoder",
            ("auto", *DECODERS),
            "auto is max-log, scaled for the demapper. LDPC has a layered decoder, unless yours is for LDPC.",
        ),
    ] = "auto"
    rescue: Annotated[
        bool,
        Option(
            "Try again where the FCS fails, with a stronger receiver and list decoding: about 1 dB.",
            check=switch("rescue"),
            axis="rescue",
        ),
    ] = False
    timing: Annotated[
        Literal["lockstep", "free"],
        Option(
            "lockstep, or free: a demapper takes the newest estimate at hand.",
            "NAME",
            one_of("timing", "lockstep", "free"),
            subject=TIMING,
            parse=str,
            axis="timing",
        ),
    ] = "lockstep"
    lag: Annotated[
        int,
        Option(
            "In lockstep, how many ticks old a demapper's estimate is.",
            "TICKS",
            whole("lag", 1, 10_000),
            axis="feedback lag (ticks)",
        ),
    ] = 1
    llr_bits: Annotated[
        int | None,
        Option(
            "Quantise LLRs on the links to 2 to 16 bits. [default: none, which is float32]",
            "N",
            whole("the LLR word length", 2, 16),
            axis="LLR word length (bits)",
        ),
    ] = None
    doppler_hz: Annotated[
        float | None,
        Option(
            "The largest Doppler shift that the estimator allows for. [default: noticed from each frame]",
            "HZ",
            real("the Doppler shift", 0, MAX_DOPPLER_HZ),
            flag="--doppler",
        ),
    ] = None
    hardware: Annotated[
        Sequence[str | os.PathLike[str]],
        Option(
            "Model hardware time: the cost of an actor's work (decoder-*=3us) or of a link "
            "(estimator:*=1us), a TOML file of such costs, or example:asic. Repeatable.",
            "WHERE=TIME",
            subject=CHIP,
        ),
    ] = ()
    units: Annotated[
        Table,
        Option(
            "These actors share so many units: decoder-*=2. Repeatable. [default: one each]",
            "ACTORS=N",
            subject=CHIP,
        ),
    ] = ()
    fifo: Annotated[
        Table,
        Option(
            "A link holds at most so many messages: demapper-*:decoder-*=2. Repeatable. [default: no limit]",
            "FROM:TO=N",
            subject=CHIP,
        ),
    ] = ()
    fixed: Annotated[
        Table,
        Option(
            "Fixed point for a field: llr=Q4.2. The others are received, channel, noise, soft and edge, "
            "which variance, scale and common follow. Repeatable.",
            "FIELD=Qm.n",
            subject=CHIP,
        ),
    ] = ()
    ldpc_iterations: Annotated[
        int | None,
        Option(
            "The most that each LDPC decoder runs. [default: 16, and 50 more for the final decision]",
            "N",
            whole("LDPC iterations", 1, 1000),
            subject=CHIP,
            axis="LDPC iterations",
        ),
    ] = None
    ldpc_skip: Annotated[
        bool,
        Option(
            "An LDPC decoder skips a codeword whose checks held at the one before.",
            check=switch("ldpc_skip"),
            subject=CHIP,
            axis="LDPC skipping",
        ),
    ] = _NO_SKIPPING
    external: Annotated[
        Table,
        Option("That program is the actor: decoder-3=./decoder. Repeatable.", "ACTOR=COMMAND", subject=CHIP),
    ] = ()
    external_patience: Annotated[
        float,
        Option(
            "How long a program may take to start, or to answer.",
            "SECONDS",
            real("a program's time to answer, in seconds,", 0.1, 86400),
            subject=CHIP,
        ),
    ] = field(default=10.0, compare=False)
    allow_external: Annotated[
        bool,
        Option(
            "Start the programs that a hardware file or a saved packet names.",
            check=switch("allow_external"),
            subject=CHIP,
        ),
    ] = field(default=False, compare=False)

    def __post_init__(self) -> None:
        for role in ROLES:
            if is_class(given := getattr(self, role)):
                object.__setattr__(self, role, name_of(given))
        # Files are read once, here, so that workers, traces and results hold the model itself.
        vars(self).update({"ldpc_skip": False} | gathered(vars(self)))
        super().__post_init__()
        vars(self).update(
            units=_without_unset(self.units),
            fifo=_without_unset(self.fifo),
            fixed=tuple(f"{name}={format}" for name, format in formats_of(list(self.fixed)).items()),
        )
        vars(self).update(external=_without_unset(self.external) if self.commands else ())
        self._check_chip()

    def _check_chip(self) -> None:
        if model := self.model:
            check_places(model, self.iterations, (*ESTIMATORS, *SIMULATED_ESTIMATORS, *DEMAPPERS | DECODERS))
        elif self.units or self.fifo:
            flag = "--units" if self.units else "--fifo"
            raise InputError(f"{flag} changes only modelled time: add --hardware, such as example:asic")
        if self.llr_bits and "llr" in map(place_of, self.fixed):
            raise InputError("--llr-bits and --fixed llr= both give the LLRs a word: leave one out")

    @property
    def model(self) -> Model | None:
        """Of hardware."""
        costs = list(map(str, self.hardware))
        return model_of(costs, list(self.units), list(self.fifo)) if costs else None

    @property
    def is_a_chip(self) -> bool:
        """Whether any option describes one."""
        return bool(self.hardware or self.fixed or self.external or self.ldpc_iterations or self.ldpc_skip)

    @property
    def formats(self) -> dict[str, QFormat]:
        """By field."""
        return completed(formats_of(list(self.fixed)))

    @property
    def commands(self) -> dict[str, str]:
        """By actor, the program that is it."""
        return commands_of(list(self.external), self.iterations)

    def condition_for(self, role: str) -> str:
        """The name by which a model prices its estimator, demapper or decoder."""
        return PluginName.parse(getattr(self, role)).path

    @property
    def plugins(self) -> set[str]:
        """The users' classes that it would import, each as `module:Class`."""
        return {PluginName.parse(name).path for role in ROLES if is_plugin(name := getattr(self, role))}

    @property
    def scripted_plugins(self) -> list[str]:
        return [path for path in self.plugins if PluginName(path).is_scripted]

    @property
    def files_read(self) -> list[Path]:
        sources = (PluginName(path).file for path in self.plugins)
        return [*getattr(self.hardware, "files", ()), *filter(None, sources)]

    def for_triage(self) -> Self:
        """With the estimator that gains most, unless an option is about the paper's or about a chip."""
        is_chosen = is_stated(self.estimator) or self.threshold is not None or self.is_a_chip
        return self if is_chosen else replace(self, estimator=unstated(TRIAGE_ESTIMATOR))

    def check_stays_here(self) -> None:
        """For a run on a Dask cluster."""
        if self.external:
            raise InputError(
                "a Dask cluster's operator cannot allow the programs of --external: leave --scheduler out"
            )

    def check_importable_elsewhere(self, remedy: str) -> None:
        if scripted := self.scripted_plugins:
            raise InputError(f"workers cannot import {scripted[0]}: move it to a module, or give {remedy}")
