"""Run by `matlab`, with the file as standard input.

It writes a line of JSON, reads from a pipe of its own which sample is the first to be needed, and then writes
complex64 from there on, with the antennas interleaved.
"""

import json
import os
import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from threading import Event
from typing import IO, Any

import numpy as np

from streamrx.errors import InputError
from streamrx.files.matlab import is_hdf5, variables_in
from streamrx.sources.base import nanoseconds
from streamrx.sources.facts import unix_time_ns
from streamrx.sources.formats.arrays import LazyArray, complex_of, find_facts, matching, open_among, sliced
from streamrx.sources.formats.matlab import CHUNK_HEAD, FACTS, REMEDY
from streamrx.sources.options import SourceOptions

MAX_ELEMENTS = 1 << 26
_MAX_DATA_BYTES = 6 << 30
_HDF5_SECONDS = 20
"""For any one step, since damage can send the library round in circles."""
_COMPLEX_FIELDS = ("real", "imag"), ("Real", "Imag"), ("r", "i"), ("re", "im"), ("i", "q"), ("I", "Q")


def mat_variables(file: IO[bytes], name: str, wanted: str | None) -> dict[str, LazyArray]:
    """For versions 4 to 7. If one is `wanted`, only the scalars are loaded beside it."""
    listed = variables_in(file)
    if outermost := set(matching(listed, (wanted or "").partition(".")[0])):
        listed = {key: variable for key, variable in listed.items() if variable.size == 1 or key in outermost}
    if (total := sum(variable.size for variable in listed.values())) > MAX_ELEMENTS:
        raise InputError(f"{name} has {total} values, over the limit of {MAX_ELEMENTS}. {REMEDY}")
    return dict(each for variable in listed.values() for each in _numeric(variable.load()))


def _numeric(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, LazyArray]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.number | int | float | complex):
            array = np.atleast_1d(value)
            if array.dtype.kind in "cfiu" and array.size and not name.startswith("__"):
                yield prefix + name, sliced(array)


def hdf5_variables(file: IO[bytes]) -> dict[str, LazyArray]:
    """Datasets, and the numbers among the attributes. Nothing that lies in another file is followed."""
    import h5py

    root, variables = h5py.File(file, "r"), dict[str, LazyArray]()

    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        if path.startswith("#") or node.attrs.get("MATLAB_class") in (b"char", b"logical"):
            return
        if "MATLAB_object_decode" in node.attrs or "MATLAB_empty" in node.attrs:
            return
        with suppress(OSError, TypeError):
            variables.update(each for each in _numeric(dict(node.attrs), f"{name}.") if each[1].shape == (1,))
        is_data = isinstance(node, h5py.Dataset) and node.size and not (node.external or node.is_virtual)
        if is_data and (array := _dataset(node)):
            variables[name] = array

    visit("", root)
    root.visititems(visit)
    return variables


def _dataset(dataset: Any) -> LazyArray | None:
    if dataset.dtype.kind in "cfiu":
        return sliced(dataset if dataset.shape else np.atleast_1d(dataset[()]))
    if not dataset.shape or dataset.dtype.names not in _COMPLEX_FIELDS:
        return None
    whole = sliced(dataset)

    def field(name: str) -> LazyArray:
        return LazyArray(
            whole.shape, whole.dtype[name], lambda *cut: (each[name] for each in whole.slabs(*cut))
        )

    return complex_of(*map(field, dataset.dtype.names))


def _as_digital_rf(variables: dict[str, LazyArray]) -> int | None:
    """If it is one, blank what it fills gaps with, and return its first sample's number since 1970.

    A file with several runs of samples gives none, since later frames would get the wrong time.
    """
    if not ((data := variables.get("rf_data")) and (index := variables.get("rf_data_index"))):
        return None
    bits = (
        next(variables["rf_data.H5Tget_precision"].slabs(0, 1, 0)).item()
        if "rf_data.H5Tget_precision" in variables
        else 16
    )
    filler = -(2.0 ** min(bits - 1, 63)) * (1 + 1j)
    variables["rf_data"] = data._replace(
        slabs=lambda *cut: (np.where(each == filler, 0, each) for each in data.slabs(*cut))
    )
    return int(next(index.slabs(0, 1, 0))[0, 0]) if index.shape == (1, 2) else None


def main(name: str, given: str, orders: str) -> None:
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_DATA_BYTES, _MAX_DATA_BYTES))
    file, options = sys.stdin.buffer, SourceOptions(**json.loads(given))
    file.seek(0)
    seconds = _HDF5_SECONDS * is_hdf5(file.read(16))
    signal.alarm(seconds)
    try:
        variables = hdf5_variables(file) if seconds else mat_variables(file, name, options.variable)
        first_index = _as_digital_rf(variables)
        source = open_among(variables, name, options)
        if first_index is not None and source.states_rate:
            source.epoch_ns = unix_time_ns(nanoseconds(first_index, find_facts(variables).rate or 1.0))
    except InputError as error:
        print(json.dumps({"error": str(error)}))
        return
    print(json.dumps({fact: getattr(source, fact) for fact in (*FACTS, "notes")}), flush=True)
    signal.alarm(0)
    source.seek(unneeded := int(os.read(int(orders), 64)))
    signal.alarm(seconds)
    for chunk in source.chunks(Event()):
        signal.alarm(0)  # The reader may take its time.
        if (samples := chunk.samples[:, unneeded:]).size:
            sys.stdout.buffer.write(
                CHUNK_HEAD.pack(samples.shape[1], *source.scale.units, source.scale.share)
            )
            sys.stdout.buffer.write(samples.T.tobytes())
        unneeded = max(unneeded - chunk.samples.shape[1], 0)
        sys.stdout.buffer.flush()
        signal.alarm(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
