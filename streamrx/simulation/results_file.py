"""The results file: one JSON object, replaced whole, so that a kill at any moment leaves a sound one."""

import json
import os
import time
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from streamrx.errors import InputError, RunError
from streamrx.simulation.point import Point, point_from
from streamrx.simulation.rates import MAX_LISTED_FAILURES, Stop, Tally

FORMAT, VERSION = "streamrx-results", 2
_READABLE = (1, VERSION)
"""Version 1 lacks the settings of the frame format and the hardware, whose defaults are what it had."""
_SAVE_EVERY_SECONDS = 1.0


class ResultsFile:
    """Tallies by point. With no path they are kept in memory only."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.tallies: dict[Point, Tally] = {}
        self._due = 0.0
        if self.path:
            try:
                self._seen = self._signature(self.path)
                if self.path.exists() and not self.path.is_file():
                    raise InputError(f"{self.path} is not a plain file: give --out the name of one")
                if self._seen and (text := self.path.read_bytes()):
                    self.tallies = _parse(text, self.path)
            except OSError as error:
                raise InputError(f"cannot read {self.path}: {error.strerror}") from None

    def check_belongs_to(self, points: Collection[Point], stop: Stop) -> None:
        """A sweep may add points or packets to a file, but must account for all that is in it."""
        wanted = set(points)
        for point, tally in self.tallies.items():
            if point not in wanted:
                raise InputError(
                    f"{self.path} holds results from other settings ({_what_differs(point, points)}): "
                    "repeat those settings to resume it, or choose another --out"
                )
            if tally.passed(stop):
                raise InputError(
                    f"{self.path} has counted further ({tally.errors} errors in {tally.packets} packets) "
                    "than these settings ask: raise --packets or --errors, or choose another --out"
                )

    def check_writable(self) -> None:
        try:
            self.save()
        except RunError as error:
            raise InputError(str(error)) from None

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if not self.path:
            return
        started = time.monotonic()
        points = ",\n".join(
            json.dumps({"settings": point.settings(), "counts": asdict(tally)})
            for point, tally in self.tallies.items()
            if tally.packets
        )
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.part")
        try:
            if self._signature(target) != self._seen:
                raise RunError(f"something else has changed {self.path}: give each run its own --out")
            with draft.open("w", encoding="utf-8") as file:
                file.write(f'{{"format": "{FORMAT}", "version": {VERSION}, "points": [\n{points}\n]}}\n')
                file.flush()
                os.fsync(file.fileno())
            written = self._signature(draft)
            try:
                draft.replace(target)
            finally:  # Ctrl-C may come just before the rename, or just after.
                self._seen = self._seen if draft.exists() else written
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}. Choose another --out.") from None
        # A slow disk or a huge sweep is saved less often, so that saving stays a small part of the run.
        self._due = time.monotonic() + max(_SAVE_EVERY_SECONDS, 50 * (time.monotonic() - started))

    @staticmethod
    def _signature(path: Path) -> tuple[int, int] | None:
        try:
            status = path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size


def _parse(text: bytes, path: Path) -> dict[Point, Tally]:
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise ValueError(content["format"])
        if (version := content["version"]) in _READABLE:
            return {point_from(each["settings"]): _tally_from(each["counts"]) for each in content["points"]}
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{path} is not a streamrx results file, or is damaged: choose another --out"
        ) from None
    raise InputError(
        f"{path} has version {version!r}, and this release reads up to {VERSION}: upgrade streamrx"
    )


def _tally_from(counts: dict[str, Any]) -> Tally:
    tally = Tally(**counts)
    wholes = (tally.packets, tally.errors, tally.bit_errors, tally.missed, *tally.failed)
    if not (
        all(type(each) is int and each >= 0 for each in wholes)
        and tally.missed <= tally.errors <= tally.packets
        and len(tally.failed) == min(tally.errors, MAX_LISTED_FAILURES)
    ):
        raise ValueError("impossible counts")
    return replace(
        tally,
        channel_error=float(tally.channel_error),
        channel_error_squared=float(tally.channel_error_squared),
    )


def _what_differs(stored: Point, points: Collection[Point]) -> str:
    """The first setting of `stored` that the sweep does not have, with all those before it."""
    alike = [point.settings() for point in points]
    for key, value in stored.settings().items():
        if not (still_alike := [each for each in alike if each[key] == value]):
            return f"{key} {value}, not {alike[0][key]}"
        alike = still_alike
    raise ValueError("the point is in the sweep")
