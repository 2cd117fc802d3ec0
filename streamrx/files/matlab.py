"""MATLAB's `.mat` files, which only a child process reads: damage can crash or hang scipy and h5py.

The child has the file as its standard input, and sends what it finds down a pipe. Run as that child, this
module sends every variable whole: a line with its name, type and shape, and then its bytes.
"""

import ast
import io
import math
import subprocess
import sys
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from streamrx.host.children import Child, end_children, start_child


def is_hdf5(head: bytes) -> bool:
    """Version 7.3 is HDF5."""
    return head.startswith((b"MATLAB 7.3", b"\x89HDF"))


def start_reader(module: str, file: IO[bytes], *arguments: str, pass_fds: tuple[int, ...] = ()) -> Child:
    """Have `module` read the file. What the libraries print about damage is dropped."""
    return start_child(
        module, *arguments, stdin=file, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, pass_fds=pass_fds
    )


def read_arrays(file: IO[bytes]) -> dict[str, NDArray[Any]]:
    """Every variable of a file of version 4 to 7. Cells and structs have their type and shape, and no values.

    Raises `ValueError` if the file is damaged.
    """
    child, arrays = start_reader(__name__, file), dict[str, NDArray[Any]]()
    try:
        assert isinstance(child.stdout, io.RawIOBase)
        pipe = io.BufferedReader(child.stdout)
        while line := pipe.readline():
            name, described, shape = ast.literal_eval(line.decode())
            arrays[name] = array = np.empty(shape, descr_to_dtype(described))
            if not array.dtype.hasobject:
                pipe.readinto(array.reshape(-1).view(np.uint8).data)
        if child.wait():
            raise ValueError("its reader failed")
    finally:
        end_children(child)
    return arrays


class Variable(NamedTuple):
    """One that is not yet loaded. It is read by itself, so that one which scipy fails on spoils no other."""

    name: str
    size: int
    part: IO[bytes]

    def load(self) -> dict[str, Any]:
        """By its name, with structs as dictionaries and no axis of one element. Empty if scipy fails."""
        with suppress(TypeError, AttributeError):
            return _load(self.part, variable_names=[self.name], simplify_cells=True)
        return {}


def variables_in(file: IO[bytes]) -> dict[str, Variable]:
    """Those of a file of version 4 to 7. Only for the child."""
    from scipy.io.matlab import matfile_version, varmats_from_mat, whosmat

    variables: dict[str, Variable] = {}
    for part in [part for _, part in varmats_from_mat(file)] if matfile_version(file)[0] else [file]:
        with suppress(TypeError):
            variables |= {name: Variable(name, math.prod(shape), part) for name, shape, _ in whosmat(part)}
    return variables


def _load(file: IO[bytes], **options: Any) -> dict[str, Any]:
    from scipy.io.matlab import loadmat

    return {name: value for name, value in loadmat(file, **options).items() if not name.startswith("__")}


def _send_arrays(file: IO[bytes], pipe: IO[bytes]) -> None:
    file.seek(0)
    for name, value in _load(file).items():
        array = np.asarray(value)
        pipe.write(f"{(name, dtype_to_descr(array.dtype), array.shape)}\n".encode())
        if not array.dtype.hasobject:
            pipe.write(array.tobytes())


if __name__ == "__main__":
    _send_arrays(sys.stdin.buffer, sys.stdout.buffer)
