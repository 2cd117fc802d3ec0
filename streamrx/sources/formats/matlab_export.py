"""Run by `matlab`: writes a line of JSON, then a `.mat` file's samples in column order."""

import json
import math
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.formats.matlab import REMEDY
from streamrx.sources.text.columns import component_named

MAX_ELEMENTS = 1 << 26
_FEWEST_SAMPLES = 64
_RATE_NAME = re.compile(r"fs|f_s|sr|srate|rate|samp(le|ling)?_?(rate|freq(uency)?)(_?hz)?", re.IGNORECASE)

Arrays = dict[str, NDArray[Any]]


def load(path: str, wanted: str) -> Arrays:
    from scipy.io import loadmat, whosmat

    sizes = {name: math.prod(shape) for name, shape, _ in whosmat(path, appendmat=False)}
    if wanted.partition(".")[0] in sizes:
        sizes = {name: size for name, size in sizes.items() if size == 1 or name == wanted}
    if sum(sizes.values()) > MAX_ELEMENTS:
        raise InputError(f"has {sum(sizes.values())} values, over the limit of {MAX_ELEMENTS}. {REMEDY}")
    return dict(_numeric(loadmat(path, appendmat=False, variable_names=list(sizes), simplify_cells=True)))


def _numeric(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.number | int | float):
            array = np.asarray(value)
            if array.dtype.kind in "cfiu" and array.size and not name.startswith("__"):
                yield prefix + name, array


def find_samples(arrays: Arrays, wanted: str) -> tuple[str, NDArray[Any]]:
    if wanted in arrays:
        return wanted, arrays[wanted]
    long = {name: array for name, array in arrays.items() if array.size >= _FEWEST_SAMPLES}
    candidates = {name: array for name, array in long.items() if array.dtype.kind == "c"} or long
    parts = [[name for name in candidates if component_named(name) == part] for part in "IQ"]
    if not wanted and len(candidates) == 1:
        return next(iter(candidates.items()))
    if not wanted and len(parts[0]) == len(parts[1]) == 1:
        i, q = (arrays[names[0]] for names in parts)
        if i.shape == q.shape and i.dtype.kind != "c":
            return f"{parts[0][0]} + j {parts[1][0]}", i + 1j * q
    if not long:
        raise InputError("has no array of samples. Save a complex vector, or a matrix of antennas.")
    listed = ", ".join(f"{name} {array.shape}" for name, array in list(long.items())[:8])
    raise InputError(f"has {f'no {wanted!r}, but ' if wanted else ''}{listed}. Choose one with --variable.")


def find_rate(arrays: Arrays) -> float | None:
    for name, array in arrays.items():
        if array.size == 1 and array.dtype.kind != "c" and (value := float(array.item())) > 0:
            if _RATE_NAME.fullmatch(name.rpartition(".")[2]):
                return value
            if name == "XDelta":  # signal analysers store the time between samples
                return round(1 / value, 3)
    return None


def main(path: str, wanted: str) -> None:
    try:
        arrays = load(path, wanted)
        name, samples = find_samples(arrays, wanted)
    except InputError as error:
        print(json.dumps({"error": str(error)}))
        return
    found = {"name": name, "dtype": samples.dtype.str, "shape": samples.shape, "rate": find_rate(arrays)}
    sys.stdout.buffer.write(json.dumps(found).encode().ljust(1023) + b"\n")
    sys.stdout.buffer.write(np.ascontiguousarray(samples.T).data)


if __name__ == "__main__":
    main(*sys.argv[1:])
