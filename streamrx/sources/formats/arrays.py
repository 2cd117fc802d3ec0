"""Arrays of samples, wherever they are kept, read a slab at a time.

Where a file has several named arrays, one is found to be the samples, and the others may state their rate.
"""

import math
import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Source, blank
from streamrx.sources.facts import Facts, facts_among
from streamrx.sources.formats.text_layout import component_named
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import Converter, full_scale_of
from streamrx.stages.limits import MAX_ANTENNAS

_FEWEST_SAMPLES = 64


class LazyArray(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    slabs: Callable[[int, int, int], Iterator[NDArray[Any]]]
    """(axis, step, start) -> the array from `start` on, cut along that axis. The others must be short."""
    can_seek: bool = True
    full_scale: float | None = None
    """If it is made of integers, which its `dtype` no longer shows."""


def sliced(array: Any) -> LazyArray:
    """Wrap anything that slices as numpy's arrays do, such as an HDF5 dataset."""

    def slabs(axis: int, step: int, start: int) -> Iterator[NDArray[Any]]:
        for first in range(start, array.shape[axis], step):
            yield array[(*[slice(None)] * axis, slice(first, first + step))]

    return LazyArray(array.shape, array.dtype, slabs)


class ArraySource(Source):
    def __init__(self, array: LazyArray, name: str, options: SourceOptions) -> None:
        self._array, self._described = array, f"{name} ({array.dtype.name}, shape {array.shape})"
        if array.dtype.kind not in "cfiu" or not array.shape:
            raise InputError(
                f"{self._described} is not an array of samples. Give complex (antennas, samples)."
            )
        self._axis, self.antennas, self._entries_a_sample = self._layout(options.channels)
        self.total_samples = array.shape[self._axis] // self._entries_a_sample if all(array.shape) else 0
        self.span, self._needed_from = self.total_samples, 0
        self.sample_rate = options.rate or self.sample_rate
        if options.sample_type:
            self.note(f"--format is not needed: {name} is an array of {array.dtype.name}.")

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        convert = Converter(self._array.full_scale or full_scale_of(self._array.dtype))
        each = self._entries_a_sample
        if first := min(self._needed_from, self.total_samples or 0):
            yield Chunk(blank(self.antennas, first))
        if first == self.total_samples:
            return
        for slab in self._array.slabs(self._axis, CHUNK_SAMPLES * each, first * each):
            if stop.is_set():
                return
            # With time as its first axis, every layout has the order of bare samples.
            values = np.moveaxis(slab, self._axis, 0)
            values = values[: len(values) // each * each]
            if values.dtype.kind == "c":
                values = values[..., None].view(values.real.dtype)
            samples = convert(values.reshape(-1, self.antennas, 2).transpose(1, 0, 2))
            self._scale = convert.scale
            yield Chunk(samples)

    def seek(self, position: int) -> None:
        self._needed_from = max(position, 0) * self._array.can_seek

    def close(self) -> None:
        """A run's summary outlives it, and must not keep the caller's array alive."""
        self._array = self._array._replace(slabs=lambda *cut: iter(()))

    def _layout(self, channels: int | None) -> tuple[int, int, int]:
        """The axis of time, the antennas, and how many steps along that axis make a sample."""
        shape, is_real, described = self._array.shape, self._array.dtype.kind != "c", self._described
        if not all(shape):
            return 0, max(1, min(shape[0], MAX_ANTENNAS)) if len(shape) > 1 else 1, 1
        axes = [axis for axis, length in enumerate(shape) if length != 1] or [0]
        if is_real and len(axes) == 1:
            self.note(f"Reading {described} as I and Q in turn, since it is real.")
            return axes[0], channels or 1, 2 * (channels or 1)
        lengths = [shape[axis] for axis in axes]
        if is_real:
            if len(axes) == 2 and lengths[0] < lengths[1]:
                axes, lengths = axes[::-1], lengths[::-1]
            if lengths[-1] % 2 or lengths[-1] > (2 * MAX_ANTENNAS if len(axes) == 2 else 2):
                raise InputError(f"{described} is real, with no axis for I and Q. Give complex samples.")
            self.note(f"Reading {described} as pairs of I and Q, since it is real.")
            if lengths[-1] > 2:
                return axes[0], self._checked(lengths[-1] // 2, channels), 1
            axes, lengths = axes[:-1], lengths[:-1]
        if len(axes) == 1:
            return axes[0], channels or 1, channels or 1
        if len(axes) == 2 and lengths[0] > MAX_ANTENNAS >= lengths[1]:
            self.note(f"Reading {described} with one {'column' if len(shape) == 2 else 'plane'} an antenna.")
            axes, lengths = axes[::-1], lengths[::-1]
        if len(axes) != 2 or lengths[0] > MAX_ANTENNAS:
            raise InputError(
                f"{described} must be (samples) or (antennas, samples), with 1 to {MAX_ANTENNAS} antennas."
            )
        return axes[1], self._checked(lengths[0], channels), 1

    def _checked(self, antennas: int, channels: int | None) -> int:
        if channels not in (None, antennas):
            raise InputError(f"{self._described} has {antennas} antennas. Leave out --channels.")
        return antennas


Variables = Mapping[str, LazyArray]
"""Numeric, and not empty. A part of a struct or a group is named like `capture.iq`."""


class _Bursts(Source):
    """Arrays in a row, as one recording."""

    def __init__(self, arrays: Variables, holder: str, options: SourceOptions) -> None:
        self._parts = [ArraySource(array, f"{name} in {holder}", options) for name, array in arrays.items()]
        first, names = self._parts[0], list(arrays)
        for name, part in zip(names, self._parts, strict=True):
            if part.antennas != first.antennas:
                raise InputError(
                    f"In {holder}, {names[0]:.40} has {first.antennas} antennas and {name:.40} has "
                    f"{part.antennas}. Give a pattern that matches the bursts of one recording."
                )
        self.antennas, self.sample_rate = first.antennas, first.sample_rate
        self.total_samples = self.span = sum(part.total_samples or 0 for part in self._parts)
        self._notes = (
            f"Reading {len(names):,} arrays of {holder} in a row, from {names[0]} to {names[-1]}.",
            *first.notes,
        )

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        for part in self._parts:
            for chunk in part.chunks(stop):
                self._scale = part.scale
                yield chunk

    def seek(self, position: int) -> None:
        for part in self._parts:
            part.seek(position)
            position -= part.total_samples or 0


def matching(names: Collection[str], pattern: str) -> list[str]:
    """That very name; or else those that fit it as a pattern, with the numbers in them in order."""

    def order(name: str) -> list[tuple[int, str]]:
        return [
            (len(part.lstrip("0")), part.lstrip("0")) if n % 2 else (0, part)
            for n, part in enumerate(re.split("([0-9]+)", name))
        ]

    return (
        [pattern]
        if pattern in names
        else sorted((name for name in names if fnmatchcase(name, pattern)), key=order)
    )


def open_among(variables: Variables, holder: str, options: SourceOptions) -> Source:
    source: Source
    names = matching(variables, options.variable or "")
    bursts = {name: variables[name] for name in names if math.prod(variables[name].shape) > 1}
    if len(bursts) > 1:
        source = _Bursts(bursts, holder, options)
    else:
        name, samples = find_samples(variables, holder, next(iter(bursts), options.variable))
        source = ArraySource(samples, f"{name} in {holder}", options)
        if not options.variable:
            source.note(f"Reading {name} from {holder}; --variable chooses another.")
    rate, source.centre_hz = find_facts(variables)
    options.settle_rate_aloud(source, holder, rate)
    return source


def find_samples(variables: Variables, holder: str, wanted: str | None) -> tuple[str, LazyArray]:
    if wanted and wanted in variables:
        return wanted, variables[wanted]
    long = {name: array for name, array in variables.items() if math.prod(array.shape) >= _FEWEST_SAMPLES}
    candidates = {name: array for name, array in long.items() if array.dtype.kind == "c"} or long
    parts = [[name for name in candidates if component_named(name) == part] for part in "IQ"]
    if not wanted and len(candidates) == 1:
        return next(iter(candidates.items()))
    if not wanted and len(parts[0]) == len(parts[1]) == 1:
        i, q = (variables[names[0]] for names in parts)
        if i.shape == q.shape and "c" not in (i.dtype.kind, q.dtype.kind):
            return f"{parts[0][0]} + j {parts[1][0]}", complex_of(i, q)
    if not long:
        raise InputError(f"{holder} has no array of samples. Save a complex vector, or a matrix of antennas.")
    listed = ", ".join(f"{name:.40} {array.shape}" for name, array in list(long.items())[:8])
    stem, count = Counter(name.rstrip("0123456789") for name in long).most_common(1)[0]
    pattern = f", or all in a row with --variable {shlex.quote(stem[:40] + '*')}" * (count > 2)
    raise InputError(
        f"{holder} has {f'no {wanted!r:.60}, but ' if wanted else ''}{listed}{', ...' * (len(long) > 8)}. "
        f"Choose one with --variable{pattern}."
    )


def find_facts(variables: Variables) -> Facts:
    def scalars() -> Iterator[tuple[str, float]]:
        for name, array in variables.items():
            if math.prod(array.shape) == 1 and array.dtype.kind != "c":
                yield from ((name.rpartition(".")[2], float(each.item())) for each in array.slabs(0, 1, 0))

    return facts_among(scalars())


def complex_of(real: LazyArray, imaginary: LazyArray) -> LazyArray:
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)

    def slabs(axis: int, step: int, start: int) -> Iterator[NDArray[Any]]:
        for i, q in zip(real.slabs(axis, step, start), imaginary.slabs(axis, step, start), strict=True):
            slab = np.empty(i.shape, dtype)
            slab.real, slab.imag = i, q
            yield slab

    return LazyArray(
        real.shape, dtype, slabs, real.can_seek and imaginary.can_seek, full_scale_of(real.dtype)
    )
