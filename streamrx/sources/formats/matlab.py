"""Samples from a `.mat` or HDF5 file, which a child process (`matlab_export`) sends down a pipe."""

import json
import os
import shutil
import struct
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event
from typing import IO

import numpy as np

from streamrx.errors import InputError
from streamrx.files.matlab import is_hdf5, start_reader
from streamrx.files.pipes import wait_readable
from streamrx.host.children import Child, end_children
from streamrx.sources.base import CHUNK_SAMPLES, POLL_SECONDS, Chunk, Source, blank
from streamrx.sources.options import SourceOptions
from streamrx.sources.scale import Scale
from streamrx.sources.stored import Stored, StoredFile

MAX_FILE_BYTES = 1 << 30
"""Before version 7.3, a file is loaded whole."""
REMEDY = "Save it with -v7.3, which has no limit."
FACTS = "antennas", "total_samples", "span", "sample_rate", "states_rate", "centre_hz", "epoch_ns"
"""The attributes of a `Source` that the child sends ahead of the samples."""
CHUNK_HEAD = struct.Struct("qdd")
"""And ahead of each chunk: its length and its `Scale`."""


def open_variables(stored: Stored, options: SourceOptions) -> Source:
    if not is_hdf5(stored.read(0, 16)) and stored.size > MAX_FILE_BYTES:
        raise InputError(
            f"{stored.name} is over the limit of 1 GiB for a .mat file, which loads whole. {REMEDY}"
        )
    with ExitStack() as stack:
        file = stack.enter_context(stored.open())
        if not isinstance(stored, StoredFile):  # Those libraries jump about in it.
            file, packed = stack.enter_context(tempfile.TemporaryFile()), file
            try:
                shutil.copyfileobj(packed, file)
                file.seek(0)
            except OSError as error:
                raise InputError(
                    f"Cannot unpack {stored.name} in {tempfile.gettempdir()}: {error.strerror}. "
                    "Unpack it first."
                ) from None
        given = {key: getattr(options, key) for key in ("variable", "rate", "channels", "format")}
        theirs, ours = os.pipe()
        stack.callback(os.close, theirs)
        orders = os.fdopen(ours, "wb", 0)
        arguments = stored.name, json.dumps(given), str(theirs)
        child = start_reader(f"{__name__}_export", file, *arguments, pass_fds=(theirs,))
    return _Exported(child, orders, stored.name, stored.path)


def _end(child: Child, orders: IO[bytes]) -> None:
    end_children(child)
    orders.close()


class _Exported(Source):
    def __init__(self, child: Child, orders: IO[bytes], name: str, path: Path) -> None:
        assert child.stdout
        self._pipe, self._name, self.paths = child.stdout, name, (path,)
        self._orders, self._needed_from = orders, 0
        self._end_child = weakref.finalize(self, _end, child, orders)
        try:
            found = json.loads(self._pipe.readline() or "{}")
            if "error" in found or not found:
                raise InputError(found["error"]) if found else self._damaged()
        except BaseException:
            self.close()
            raise
        for text in found["notes"]:
            self.note(text)
        for name in FACTS:
            setattr(self, name, found[name])

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        try:
            start = min(self._needed_from, total := self.total_samples or 0)
            with suppress(BrokenPipeError):  # Reading will show that it has died.
                self._orders.write(b"%d" % start)
            if start:
                yield Chunk(blank(self.antennas, start))
            head = memoryview(bytearray(CHUNK_HEAD.size))
            while start < total and self._fill(head, stop):
                count, unit, share = CHUNK_HEAD.unpack(head)
                samples = np.empty((min(count, CHUNK_SAMPLES), self.antennas), np.complex64)
                if not self._fill(samples.data.cast("B"), stop):
                    return
                start, self._scale = start + count, Scale((unit,), share)
                yield Chunk(np.ascontiguousarray(samples.T))
        finally:
            self.close()

    def seek(self, position: int) -> None:
        self._needed_from = position

    def close(self) -> None:
        self._end_child()

    def _fill(self, empty: memoryview, stop: Event) -> bool:
        """From the child. False if reading was stopped."""
        while empty and not stop.is_set():
            if wait_readable(self._pipe.fileno(), POLL_SECONDS) is not False:
                if not (count := os.readv(self._pipe.fileno(), [empty])):
                    raise self._damaged()
                empty = empty[count:]
        return not empty

    def _damaged(self) -> InputError:
        return InputError(
            f"{self._name} is not a .mat or HDF5 file, or is cut off or damaged. Save it again."
        )
