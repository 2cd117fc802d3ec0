"""How I and Q are stored, and their conversion to complex64."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.scale import Scale

_COMPONENTS = {"i8": "i1", "u8": "u1"} | {
    f"{kind}{bits}_{order}": f"{mark}{kind}{bits // 8}"
    for kind, bits in (("i", 16), ("u", 16), ("i", 32), ("u", 32), ("f", 32), ("f", 64))
    for order, mark in (("le", "<"), ("be", ">"))
}
_ALIASES = {
    alias: name
    for name, aliases in {
        "ci8": "sc8 cs8 s8 i8 int8 complex16s",
        "cu8": "uc8 u8 uint8 complex16u",
        "ci16": "sc16 cs16 c16 s16 i16 int16 short ishort sc16q11 complex32s",
        "cu16": "uc16 u16 uint16 complex32u",
        "ci32": "sc32 cs32 s32 i32 int32",
        "cu32": "uc32 u32 uint32",
        "cf32": "fc32 f32 float32 float complex64 complex cfile",
        "cf64": "fc64 f64 float64 double complex128",
    }.items()
    for alias in (name, *aliases.split())
}


def full_scale_of(component: np.dtype[Any], size: int | None = None) -> float:
    """Half the range of integers, of which `size` bytes are used, and 1 for floating point."""
    return 2.0 ** (8 * (size or component.itemsize) - 1) if component.kind in "iu" else 1.0


@dataclass(frozen=True)
class SampleType:
    name: str
    """As SigMF spells it."""
    component: np.dtype[Any]
    """The type of I, and of Q."""

    @property
    def size(self) -> int:
        """Bytes a sample."""
        return 2 * self.component.itemsize

    @property
    def full_scale(self) -> float:
        return full_scale_of(self.component, self.size // 2)

    def values(self, data: bytes, count: int) -> NDArray[Any]:
        """The first so many numbers."""
        return np.frombuffer(data, self.component, count)


class ThreeByteType(SampleType):
    """Signed integers of 24 bits, as in WAV. Its `component` has four bytes, in the same order."""

    @property
    def size(self) -> int:
        return 6

    def values(self, data: bytes, count: int) -> NDArray[Any]:
        wide, first = np.zeros((count, 4), np.uint8), int(self.component.str[0] == "<")
        wide[:, first : first + 3] = np.frombuffer(data, np.uint8, 3 * count).reshape(count, 3)
        return np.asarray(wide.view(self.component)[:, 0] >> 8)


SAMPLE_TYPES = {f"c{name}": SampleType(f"c{name}", np.dtype(code)) for name, code in _COMPONENTS.items()}
THREE_BYTE_TYPES = {
    name: ThreeByteType(name, np.dtype(code)) for name, code in (("ci24_le", "<i4"), ("ci24_be", ">i4"))
}


def find_sample_type(text: str) -> SampleType | None:
    """Look up a SigMF name or an alias. The byte order is little-endian unless it ends in `be`."""
    name, order = text.strip().lower(), "le"
    if name not in _ALIASES and name.endswith(("le", "be")):
        name, order = name[:-2].rstrip("_-"), name[-2:]
    name = _ALIASES.get(name, "")
    return SAMPLE_TYPES.get(name) or SAMPLE_TYPES.get(f"{name}_{order}")


def sample_type_named(text: str) -> SampleType:
    if found := find_sample_type(text):
        return found
    if text.lower().startswith("r") and find_sample_type("c" + text[1:]):
        raise InputError(f"{text!r} is a real sample type, but 802.11 needs I and Q: record complex samples.")
    raise InputError(
        f"{text[:40]!r} is not a sample type. Give --format as ci8, cu8, ci16_le, cf32_le, cf64_le, "
        "another of SigMF's complex types, or text."
    )


class Converter:
    """Makes complex64 of one stream's numbers.

    Integers keep their counts, unsigned ones less half their range. Doubles far from 1 are scaled by a
    power of two, which changes only if their level leaps by some 200 dB.
    """

    _HEADROOM_BITS = 36
    _STEP_SAMPLES = 1 << 15

    def __init__(self, full_scale: float = 1.0) -> None:
        self._exponent, self._full_scale = 0, full_scale

    @property
    def scale(self) -> Scale:
        """Of the samples that it made last."""
        unit = math.ldexp(1.0, min(self._exponent, sys.float_info.max_exp - 1))
        return Scale((unit,), unit / self._full_scale)

    def __call__(self, pairs: NDArray[Any]) -> NDArray[np.complex64]:
        """(antennas, samples, 2), in any memory order -> a new (antennas, samples)."""
        kind, size = pairs.dtype.kind, pairs.dtype.itemsize
        with np.errstate(all="ignore"):
            if kind == "u":
                pairs = (pairs ^ (1 << 8 * size - 1)).view(f"i{size}")
            elif kind == "f" and size > 4:
                pairs = self._within_range(pairs)
            if pairs.strides[2] != size:
                return pairs.astype(np.float32, order="C").view(np.complex64)[..., 0]
            # Moving whole samples is several times quicker than moving I and Q one by one.
            if pairs.dtype == np.float32:
                return pairs.view(np.complex64)[..., 0].copy()
            if pairs.flags.c_contiguous:
                return pairs.astype(np.float32).view(np.complex64)[..., 0]
            samples = np.empty(pairs.shape[:2], np.complex64)
            # In steps that stay in the cache. A temporary as large as a chunk would be mapped anew each time.
            for first in range(0, pairs.shape[1], step := self._STEP_SAMPLES // len(pairs)):
                converted = pairs[:, first : first + step].astype(np.float32, order="K")
                samples[:, first : first + step] = converted.view(np.complex64)[..., 0]
            return samples

    def _within_range(self, pairs: NDArray[Any]) -> NDArray[Any]:
        for probe in (pairs[:, ::61], pairs):
            magnitudes = np.abs(probe[np.isfinite(probe) & (probe != 0)])
            if magnitudes.size:
                middle = magnitudes.size // 2
                exponent = math.frexp(np.partition(magnitudes, middle)[middle])[1]
                if abs(exponent - self._exponent) > self._HEADROOM_BITS:
                    self._exponent = exponent
                break
        return np.ldexp(pairs, -self._exponent) if self._exponent else pairs
