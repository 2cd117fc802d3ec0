"""MATLAB `.mat` files.

scipy loads one whole, and a damaged one can crash it. So a child process (`matlab_export`) copies the
samples to a nameless temporary file, and we stream them from there.
"""

import json
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.base import Source
from streamrx.sources.formats.arrays import ArraySource
from streamrx.sources.options import SourceOptions

MAX_FILE_BYTES = 1 << 30
REMEDY = "Write the samples with fwrite as interleaved float32, which has no limit."


def is_mat(head: bytes) -> bool:
    return head.startswith(b"MATLAB ")


def open_mat(path: Path, options: SourceOptions) -> Source:
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path} is an HDF5 file (MATLAB's -v7.3). Save it again with -v7.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of 1 GiB for a .mat file, which loads whole. {REMEDY}")
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    command = [
        sys.executable,
        "-Pm",
        "streamrx.sources.formats.matlab_export",
        str(path),
        options.variable or "",
    ]
    try:
        child = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=copy, stderr=subprocess.DEVNULL)
        if child.returncode:
            raise InputError(f"{path} is not a .mat file, or is cut off or damaged. Save it again with -v7.")
        copy.seek(0)
        found = json.loads(copy.readline())
        if "error" in found:
            raise InputError(f"{path} {found['error']}")
    except BaseException:
        copy.close()
        raise
    offset = copy.tell()

    def fetch() -> NDArray[Any]:
        return np.asarray(np.memmap(copy, found["dtype"], "r", offset, tuple(found["shape"]), "F"))

    weakref.finalize(fetch, copy.close)
    source = ArraySource(fetch, f"{found['name']} in {path}", options)
    source.paths = (path,)
    if not options.variable:
        source.note(f"Reading {found['name']} from {path}; --variable chooses another.")
    options.settle_rate(source, str(path), found["rate"])
    return source
