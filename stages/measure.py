"""How results show themselves at a prompt: briefly, whatever they hold.

The arrays that a frame carries on request.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


class ShownByShapes:
    """For a dataclass that holds arrays, long bytes or many parts."""

    def __repr__(self) -> str:
        instance: Any = self
        names = (each.name for each in dataclasses.fields(instance) if each.repr)
        shown = ", ".join(f"{name} {_briefly(getattr(self, name))}" for name in names)
        return f"<{type(self).__name__} {shown}>"


def _briefly(value: object) -> str:
    if isinstance(value, np.ndarray):
        return str(value.shape)
    return f"({len(value)})" if isinstance(value, bytes | tuple) else repr(value)


@dataclass(frozen=True, eq=False, repr=False)
class Csi(ShownByShapes):
    """One frame's channel state information: the estimator's last word, or else the training's."""

    tones: NDArray[np.intp]
    """(tones,): the data tones' numbers, negative below the carrier."""
    channel: NDArray[np.complex64]
    """(antennas, space-time streams, tones), each antenna scaled to unit noise."""
    variance: NDArray[np.float32]
    """Of its error, as the estimator reckons it."""


@dataclass(frozen=True, eq=False, repr=False)
class Details(ShownByShapes):
    """What every iteration saw and made of one frame."""

    tones: NDArray[np.intp]
    """(tones,): the data tones' numbers, negative below the carrier."""
    received: NDArray[np.complex64]
    """(symbols, antennas, tones), each antenna scaled to unit noise."""
    channel: NDArray[np.complex64]
    """(iterations, symbols, antennas, space-time streams, tones): the estimate that each demapper used. A
    sounding frame has one iteration and one symbol here, and no symbols in the other arrays."""
    demapper_llr: NDArray[np.float32]
    """(iterations, symbols, streams, bits a point, tones): extrinsic, ln P(1)/P(0)."""
    decoder_llr: NDArray[np.float32]
    """The same, from the decoders."""
    constellation: NDArray[np.complex64]
    """(iterations, symbols, streams, tones): unbiased MMSE outputs after each iteration's cancellation."""
