"""The results file: one JSON object, replaced whole, so that a kill at any moment leaves a sound one."""

import json
import logging
import os
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

from streamrx.config.receiver import FORMER_DECODER
from streamrx.errors import InputError, RunError
from streamrx.files.destinations import Destinations
from streamrx.files.documents import members
from streamrx.files.writing import drafting
from streamrx.plugins.loading import load_plugin
from streamrx.simulation.point import Point, point_from
from streamrx.simulation.rates import MAX_LISTED_FAILURES, Stop, Tally
from streamrx.stages.fixed.formats import summed

FORMAT, VERSION = "streamrx-results", 5
_READABLE = (1, 2, 3, 4, VERSION)
"""Earlier versions lack some settings and counts, whose defaults are what they had."""
_SAVE_EVERY_SECONDS = 1.0
MAX_BYTES, _LONGEST_POINT = 256 << 20, 1 << 20
"""The largest sweep, with all the failures that it can list, takes half of `MAX_BYTES`."""

_logger = logging.getLogger(__name__)


class ResultsFile:
    """Tallies by point. With no path they are kept in memory only.

    With `force`, a file that cannot be resumed is begun anew.
    """

    def __init__(self, path: str | os.PathLike[str] | None, force: bool = False) -> None:
        self._force, self._is_replaced = force, False
        self.path = None if path is None else Path(path)
        self.tallies: dict[Point, Tally] = {}
        self._digests: dict[str, str] = {}
        """By plug-in, a digest of its code as it was when its counting began."""
        self._due = 0.0
        if self.path:
            try:
                self._seen = self._signature(self.path)
                if self.path.exists() and not self.path.is_file():
                    raise InputError(f"{self.path} is not a plain file: give --out the name of one")
                if self._seen and self._seen[1]:
                    with self.path.open("rb") as file, self._anew_if_forced():
                        self.tallies, self._digests = _parse(file, self.path, ": choose another --out")
            except OSError as error:
                raise InputError(f"cannot read {self.path}: {error.strerror}") from None

    def with_its_decoder(self, grid: dict[str, Any]) -> dict[str, Any]:
        """Counts that were begun under the former default go on under it, unless a decoder is named."""
        if "decoder" in grid or {point.receiver.decoder for point in self.tallies} != {FORMER_DECODER}:
            return grid
        _logger.warning("%s was begun with the decoder %s, and goes on with it.", self.path, FORMER_DECODER)
        return grid | {"decoder": FORMER_DECODER}

    def note_plugins(self, points: Iterable[Point]) -> None:
        """Warn of any plug-in whose code has changed since it was counted. They must have been loaded."""
        for path in sorted(
            {path for point in points for path in point.receiver.plugins} if self.path else ()
        ):
            digest = load_plugin(path, "plug-in").digest()
            if self._digests.setdefault(path, digest) != digest:
                _logger.warning(
                    "The code of %s has changed since %s counted it. To count anew, choose another --out.",
                    path,
                    self.path,
                )

    def check_belongs_to(self, points: Collection[Point], stop: Stop) -> None:
        """A sweep may add points or packets to a file, but must account for all that is in it."""
        with self._anew_if_forced():
            self._check_belongs_to(points, stop)
        if self._is_replaced:
            _logger.warning("%s cannot be resumed, so it is replaced.", self.path)

    @contextmanager
    def _anew_if_forced(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            if not self._force:
                raise
            self.tallies, self._digests, self._is_replaced = {}, {}, True

    def _check_belongs_to(self, points: Collection[Point], stop: Stop) -> None:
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
        if self.path:
            Destinations().claim("--out", self.path, None)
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
        counted = {
            path for point, tally in self.tallies.items() if tally.packets for path in point.receiver.plugins
        }
        digests = json.dumps({path: digest for path, digest in self._digests.items() if path in counted})
        written = None
        try:
            with drafting(self.path) as draft:
                if self._signature(self.path) != self._seen:
                    raise RunError(f"something else has changed {self.path}: give each run its own --out")
                head = f'"format": "{FORMAT}", "version": {VERSION}, "plugins": {digests}'
                draft.write_text(f'{{{head}, "points": [\n{points}\n]}}\n')
                written = self._signature(draft)
        finally:  # Ctrl-C may come just before the rename, or just after.
            if written and self._signature(self.path) == written:
                self._seen = written
        # A slow disk or a huge sweep is saved less often, so that saving stays a small part of the run.
        self._due = time.monotonic() + max(_SAVE_EVERY_SECONDS, 50 * (time.monotonic() - started))

    @staticmethod
    def _signature(path: Path) -> tuple[int, int] | None:
        try:
            status = path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size


def read_tallies(path: Path) -> dict[Point, Tally]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a plain file: name what simulate --out has written")
        with path.open("rb") as file:
            return _parse(file, path, ": name what simulate --out has written")[0]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _parse(file: IO[bytes], path: Path, remedy: str) -> tuple[dict[Point, Tally], dict[str, str]]:
    if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
        raise InputError(f"{path} has {size / 1e6:,.0f} MB, more than any results file{remedy}")
    content: dict[str, Any] = {}
    try:
        for key, value in members(file, {"points"}, _LONGEST_POINT):
            if key in ("format", "version", "plugins", "points"):
                content[key] = _tallies(value) if key == "points" else value
            if content.get("format") == FORMAT and content.get("version", VERSION) not in _READABLE:
                break
        if content["format"] != FORMAT:
            raise ValueError(content["format"])
        if (version := content["version"]) in _READABLE:
            return dict(content["points"]), dict(content.get("plugins", {}))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a streamrx results file, or is damaged{remedy}") from None
    raise InputError(
        f"{path} has version {version!r:.20}, and this release reads up to {VERSION}: upgrade streamrx"
    )


def _tallies(points: Iterable[dict[str, Any]]) -> dict[Point, Tally]:
    return {point_from(each["settings"]): _tally_from(each["counts"]) for each in points}


def _tally_from(counts: dict[str, Any]) -> Tally:
    tally = Tally(**counts)
    saturations = {field: (some, all) for field, (some, all) in dict(tally.saturations).items()}
    wholes = (
        tally.packets,
        tally.errors,
        tally.bit_errors,
        tally.missed,
        tally.rescued,
        tally.falsely_rescued,
        *tally.failed,
        *(count for pair in saturations.values() for count in pair),
    )
    if not (
        all(type(each) is int and each >= 0 for each in wholes)
        and tally.missed <= tally.errors <= tally.packets
        and len(tally.failed) == min(tally.errors, MAX_LISTED_FAILURES)
    ):
        raise ValueError("impossible counts")
    return replace(
        tally,
        saturations=summed(saturations, {}),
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
