"""Channel estimates as one `.npy` table: a row for each frame, antenna, stream and tone, in that order."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamrx.errors import InputError
from streamrx.files.destinations import CSI, Destinations
from streamrx.files.writing import writing
from streamrx.stages.arrays import Complexes
from streamrx.stages.measure import Csi

VERSION = 2
ROW = np.dtype(
    [
        ("frame", "<i8"),
        ("start", "<i8"),
        ("antenna", "u1"),
        ("stream", "u1"),
        ("tone", "<i2"),
        ("variance", "<f4"),
        ("channel", "<c8"),
        ("gain", "<f8"),
        ("phase", "<f4"),
    ]
)
_MAGIC, _HEADER_BYTES = b"\x93NUMPY\x01\x00", 320


def claim_csi(path: Path, destinations: Destinations) -> None:
    if path.suffix.lower() != ".npy" or (path.exists() and not path.is_file()):
        raise InputError(f"--csi takes a plain file whose name ends in .npy, not {path}.")
    destinations.claim("--csi", path, CSI)


class CsiFile:
    """Its header counts the rows after every frame, so it can be read during a run, and after a kill."""

    def __init__(self, path: Path) -> None:
        self._path, self._rows = path, 0
        with writing(path):
            self._file = path.open("wb", buffering=0)
            self._file.write(self._header())

    def add(
        self,
        frame: int,
        start: int,
        tones: NDArray[np.intp],
        channel: Complexes,
        variance: ArrayLike,
        gain: ArrayLike = np.nan,
    ) -> None:
        """`channel` is (antennas, streams, tones). The last two broadcast to that."""
        rows = np.empty(channel.shape, ROW)
        rows["antenna"], rows["stream"], _ = np.indices(channel.shape)
        rows["frame"], rows["start"], rows["tone"] = frame, start, tones
        rows["variance"], rows["channel"], rows["gain"] = variance, channel, gain
        rows["phase"] = Csi(tones, channel, rows["variance"]).phase
        with writing(self._path):
            rest = rows.tobytes()
            while rest:
                rest = rest[self._file.write(rest) :]
            self._rows += rows.size
            os.pwrite(self._file.fileno(), self._header(), 0)

    def close(self) -> None:
        with writing(self._path):
            self._file.close()

    def _header(self) -> bytes:
        """NumPy allows no keys of ours, so the version is in a comment."""
        fields = {"descr": ROW.descr, "fortran_order": False, "shape": (self._rows,)}
        size = _HEADER_BYTES - len(_MAGIC) - 2
        text = f"{fields} # streamrx-csi {VERSION}".ljust(size - 1) + "\n"
        return _MAGIC + size.to_bytes(2, "little") + text.encode("ascii")
