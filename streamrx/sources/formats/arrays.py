"""Arrays of samples, in memory or in a `.npy` file."""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from threading import Event
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.base import CHUNK_SAMPLES, Chunk, Source
from streamrx.sources.feeds import reading
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import Converter
from streamrx.stages.limits import MAX_ANTENNAS


class ArraySource(Source):
    """`fetch` gives the array anew for each chunk, so that a mapped file's pages do not stay resident."""

    def __init__(self, fetch: Callable[[], NDArray[Any]], name: str, options: SourceOptions) -> None:
        self._fetch, self._name, self._channels = fetch, name, options.channels
        self.antennas, self.total_samples, _ = self._pairs().shape
        self.sample_rate = options.rate or self.sample_rate
        if options.sample_type:
            self.note(f"--format is not needed: {name} is an array of {fetch().dtype.name}.")

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        convert = Converter()
        for first in range(0, self.total_samples or 0, CHUNK_SAMPLES):
            if stop.is_set():
                return
            yield Chunk(convert(self._pairs()[:, first : first + CHUNK_SAMPLES]))

    def _pairs(self) -> NDArray[Any]:
        """A view of the array as (antennas, samples, I and Q)."""
        array = self._fetch()
        described = f"{self._name} ({array.dtype.name}, shape {array.shape})"
        if array.dtype.kind not in "cfiu" or array.ndim == 0:
            raise InputError(f"{described} is not an array of samples. Give complex (antennas, samples).")
        if array.size == 0:
            return np.empty((max(1, min(len(array), MAX_ANTENNAS)) if array.ndim > 1 else 1, 0, 2))
        is_matrix = array.ndim == 2
        array = np.atleast_1d(array.squeeze())
        if array.dtype.kind == "c":
            pairs = array[..., None].view(array.real.dtype)
        else:
            pairs = self._paired(array, described)
        if pairs.ndim == 2:
            antennas = self._channels or 1
            pairs = pairs[: len(pairs) // antennas * antennas].reshape(-1, antennas, 2).transpose(1, 0, 2)
        elif pairs.ndim == 3 and len(pairs) > MAX_ANTENNAS >= pairs.shape[1]:
            self.note(f"Reading {described} with one {'column' if is_matrix else 'plane'} an antenna.")
            pairs = pairs.transpose(1, 0, 2)
        if pairs.ndim != 3 or len(pairs) > MAX_ANTENNAS:
            raise InputError(f"{described} must be (samples) or (antennas, samples), with 1 to 8 antennas.")
        if self._channels not in (None, len(pairs)):
            raise InputError(f"{described} has {len(pairs)} antennas. Leave out --channels.")
        return pairs

    def _paired(self, array: NDArray[Any], described: str) -> NDArray[Any]:
        """Find I and Q in a real array, and put them on the last axis."""
        if array.ndim == 1:
            self.note(f"Reading {described} as I and Q in turn, since it is real.")
            return array[: len(array) // 2 * 2].reshape(-1, 2)
        if array.ndim == 2 and array.shape[0] < array.shape[1]:
            array = array.T
        width = array.shape[-1]
        if width % 2 or width > (2 * MAX_ANTENNAS if array.ndim == 2 else 2):
            raise InputError(f"{described} is real, with no axis for I and Q. Give complex samples.")
        self.note(f"Reading {described} as pairs of I and Q, since it is real.")
        return array.reshape(len(array), -1, 2) if array.ndim == 2 and width > 2 else array


def open_npy(path: Path, options: SourceOptions) -> Source:
    with reading(path), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            first_version = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            )
            shape, fortran, dtype = read(file)
        except (ValueError, TypeError, SyntaxError, TokenError, MemoryError, RecursionError):
            raise InputError(f"{path} has no sound .npy header. Save it again with numpy.save.") from None
        offset = file.tell()
        present = path.stat().st_size - offset
    if dtype.kind not in "cfiu" or not 1 <= len(shape) <= 4 or min(shape) < 0:
        raise InputError(f"{path} holds {dtype!s:.60} of shape {shape}. Save complex (antennas, samples).")
    if not min(shape):
        raise InputError(f"{path} holds no samples. Check the program that wrote it.")
    # In C order from here on. Only the outermost axis can be shortened to what a cut-off file holds.
    outer, *inner = [n for n in (shape[::-1] if fortran else shape) if n != 1] or [1]
    kept = min(outer, present // (math.prod(inner) * dtype.itemsize))
    if kept < outer and (kept <= 2 * MAX_ANTENNAS or outer < math.prod(inner)):
        raise InputError(f"{path} is cut off: {present} bytes do not fill the shape {shape}. Copy it again.")

    def fetch() -> NDArray[Any]:
        try:
            with reading(path):
                mapped = np.memmap(path, dtype, "r", offset, (kept, *inner)).view(np.ndarray)
        except InputError:
            raise
        except ValueError:
            raise InputError(f"{path} shrank while it was read. Decode a copy of it.") from None
        return mapped.T if fortran else mapped

    source = ArraySource(fetch, str(path), options)
    source.paths = (path,)
    if kept < outer:
        source.note(f"{path} is cut off: reading the {kept / outer:.0%} of it that is there.")
    return source
