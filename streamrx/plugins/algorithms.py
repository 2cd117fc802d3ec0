"""Loading the algorithms that a receiver names, and checking them before any frame depends on them."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from numbers import Integral
from typing import Any

from streamrx.config.plugin_names import is_plugin
from streamrx.config.receiver import (
    DECODERS,
    DEMAPPERS,
    ESTIMATORS,
    ROLES,
    SIMULATED_ESTIMATORS,
    Receiver,
)
from streamrx.errors import InputError, describe
from streamrx.files.writing import shield_results
from streamrx.plugins.guards import guarded
from streamrx.plugins.loading import load_plugin
from streamrx.stages.codes.base import BlockDecoder
from streamrx.stages.codes.bcc.decoder import Decoder
from streamrx.stages.codes.ldpc.layered import LdpcDecoder, layered_decoder
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.demappers.nearby import NearbyDemapper
from streamrx.stages.estimators.base import Estimator, Traits
from streamrx.stages.llr import Quantiser
from streamrx.stages.numbering import all_stages
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.design import Design, decoder_behind, usual_demapper


def design_of(receiver: Receiver) -> Design:
    """For the actors, which know nothing but their samples."""
    if receiver.estimator in SIMULATED_ESTIMATORS:
        raise InputError(
            f"the {receiver.estimator} estimator runs only in simulation: choose {', '.join(ESTIMATORS)}"
        )
    return simulated_design_of(receiver, pipelined=True)


def simulated_design_of(receiver: Receiver, pipelined: bool) -> Design:
    receiver = receiver.plain()
    demapper = decoder = None
    if receiver.demapper != "auto":
        demapper = _load(receiver.demapper, "demapper", DEMAPPERS, Demapper)
    if receiver.decoder != "auto":
        decoder = _load(receiver.decoder, "decoder", DECODERS, Decoder, LdpcDecoder, BlockDecoder)
    for_ldpc, formats = _ldpc_decoder(receiver, decoder), receiver.formats

    def demapper_for(format: FrameFormat) -> Any:
        usual = usual_demapper(format)
        # In fixed point only max-log is exact, and so only it can be matched by a chip.
        return demapper or (MaxLogDemapper if usual is NearbyDemapper and "llr" in formats else usual)

    def new_demapper(format: FrameFormat) -> Demapper:
        if demapper_for(format) is MaxLogDemapper and "llr" in formats:
            from streamrx.stages.demappers.integer import IntegerMaxLogDemapper

            return IntegerMaxLogDemapper(format, 2 ** formats["llr"].fraction)
        made: Demapper = demapper_for(format)(format)
        return made

    def decoder_for(format: FrameFormat) -> Any:
        if for_ldpc and format.code.name == "ldpc":
            return for_ldpc
        return decoder or decoder_behind(demapper_for(format), format, "llr" in formats)

    def names(format: FrameFormat) -> dict[str, str]:
        ours = {path.rpartition(":")[2]: name for name, path in DEMAPPERS.items()}
        own = {role: receiver.condition_for(role) for role in ROLES}
        own |= {} if demapper else {"demapper": ours[demapper_for(format).__name__]}
        if format.code.name == "ldpc" and not (decoder and issubclass(decoder, LdpcDecoder)):
            return own | {"decoder": "layered"}
        return own | ({} if decoder and not issubclass(decoder, LdpcDecoder) else {"decoder": "max-log"})

    # Kernels are compiled ahead if their module is imported.
    rare = {"turbo.fixed_steps": formats, "demappers.integer": formats, "outside.jobs": receiver.external}
    for module, is_needed in rare.items():
        if is_needed:
            import_module(f"streamrx.stages.{module}")
    design = Design(
        demapper=new_demapper,
        decoder=decoder_for,
        estimator=_estimator(receiver.estimator),
        quantiser=Quantiser(receiver.llr_bits),
        iterations=receiver.iterations,
        threshold=receiver.threshold,
        doppler_hz=receiver.doppler_hz,
        free=receiver.timing == "free",
        lag=receiver.lag,
        model=receiver.model,
        names=names,
        counts_cycles=bool(receiver.external),
        formats=formats,
        has_plugins=bool(receiver.plugins),
    )
    if pipelined:
        _check_feeding_stages(receiver.estimator, design)
    return design


def traits_of(estimator: str) -> Traits:
    """A plug-in is not imported for this: opening a results file must run none of the code that it names."""
    return Traits() if is_plugin(estimator) else _estimator(estimator).traits


def _ldpc_decoder(receiver: Receiver, chosen: type | None) -> type | None:
    """Ours with the options of a chip, if there are any."""
    if not (receiver.ldpc_iterations or receiver.ldpc_skip):
        return None
    if chosen and issubclass(chosen, LdpcDecoder):
        raise InputError(f"--ldpc-iterations and --ldpc-skip are for our decoder, not for {receiver.decoder}")
    return layered_decoder(receiver.ldpc_iterations, receiver.ldpc_skip)


def _estimator(name: str) -> type[Estimator]:
    loaded: type[Estimator] = _load(name, "estimator", ESTIMATORS | SIMULATED_ESTIMATORS, Estimator)
    return loaded


def _load(name: str, role: str, ours: Mapping[str, str], *bases: type) -> Any:
    if name in ours:
        return load_plugin(ours[name], role).kind
    shield_results()
    plugin = load_plugin(name, role)
    if not (isinstance(plugin.kind, type) and issubclass(plugin.kind, bases)):
        public = " or ".join(base.__name__ for base in bases if base is not BlockDecoder)
        raise InputError(f"{name!r} is not a subclass of streamrx.extend.{public}")
    if inspect.isabstract(plugin.kind):
        missing = ", ".join(sorted(getattr(plugin.kind, "__abstractmethods__", ())))
        raise InputError(f"{name!r} lacks the methods that it must define: {missing}")
    return guarded(plugin, next(base for base in bases if issubclass(plugin.kind, base)))


def _check_feeding_stages(name: str, design: Design) -> None:
    """The estimator would wait for ever for a stage that does not exist."""
    stages, call = all_stages(design.iterations), f"{name}.feeding_stages({design.iterations})"
    try:
        named = iter(design.estimator.feeding_stages(design.iterations))
        # Lazily, since a mistaken range may be vast.
        stray = next(([each] for each in named if not isinstance(each, Integral) or each not in stages), None)
    except Exception as error:
        raise InputError(
            f"{call} must be a classmethod that gives stage numbers: {describe(error)}"
        ) from error
    if stray:
        raise InputError(
            f"{call} names stage {stray[0]!r:.40}, but {design.iterations} iterations have only the stages "
            f"0 to {stages[-1]}: demapper-k is 2k - 2, and decoder-k is 2k - 1"
        )
