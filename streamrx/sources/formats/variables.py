"""Which of a file's named arrays are the samples, and what the others say of them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.base import Source
from streamrx.sources.facts import Facts, facts_among
from streamrx.sources.formats.arrays import ArraySource, LazyArray
from streamrx.sources.options import SourceOptions
from streamrx.sources.text.columns import component_named

_FEWEST_SAMPLES = 64

Variables = Mapping[str, LazyArray]
"""Numeric, and not empty. A part of a struct or a group is named like `capture.iq`."""


def open_among(variables: Variables, holder: str, options: SourceOptions) -> Source:
    name, samples = find_samples(variables, holder, options.variable)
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
    raise InputError(
        f"{holder} has {f'no {wanted!r}, but ' if wanted else ''}{listed}. Choose one with --variable."
    )


def find_facts(variables: Variables) -> Facts:
    def scalars() -> Iterator[tuple[str, float]]:
        for name, array in variables.items():
            if math.prod(array.shape) == 1 and array.dtype.kind != "c":
                yield from ((name.rpartition(".")[2], float(each.item())) for each in array.slabs(0, 1))

    return facts_among(scalars())


def complex_of(real: LazyArray, imaginary: LazyArray) -> LazyArray:
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)

    def slabs(axis: int, step: int) -> Iterator[NDArray[Any]]:
        for i, q in zip(real.slabs(axis, step), imaginary.slabs(axis, step), strict=True):
            slab = np.empty(i.shape, dtype)
            slab.real, slab.imag = i, q
            yield slab

    return LazyArray(real.shape, dtype, slabs)
