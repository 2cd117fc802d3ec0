"""The estimates that the demappers of a traced run used, read back so that a run can use them again."""

import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamrx.config.options import is_stated
from streamrx.config.receiver import FORMER_DECODER, OF_THE_OPERATOR, PAPERS_ESTIMATOR, Receiver
from streamrx.config.runtime import FilePath
from streamrx.errors import InputError, RunError
from streamrx.files.documents import members
from streamrx.stages.numbering import SINK, demappers
from streamrx.stages.turbo.links import Array
from streamrx.timing.chrome import FORMAT, FRONT_END_REVISION, VERSION, described

_MAX_BYTES = 1 << 30
# `MAX_WORKS` pieces of work fit in the first. Wide batches add to that, by naming each frame many times.
_BYTES_OF_WORKS, _BYTES_A_FRAME = 450_000_000, 10_000
_ABOUT, _LONGEST_ABOUT = b'"otherData":', 128 << 20
# Enough to tell another input's frame, and to know the same one on another processor.
_SAME_START_SAMPLES, _SAME_SNR_DB = 8, 0.5
# A later front end may take out much that an earlier one counted as noise, but it never adds much. Above the
# ceiling, a figure says more about the method than about the input.
_EARLIER_SNR_DB, _SNR_CEILING_DB = 4.0, 30.0
_FREE_TO_DIFFER = "timing", "hardware", "units", "fifo", "rescue", "external", *OF_THE_OPERATOR


class RecordedTicks:
    def __init__(
        self, path: FilePath, receiver: Receiver, warm_up: bool, tell: Callable[[str], None]
    ) -> None:
        """`warm_up` says whether this run begins with one, as a profile does."""
        self._path, self._tell, self._is_recognised = path, tell, False
        try:
            with Path(path).open("rb") as file:
                _check_size(file, path)
                about, works = _read(file)
            self.receiver = receiver
            """The one to replay with."""
            if receiver.decoder == "auto" and about["receiver"].get("decoder") == FORMER_DECODER:
                self.receiver = replace(receiver, decoder=FORMER_DECODER)
            # Under triage too, some releases had the paper's estimator by default.
            if not is_stated(receiver.estimator) and about["receiver"].get("estimator") == PAPERS_ESTIMATOR:
                self.receiver = replace(self.receiver, estimator=PAPERS_ESTIMATOR)
            self._check(about, self.receiver, warm_up)
            self._is_earlier = about.get("front_end", 1) < FRONT_END_REVISION
            self._may_lack_frames = self._is_earlier and about["complete"]
            self._frames = sorted((int(start), int(n), float(snr_db)) for n, start, snr_db in about["frames"])
            self._tables = works.tables(receiver.iterations)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the trace {path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError(f"{path} is not a whole trace written by streamrx --trace") from None

    def of(self, index: int, start: int, end: int, snr_db: float, symbols: tuple[int, ...]) -> Array | None:
        """The tick of the estimate (iterations, symbols) that each demapper used on this frame.

        `start` and `end` are samples, and `symbols` are the counts that it may have, with a pair under STBC
        as one. Returns None for a frame that the trace's own, earlier front end did not find.
        """
        place = bisect_left(self._frames, (start - _SAME_START_SAMPLES,))
        if place < len(self._frames) and self._frames[place][0] <= start + _SAME_START_SAMPLES:
            # The users of one PPDU start together.
            together = self._frames[place : bisect_left(self._frames, (self._frames[place][0] + 1,))]
            _, number, recorded_db = next((each for each in together if each[1] == index), together[0])
            table = self._tables.get(number)
            if table is not None and table.shape[1] in symbols and self._is_like(snr_db, recorded_db):
                self._is_recognised = True
                return table
        elif self._may_lack_frames and (self._is_recognised or self._begins_after(end)):
            self._tell(f"The release that made {self._path} missed frame {index}, so its timing is new.")
            return None
        raise RunError(
            f"{self._path} has no whole record of frame {index}: replay it on the input that made it"
        )

    def _is_like(self, snr_db: float, recorded_db: float) -> bool:
        if self._is_earlier:
            return snr_db >= min(recorded_db, _SNR_CEILING_DB) - _EARLIER_SNR_DB
        return abs(snr_db - recorded_db) <= _SAME_SNR_DB

    def _begins_after(self, end: int) -> bool:
        return bool(self._frames) and self._frames[0][0] >= end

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
            if name not in _FREE_TO_DIFFER and theirs != ours:
                raise InputError(f"{path} was made with {name} {theirs}, not {ours}: replay it with the same")


class _RecordedWorks:
    """The little that a replay needs of a trace's events."""

    def __init__(self, events: Iterable[dict[str, Any]]) -> None:
        self._used: dict[int, dict[tuple[str, int], int]] = defaultdict(dict)
        self._lanes: dict[int, dict[int, int]] = defaultdict(dict)
        """By batch and symbol, how many frames reach it."""
        self._finished: list[tuple[int, list[int]]] = []
        for event in events:
            if event["ph"] != "X":
                continue
            if "estimate" in (args := event["args"]):
                self._used[args["batch"]][event["name"], args["symbol"]] = args["estimate"]
                self._lanes[args["batch"]][args["symbol"]] = len(args["frames"])
            if event["name"] == SINK:
                self._finished.append((args["batch"], args["frames"]))

    def tables(self, iterations: int) -> dict[int, Array]:
        """By frame, from the first of its batches to reach the sink."""
        tables: dict[int, Array] = {}
        for batch, frames in self._finished:
            ticks = self._used[batch]
            places = list(product(demappers(iterations), range(len(ticks) // iterations)))
            if ticks.keys() == set(places):
                table = np.array([ticks[place] for place in places], np.int32)
                table = table.reshape(iterations, len(places) // iterations)
                lanes = np.array(list(self._lanes[batch].values()))
                for lane, frame in enumerate(frames):
                    tables.setdefault(frame, table[:, : np.count_nonzero(lanes > lane)])
        return tables


def _read(file: IO[bytes]) -> tuple[dict[str, Any], _RecordedWorks]:
    parts = {
        key: _RecordedWorks(value) if key == "traceEvents" else value
        for key, value in members(file, {"traceEvents"}, _LONGEST_ABOUT)
        if key in ("traceEvents", "otherData")
    }
    about: Any = parts["otherData"]
    return about, parts["traceEvents"]


def _check_size(file: IO[bytes], path: FilePath) -> None:
    """From its end alone, so that the refusal of a huge file comes at once."""
    if (size := os.fstat(file.fileno()).st_size) <= _BYTES_OF_WORKS:
        return
    frames, step = 0, 1 << 20
    for start in range(size - step, size - _LONGEST_ABOUT, -step):
        _, found, rest = os.pread(file.fileno(), step + len(_ABOUT), start).rpartition(_ABOUT)
        frames += rest.count(b"], [")
        if found:
            break
    if not found or size > min(_BYTES_OF_WORKS + _BYTES_A_FRAME * frames, _MAX_BYTES):
        raise InputError(f"{path} has {size / 1e6:,.0f} MB, which is more than any such trace of streamrx")
