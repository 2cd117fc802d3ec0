"""The estimates that the demappers of a traced run used, read back so that a run can use them again."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from streamrx.config.receiver import Receiver
from streamrx.config.runtime import FilePath
from streamrx.errors import InputError, RunError
from streamrx.runtime.tracing.chrome import FORMAT, VERSION, described
from streamrx.stages.burst import Burst
from streamrx.stages.pipeline.messages import Array
from streamrx.stages.schedule import SINK, demappers

_MAX_BYTES = 1 << 30
# Enough to tell another input's frame, and to know the same one on another processor.
_SAME_START_SAMPLES, _SAME_SNR_DB = 8, 0.5


class RecordedTicks:
    def __init__(self, path: FilePath, receiver: Receiver, warm_up: bool) -> None:
        """`warm_up` says whether this run begins with one, as a profile does."""
        self._path = path
        try:
            if Path(path).stat().st_size > _MAX_BYTES:
                raise InputError(f"{path} is over 1 GiB, which no trace of ours is")
            document = json.loads(Path(path).read_bytes())
            self._check(document["otherData"], receiver, warm_up)
            frames = document["otherData"]["frames"]
            self._frames = {int(index): (int(start), float(snr_db)) for index, start, snr_db in frames}
            self._tables = _tables(
                [e for e in document["traceEvents"] if e["ph"] == "X"], receiver.iterations
            )
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the trace {path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError(f"{path} is not a whole trace written by streamrx --trace") from None

    def of(self, index: int, burst: Burst) -> Array:
        """The tick of the estimate (iterations, symbols) that each demapper used on this frame."""
        if index in self._tables and index in self._frames and burst.header:
            table, (start, snr_db) = self._tables[index], self._frames[index]
            is_alike = (
                abs(start - burst.start) <= _SAME_START_SAMPLES and abs(snr_db - burst.snr_db) <= _SAME_SNR_DB
            )
            if is_alike and table.shape[1] == burst.header.symbols:
                return table
        raise RunError(
            f"{self._path} has no whole record of frame {index}: replay it on the input that made it"
        )

    def _check(self, about: dict[str, Any], receiver: Receiver, warm_up: bool) -> None:
        path = self._path
        if about["format"] != FORMAT or about["version"] > VERSION:
            raise InputError(
                f"{path} is not a trace that this release can read (version {VERSION} or earlier)"
            )
        if about["warm_up"] != warm_up:
            raise InputError(f"{path} was made by {'decode' if warm_up else 'profile'}: replay it with that")
        for name, ours in described(receiver).items():
            theirs = about["receiver"].get(name, ours)
            # Release 0.1.0 wrote a shift of 0 for a run with no --doppler.
            both_unset = (name, theirs, ours) == ("doppler_hz", "0.0", "None")
            if name != "timing" and theirs != ours and not both_unset:
                raise InputError(f"{path} was made with {name} {theirs}, not {ours}: replay it with the same")


def _tables(slices: list[dict[str, Any]], iterations: int) -> dict[int, Array]:
    """By frame, from the first of its batches to reach the sink."""
    used: dict[int, dict[tuple[int, int], int]] = defaultdict(dict)
    names = demappers(iterations)
    for event in slices:
        if "estimate" in (args := event["args"]):
            used[args["batch"]][names.index(event["name"]), args["symbol"]] = args["estimate"]
    tables: dict[int, Array] = {}
    for args in (event["args"] for event in slices if event["name"] == SINK):
        ticks = used[args["batch"]]
        shape = iterations, len(ticks) // iterations
        if ticks.keys() == set(np.ndindex(shape)):
            table = np.array([ticks[place] for place in np.ndindex(shape)], np.int32).reshape(shape)
            for frame in args["frames"]:
                tables.setdefault(frame, table)
    return tables
