"""The receiver's settings, and the algorithms that their names stand for."""

import importlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

from streamrx.errors import InputError

if TYPE_CHECKING:
    from streamrx.stages.demappers.base import Demapper
    from streamrx.stages.dot11.modes import Mode
    from streamrx.stages.pipeline.design import Design

# Names map to `module:Class`, the form in which users name their own, so nothing loads before it is used.
ESTIMATORS = {
    "punctured": "streamrx.stages.estimators.punctured:PuncturedEstimator",
    "preamble": "streamrx.stages.estimators.preamble:PreambleEstimator",
    "joint": "streamrx.stages.estimators.joint.estimator:JointEstimator",
    "preamble-smoothed": "streamrx.stages.estimators.smoothed:SmoothedPreambleEstimator",
}
DEMAPPERS = {
    "map": "streamrx.stages.demappers.a_posteriori:MapDemapper",
    "max-log": "streamrx.stages.demappers.a_posteriori:MaxLogDemapper",
    "mmse": "streamrx.stages.demappers.mmse:MmseDemapper",
}
DECODERS = {
    "max-log": "streamrx.stages.decoders.bcjr:MaxLogDecoder",
    "sova": "streamrx.stages.decoders.sova:SovaDecoder",
    "log-map": "streamrx.stages.decoders.bcjr:LogMapDecoder",
}
SIMULATED_ESTIMATORS = ("perfect", "song", "em-dd")
MAX_ITERATIONS = 32
MAX_LAG = 10_000


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """Everything that decides what the receiver makes of a frame.

    An estimator, demapper or decoder is one of ours by name, or your own class as `module:Class`.
    """

    estimator: str = "punctured"
    threshold: float | None = None
    """The paper's c. None is 2.5 up to two streams and 2 above; infinity turns puncturing off."""
    iterations: int = 7
    demapper: str = "auto"
    """`auto` is `max-log` up to two streams and `mmse` above."""
    decoder: str = "max-log"
    timing: Literal["lockstep", "free"] = "lockstep"
    lag: int = 1
    """In lockstep, a demapper at tick t waits for estimate t - lag."""
    llr_bits: int | None = None
    """The word length of LLRs on the links; None is float32."""
    doppler_hz: float = 0.0
    """The largest Doppler shift that the estimator allows for."""

    def __post_init__(self) -> None:
        _check_name("estimator", self.estimator, (*ESTIMATORS, *SIMULATED_ESTIMATORS))
        _check_name("demapper", self.demapper, ("auto", *DEMAPPERS))
        _check_name("decoder", self.decoder, tuple(DECODERS))
        if self.timing not in ("lockstep", "free"):
            raise InputError(f"unknown timing {self.timing!r}: choose lockstep or free")
        check_whole("iterations", self.iterations, 1, MAX_ITERATIONS)
        check_whole("lag", self.lag, 1, MAX_LAG)
        check_real("the Doppler shift", self.doppler_hz, 0, 50_000)
        if self.llr_bits is not None:
            check_whole("the LLR word length", self.llr_bits, 2, 16)
        if self.threshold is not None:
            check_real("the threshold", self.threshold, 0, math.inf)


def check_whole(what: str, value: Any, low: int, high: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise InputError(f"{what} must be a whole number from {low} to {high}, not {value!r}")


def check_real(what: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, Real) or isinstance(value, bool) or not low <= float(value) <= high:
        raise InputError(f"{what} must be a number from {low:g} to {high:g}, not {value!r}")


def _check_name(kind: str, name: str, known: tuple[str, ...]) -> None:
    if not isinstance(name, str) or (name not in known and ":" not in name):
        raise InputError(f"unknown {kind} {name!r}: choose {', '.join(known)}, or your own as module:Class")


def plugins_of(receiver: Receiver) -> set[str]:
    """The users' classes that a receiver would import."""
    return {name for name in (receiver.estimator, receiver.demapper, receiver.decoder) if ":" in name}


def scripted_plugins(receiver: Receiver) -> list[str]:
    """Those of the script that is running, to which another process has no way."""
    return [name for name in plugins_of(receiver) if name.startswith("__main__:")]


def check_importable_elsewhere(receiver: Receiver, remedy: str) -> None:
    if scripted := scripted_plugins(receiver):
        raise InputError(f"workers cannot import {scripted[0]}: move it to a module, or give {remedy}")


def design_of(receiver: Receiver) -> "Design":
    """Load the algorithms that a receiver names."""
    from streamrx.stages.decoders.base import Decoder
    from streamrx.stages.demappers.base import Demapper
    from streamrx.stages.estimators.base import Estimator
    from streamrx.stages.pipeline.design import Design

    if receiver.estimator in SIMULATED_ESTIMATORS:
        raise InputError(
            f"the {receiver.estimator} estimator runs only in simulation: choose {', '.join(ESTIMATORS)}"
        )
    is_automatic = receiver.demapper == "auto"
    return Design(
        demapper=_automatic_demapper() if is_automatic else _load(receiver.demapper, DEMAPPERS, Demapper),
        decoder=_load(receiver.decoder, DECODERS, Decoder),
        estimator=_load(receiver.estimator, ESTIMATORS, Estimator),
        iterations=int(receiver.iterations),
        threshold=None if receiver.threshold is None else float(receiver.threshold),
        doppler_hz=float(receiver.doppler_hz),
        free=receiver.timing == "free",
        lag=int(receiver.lag),
        llr_bits=None if receiver.llr_bits is None else int(receiver.llr_bits),
    )


def _automatic_demapper() -> "Callable[[Mode], Demapper]":
    """Both are imported now, so that their kernels are compiled before the first frame."""
    from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
    from streamrx.stages.demappers.mmse import MmseDemapper

    return lambda mode: (MaxLogDemapper if mode.streams <= 2 else MmseDemapper)(mode)


def _load(name: str, ours: Mapping[str, str], base: type) -> Any:
    module, _, attribute = ours.get(name, name).partition(":")
    try:
        loaded = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot load {name!r}: {type(error).__name__}: {error}. "
            "Its module must be installed, or in a folder on PYTHONPATH."
        ) from error
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise InputError(f"{name!r} is not a subclass of streamrx.extend.{base.__name__}")
    if inspect.isabstract(loaded):
        missing = ", ".join(sorted(getattr(loaded, "__abstractmethods__", ())))
        raise InputError(f"{name!r} lacks the methods that it must define: {missing}")
    return loaded
