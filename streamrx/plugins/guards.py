"""Wrappers that stand between a plug-in and the receiver.

Every array is copied on its way in and out, as a link between processes would copy it. So a plug-in that
writes in place changes nothing that another stage holds, and fares the same in `simulate` as in `decode`.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamrx.plugins.loading import Plugin
from streamrx.stages.arrays import Bits, Complexes, Floats, Indices
from streamrx.stages.codes.bcc.decoder import Decoder
from streamrx.stages.codes.ldpc.layered import LdpcDecoder
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting
from streamrx.stages.phy.format import FrameFormat


class _Guard:
    plugin: ClassVar[Plugin]
    _inner: Any

    def _ask(self, method: str, *arguments: Any) -> Any:
        return self.plugin.call(method, getattr(self._inner, method), *map(_copied, arguments))

    def _array(
        self, method: str, what: str, result: Any, shape: tuple[int, ...], dtype: type
    ) -> NDArray[Any]:
        """A copy of something that it returned."""
        try:
            array = np.asarray(result)
        except Exception:  # such as a ragged list, or a tensor on a GPU
            array = np.array(None)
        if array.dtype.kind not in ("biufc" if dtype is np.complex64 else "biuf"):
            found = f"{array.dtype} values" if isinstance(result, np.ndarray) else f"{result!r:.40}"
            raise self.plugin.fault(
                f"returned {found} from {method}, as {what}, where {dtype.__name__} is due"
            )
        if array.shape != shape:
            raise self.plugin.fault(
                f"returned {what} of shape {array.shape} from {method}, where {shape} is due"
            )
        if np.isnan(array).any():
            raise self.plugin.fault(f"returned NaN in {what} from {method}")
        with np.errstate(over="ignore"):
            return array.astype(dtype, order="C")

    def _parts(self, method: str, result: Any, names: Sequence[str]) -> Sequence[Any]:
        if not isinstance(result, tuple | list) or len(result) != len(names):
            found = "None" if result is None else f"a {type(result).__name__}"
            raise self.plugin.fault(f"returned {found} from {method}, where ({', '.join(names)}) is due")
        return result


class _GuardedEstimator(_Guard, Estimator):
    @classmethod
    def feeding_stages(cls, iterations: int) -> range:
        stages: range = cls.plugin.kind.feeding_stages(iterations)
        return stages

    def __init__(self, preamble: Estimate, setting: Setting) -> None:
        super().__init__(preamble, setting)
        self._inner, self._latest = self.plugin.make(_copied(preamble), setting), preamble

    def update(self, feedback: Sequence[Feedback]) -> None:
        self._ask("update", [_copied(row) for row in feedback])

    def estimate(self, symbol: int) -> Estimate:
        """An unchanged estimate stays the same object, and so is encoded only once."""
        method, result = f"estimate({symbol})", self._ask("estimate", symbol)
        named = [getattr(result, name) for name in Estimate._fields if hasattr(result, name)]
        parts = self._parts(method, named or result, Estimate._fields)
        fresh = Estimate(
            *(
                self._array(method, f"the {name}", part, like.shape, like.dtype.type)
                for name, part, like in zip(Estimate._fields, parts, self.preamble, strict=True)
            )
        )
        if not np.isfinite(fresh.channel).all():
            raise self.plugin.fault(f"returned a channel that is not finite from {method}")
        if not (fresh.noise + fresh.variance.sum(axis=1) > 0).all():
            raise self.plugin.fault(f"returned a noise that is not positive from {method}")
        if not all(map(np.array_equal, fresh, self._latest)):
            self._latest = fresh
        return self._latest


class _GuardedDemapper(_Guard, Demapper):
    def __init__(self, mode: FrameFormat) -> None:
        super().__init__(mode)
        self._inner = self.plugin.make(mode)

    def demap(self, received: Complexes, channel: Complexes, noise: Floats, prior: Floats) -> Floats:
        llr = self._ask("demap", received, channel, noise, prior)
        return self._array("demap", "LLRs", llr, prior.shape, np.float32)


class _GuardedDecoder(_Guard, Decoder):
    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._inner = self.plugin.make(lanes)

    def decode(self, llr: Floats, backward: Floats, tail_ends: Indices) -> tuple[Floats, Floats]:
        result = self._ask("decode", llr, backward, tail_ends)
        extrinsic, edge = self._parts("decode", result, ("LLRs", "backward metrics"))
        edge = np.zeros_like(backward) if edge is None else edge
        return (
            self._array("decode", "LLRs", extrinsic, llr.shape, np.float32),
            self._array("decode", "backward metrics", edge, backward.shape, np.float32),
        )

    def decide(self, llr: Floats) -> Bits:
        return self._array("decide", "bits", self._ask("decide", llr), llr.shape[:1], np.uint8)


class _GuardedLdpcDecoder(_Guard, LdpcDecoder):
    def __init__(self, base: Indices, z: int) -> None:
        super().__init__(base, z)
        self._inner = self.plugin.make(base.copy(), z)

    def decode(self, llr: Floats) -> Floats:
        return self._array("decode", "LLRs", self._ask("decode", llr), llr.shape, np.float32)

    def decide(self, llr: Floats) -> Bits:
        bits = self._array("decide", "bits", self._ask("decide", llr), llr.shape, np.float32)
        return np.asarray(bits != 0, np.uint8)


# By base class: its guard, and how many arguments it is made with.
_GUARDS: dict[type, tuple[type[_Guard], int]] = {
    Estimator: (_GuardedEstimator, 2),
    Demapper: (_GuardedDemapper, 1),
    Decoder: (_GuardedDecoder, 1),
    LdpcDecoder: (_GuardedLdpcDecoder, 2),
}


def guarded(plugin: Plugin, base: type) -> Any:
    """A subclass of `base` that does what the plug-in does."""
    if base not in _GUARDS:
        return plugin.kind
    guard, usual = _GUARDS[base]
    plugin.check_signature(usual)
    own = {"a_posteriori": plugin.kind.a_posteriori} if base is Estimator else {}
    return type(plugin.kind.__name__, (guard,), {"plugin": plugin, **own})


def _copied(given: Any) -> Any:
    if isinstance(given, Estimate | Feedback):
        return type(given)(*map(_copied, given))
    return given.copy() if isinstance(given, np.ndarray) else given
