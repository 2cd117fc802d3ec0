"""What a format's signal field tells a receiver, whether or not the frame can be decoded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from streamrx.stages.formats.base import Header
from streamrx.stages.simd.kernel import Bits


@dataclass(frozen=True)
class Signalled:
    """The facts that are reported of every frame."""

    format: str
    length: int
    mcs: int | None = None
    rate_mbps: int | None = None
    short_gi: bool = False
    aggregation: bool = False


class SigFields(NamedTuple):
    """Valid signal fields. They give a header, or the reason why we cannot decode the frame."""

    signalled: Signalled
    samples: int
    """The frame's length."""
    header: Header | None = None
    reason: str | None = None
    streams: int = 0
    """Spatial streams, each of which needs an antenna; 0 where the fields were not read that far."""

    @classmethod
    def of(cls, header: Header) -> "SigFields":
        format = header.format
        signalled = Signalled(
            format.name, header.length, format.mcs, format.rate_mbps, header.short_gi, header.aggregation
        )
        return cls(signalled, header.samples, header, None, format.streams)


class SigReader(NamedTuple):
    """How to know a format that poses as a 6 Mbit/s legacy frame, by the two symbols after L-SIG."""

    axes: tuple[complex, complex]
    """The axis of each symbol's BPSK: 1 or 1j."""
    read: Callable[[Bits, int], SigFields | None]
    """Given the 48 decoded bits and the frame's samples by L-SIG. None if the bits are not valid."""
