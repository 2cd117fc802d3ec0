"""numpy's `.npy` and `.npz`, read in constant memory and without pickle."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.archives import Archive
from streamrx.sources.base import Source
from streamrx.sources.feeds import ended_early
from streamrx.sources.formats.arrays import ArraySource, LazyArray, open_among
from streamrx.sources.options import SourceOptions
from streamrx.sources.stored import Stored, no_samples_in, reading
from streamrx.stages.limits import MAX_ANTENNAS

_MAX_HEADER_BYTES = 1 << 14


def open_npy(stored: Stored, options: SourceOptions) -> Source:
    array, share = _array_in(stored)
    source = ArraySource(array, stored.name, options)
    source.paths = (stored.path,)
    if share < 1:
        source.note(f"{stored.name} is cut off: reading the {share:.0%} of it that is there.")
    return source


def open_npz(archive: Archive, options: SourceOptions) -> Source | None:
    """None unless the archive has only arrays."""
    if options.recording or len(archive.ending_in(".npy")) < len(archive.members):
        return None
    variables = {}
    for name, member in archive.members.items():
        with suppress(InputError):  # Strings and objects may stand beside the samples.
            variables[name.removesuffix(".npy")] = _array_in(member, least_axes=0)[0]
    source = open_among(variables, archive.name, options)
    source.paths = (member.path,)
    return source


def _array_in(stored: Stored, least_axes: int = 1) -> tuple[LazyArray, float]:
    """The array, shortened if the file is cut off, and the share of it that is there."""
    name, file = stored.name, io.BytesIO(stored.read(0, _MAX_HEADER_BYTES))
    with warnings.catch_warnings(action="ignore"):
        try:
            first_version = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            )
            shape, fortran, dtype = read(file)
        except (ValueError, TypeError, SyntaxError, TokenError, MemoryError, RecursionError):
            raise InputError(f"{name} has no sound .npy header. Save it again with numpy.save.") from None
    if dtype.kind not in "cfiu" or not least_axes <= len(shape) <= 4 or min(shape, default=0) < 0:
        raise InputError(f"{name} holds {dtype!s:.60} of shape {shape}. Save complex (antennas, samples).")
    if not all(shape):
        raise no_samples_in(name)
    # In C order from here on. Only the outermost axis can be shortened to what a cut-off file holds.
    lengths, present = list(shape[::-1] if fortran else shape) or [1], stored.size - file.tell()
    outermost = next((axis for axis, length in enumerate(lengths) if length != 1), 0)
    outer, inner = lengths[outermost], math.prod(lengths[outermost + 1 :])
    lengths[outermost] = kept = min(outer, present // (inner * dtype.itemsize))
    if kept < outer and (kept <= 2 * MAX_ANTENNAS or outer < inner):
        raise InputError(f"{name} is cut off: {present} bytes do not fill the shape {shape}. Copy it again.")
    slabs = partial(_slabs, stored, file.tell(), dtype, lengths)
    if not fortran:
        return LazyArray(tuple(lengths), dtype, slabs, not stored.is_packed), kept / outer
    transposed = LazyArray(
        tuple(lengths[::-1]),
        dtype,
        lambda axis, *cut: (each.T for each in slabs(len(lengths) - 1 - axis, *cut)),
        not stored.is_packed,
    )
    return transposed, kept / outer


def _slabs(
    stored: Stored, offset: int, dtype: np.dtype[Any], shape: list[int], axis: int, step: int, start: int
) -> Iterator[NDArray[Any]]:
    """Each row before the axis has a reader of its own, so that none has to go back."""
    rows, length = math.prod(shape[:axis]), shape[axis]
    entry_bytes = math.prod(shape[axis + 1 :]) * dtype.itemsize
    with reading(stored.name), ExitStack() as stack:
        files = [stack.enter_context(stored.open()) for _ in range(rows)]
        for row, file in enumerate(files):
            file.seek(offset + (row * length + start) * entry_bytes)
        for first in range(start, length, step):
            count = min(step, length - first)
            data = b"".join(file.read(count * entry_bytes) for file in files)
            if len(data) < rows * count * entry_bytes:
                raise ended_early(stored)
            yield np.frombuffer(data, dtype).reshape(*shape[:axis], count, *shape[axis + 1 :])
