"""Frames as the annotations of a SigMF metadata file.

`claim_metadata` decides, before the run, what must be kept of the input's metadata and of the file that is to
be written. `Annotations` merges the frames with that. A file that is wholly ours gets a seal: a checksum that
shows whether anyone else has changed it since.
"""

import hashlib
import json
import math
import re
import shutil
import tempfile
from bisect import bisect_right, insort
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, NamedTuple

from streamrx.errors import InputError
from streamrx.files.destinations import Destinations, holds_data
from streamrx.files.writing import drafting, writing
from streamrx.frame import Frame, full_name
from streamrx.sources.base import Source, Stamp
from streamrx.sources.facts import frequency
from streamrx.sources.formats.sigmf import DATA, annotations_in, read_document
from streamrx.sources.stored import Stored, StoredFile
from streamrx.sources.wrapper import Watched
from streamrx.stages.limits import EVERYWHERE
from streamrx.stages.measure import placed_incidents
from streamrx.stages.phy.ppdu import Particulars

SIGMF_VERSION = "1.2.5"
EXTENSION = {"name": "streamrx", "version": "1.5.0", "optional": True}
CLOSING = "\n  ]\n}\n"
"""A metadata file after its last annotation."""
SEAL, BLANK_SEAL = "streamrx:seal", "0" * 16
"""The first of the global fields, and the value to write there. `seal` then fills it in."""
_SEAL_FIELD = re.compile(rf'"{SEAL}":\s*"([0-9a-f]{{16}})"'.encode())
_HEAD_BYTES = 1 << 16
_LATEST_SECONDS = 250e-6
"""SigMF wants annotations in order. An 802.11b frame may follow one that began this much later, inside it."""
_GENERATOR = "streamrx decode"
_ANNOTATED, _INPUT = "streamrx:annotated", "streamrx:input"
"""The first marks a file that `--annotate` began. The second names its input, if it cannot refer to that."""
_FLAG = "--annotate"
_OUR_CORE_KEYS = {
    f"core:{key}"
    for key in ("sample_start", "sample_count", "freq_lower_edge", "freq_upper_edge", "label", "generator")
}
_VHT_FACTS = "group_id", "partial_aid", "beamformed"
_SAID_OTHERWISE = "start", "time_ns", "frequency_hz"
"""A frame's keys for which SigMF has core fields."""


class KeptAnnotation(NamedTuple):
    start: int
    text: str
    is_decoded: bool = False
    """Whether it is of an earlier decoding. That is kept only outside the part that is decoded now."""


class Kept(NamedTuple):
    document: dict[str, Any]
    """All but the annotations."""
    annotations: list[KeptAnnotation]
    """In order."""
    is_added_to: bool = False
    """Whether these are the file's own, and frames are only added. If not, they are the input's."""
    is_ours: bool = True
    """Whether nobody else has had a hand in the file."""
    earlier_captures: object = None
    """Those of the file that is replaced. They hold on from where a part's run stops reading."""


def claim_metadata(path: Path, source: Source, destinations: Destinations) -> Kept:
    """Raises `InputError` if writing `path` would lose or hide anything, short of force."""
    described, target = source.description, StoredFile(path)
    is_part = source.part.starts != EVERYWHERE
    if isinstance(described, StoredFile) and path.exists() and path.samefile(described.path):
        Destinations().claim(_FLAG, path, None)
        return _kept_of(target, is_part)._replace(is_added_to=True, is_ours=_is_sealed(path))
    destinations.claim(_FLAG, path, None)
    if holds_data(path):
        try:
            fields = read_document(target, "global", whole=True)["global"]
        except InputError:
            destinations.check_replaceable(_FLAG, path, "is not sound SigMF metadata")
        else:
            if _ANNOTATED not in fields or not is_untouched(path, fields):
                if _describes(fields, path, source):
                    return _kept_of(target, is_part)._replace(is_added_to=True, is_ours=False)
                destinations.check_replaceable(_FLAG, path, "describes another recording")
            elif is_part and _describes(fields, path, source):
                return _with_earlier_decoding(_kept_of(described) if described else Kept({}, []), target)
    elif (namesake := target.with_suffix(DATA)) and not _is_dataset_of(source, namesake.path):
        destinations.check_forced(f"{_FLAG} {path} would pass for the metadata of {namesake.path}")
    return _kept_of(described) if described else Kept({}, [])


def is_untouched(path: Path, fields: dict[str, Any]) -> bool:
    """Whether metadata of ours is as we wrote it. Before extension 1.2.0, only its annotations can tell."""
    return _is_sealed(path) if SEAL in fields else all(map(_is_as_written, annotations_in(StoredFile(path))))


def _input_name(source: Source) -> str:
    return ", ".join(path.name for path in source.paths)


def _with_earlier_decoding(kept: Kept, metadata: Stored) -> Kept:
    earlier = _kept_of(metadata, with_decoded=True)
    annotations = [*kept.annotations, *(each for each in earlier.annotations if each.is_decoded)]
    annotations.sort(key=lambda each: each.start)
    return kept._replace(annotations=annotations, earlier_captures=earlier.document.get("captures"))


def _kept_of(metadata: Stored, with_decoded: bool = False) -> Kept:
    """Everything in it. The annotations of an earlier decoding come only `with_decoded`."""
    document = read_document(metadata, "global", whole=True)
    annotations = (
        KeptAnnotation(
            start if isinstance(start := each.get("core:sample_start"), int) else 0,
            json.dumps(each),
            is_decoded,
        )
        for each in annotations_in(metadata)
        if not (is_decoded := each.get("core:generator") == _GENERATOR and _is_as_written(each))
        or with_decoded
    )
    return Kept(document, sorted(annotations, key=lambda each: each.start))


def _is_as_written(annotation: dict[str, Any]) -> bool:
    """Whether it is one of `decode` or `generate`, with no key or label of anyone else's."""
    ending = f" {annotation['streamrx:status']}" if "streamrx:status" in annotation else "sent"
    return (
        "streamrx:psdu" in annotation
        and str(annotation.get("core:label")).endswith(ending)
        and all(key in _OUR_CORE_KEYS or key.startswith("streamrx:") for key in annotation)
    )


def _describes(fields: dict[str, Any], path: Path, source: Source) -> bool:
    """Whether the metadata at `path` is that of the source."""
    if fields.get("core:metadata_only") is True:
        return fields.get(_INPUT) == _input_name(source) and not source.live
    name = fields.get("core:dataset")
    is_named = isinstance(name, str) and "\0" not in name
    return _is_dataset_of(source, path.parent / str(name) if is_named else path.with_suffix(DATA))


def _is_dataset_of(source: Source, data: Path) -> bool:
    dataset = source.dataset()
    return bool(dataset and data.exists() and data.samefile(dataset.path))


def annotated_facts(frame: Frame, place: Callable[[int], int]) -> dict[str, Any]:
    """Its keys that SigMF has no core field for. `place` gives a position's sample in the dataset."""
    facts = {key: value for key, value in frame.to_json().items() if key not in _SAID_OTHERWISE}
    if frame.incidents:
        facts["incidents"] = [each._asdict() for each in placed_incidents(frame.incidents, place)]
    return facts


class Annotations:
    """Merges frames with the `kept` annotations, in a temporary file. Only `close` touches `path`."""

    def __init__(self, path: Path, source: Watched, kept: Kept) -> None:
        self._path, self._source, self._kept = path, source, kept
        origin = kept.document.get("global", {}).get("core:offset")
        self._origin = origin if isinstance(origin, int) else 0
        self._waiting = deque(kept.annotations)
        self._recent: list[tuple[int, str]] = []
        self._separator = "\n"
        self._tunings = _tunings(kept.document.get("captures")) if kept.is_added_to else None
        with writing(path):
            self._gathered = tempfile.TemporaryFile("w+", encoding="ascii", dir=path.parent)  # noqa: SIM115

    def add(self, frame: Frame) -> None:
        first = max(self._source.stored_index(frame.start), 0)
        end = max(self._source.stored_index(frame.end), first)
        self._write_before(self._origin + first - _LATEST_SECONDS * self._source.sample_rate)
        facts = annotated_facts(frame, lambda at: self._origin + self._source.stored_index(at))
        if frame.extension_streams:
            facts["extension_streams"] = frame.extension_streams
        facts |= {key: value for key in _VHT_FACTS if (value := getattr(frame, key)) is not None}
        annotation = {
            "core:sample_start": self._origin + first,
            "core:sample_count": end - first,
            **band_edges(
                self._centre_of(frame, self._origin + (first + end) // 2),
                frame.bandwidth_mhz,
                frame.particulars,
            ),
            "core:label": f"{full_name(frame)} {frame.status}",
            "core:generator": _GENERATOR,
            **{f"streamrx:{key}": value for key, value in facts.items()},
        }
        insort(self._recent, (self._origin + first, json.dumps(annotation)), key=lambda each: each[0])

    def close(self) -> None:
        if self._gathered.closed:
            return
        with writing(self._path), self._gathered:
            self._write_before(math.inf)
            while self._waiting:
                self._write_kept()
            self._gathered.seek(0)
            with drafting(self._path) as draft:
                with draft.open("w", encoding="ascii") as file:
                    file.write(opening_of(self._head()))
                    shutil.copyfileobj(self._gathered, file)
                    file.write(CLOSING)
                if self._kept.is_ours:
                    seal(draft)

    def _write_before(self, position: float) -> None:
        while self._recent and self._recent[0][0] < position:
            start, text = self._recent.pop(0)
            while self._waiting and self._waiting[0].start <= start:
                self._write_kept()
            self._write(text)

    def _centre_of(self, frame: Frame, sample: int) -> float:
        """Captures that stay as they are have the last word, whatever the run was told."""
        if self._tunings is None:
            return frame.frequency_hz or frame.offset_hz
        after = bisect_right(self._tunings, sample, key=lambda each: each[0])
        return self._tunings[max(after - 1, 0)][1] + frame.offset_hz

    def _write_kept(self) -> None:
        kept = self._waiting.popleft()
        if not kept.is_decoded or self._source.leaves_out(kept.start - self._origin):
            self._write(kept.text)

    def _write(self, text: str) -> None:
        with writing(self._path):
            try:
                self._gathered.write(f"{self._separator}    {text}")
            except OSError:
                self._gathered.close()  # It ends in the middle of an annotation.
                raise
        self._separator = ",\n"

    def _head(self) -> dict[str, Any]:
        document = self._kept.document
        fields = document.get("global", {}) if self._kept.is_added_to else self._own_fields()
        listed = fields.get("core:extensions")
        others = [
            each
            for each in (listed if isinstance(listed, list) else ())
            if not (isinstance(each, dict) and each.get("name") == EXTENSION["name"])
        ]
        captures = document.get("captures") if self._kept.is_added_to else self._own_captures()
        return document | {
            "global": fields | {"core:extensions": [*others, EXTENSION]},
            "captures": captures or [],
        }

    def _own_fields(self) -> dict[str, Any]:
        source, inherited = self._source, self._kept.document.get("global", {})
        placed = ("core:dataset", "core:collection", "core:metadata_only", SEAL, _INPUT)
        fields = {
            SEAL: BLANK_SEAL,
            "core:datatype": "cf32_le",
            "core:version": SIGMF_VERSION,
            **{key: value for key, value in inherited.items() if key not in placed},
            "core:sample_rate": source.sample_rate,
            "core:num_channels": source.antennas,
            _ANNOTATED: True,
        }
        dataset = source.dataset()
        if dataset is None or dataset.path.parent.resolve() != self._path.parent.resolve():
            return fields | {"core:metadata_only": True, _INPUT: _input_name(source)}
        fields["core:datatype"] = dataset.sample_type
        if dataset.path.name != self._path.with_suffix(DATA).name:
            fields["core:dataset"] = dataset.path.name
        if dataset.trailing_bytes:
            fields["core:trailing_bytes"] = dataset.trailing_bytes
        return fields

    def _own_captures(self) -> list[dict[str, Any]]:
        """Those of a SigMF input, or else one for each gap and each stamp."""
        source = self._source
        if source.description and isinstance(stated := self._kept.document.get("captures"), list) and stated:
            tuning = {"core:frequency": source.centre_hz} if source.is_tuning_given else {}
            return [capture | tuning for capture in stated]
        captures = [
            {"core:sample_start": self._origin + index}
            | ({"core:global_index": self._origin + position} if position != index else {})
            | _capture_fields(stamp)
            for index, position, stamp in source.segments
        ]
        if (dataset := source.dataset()) and dataset.header_bytes:
            captures[0]["core:header_bytes"] = dataset.header_bytes
        earlier, last = self._kept.earlier_captures, self._origin + source.segments[-1].stored_index
        return captures + [
            each
            for each in (earlier if isinstance(earlier, list) else ())
            if each["core:sample_start"] > last
        ]


def opening_of(head: dict[str, Any]) -> str:
    """A metadata file up to its first annotation."""
    return json.dumps(head, indent=2).removesuffix("\n}") + ',\n  "annotations": ['


def band_edges(
    centre_hz: float, bandwidth_mhz: int, particulars: Particulars | None = None
) -> dict[str, float]:
    """SigMF wants them at RF where the capture has a frequency, and else at baseband."""
    half = bandwidth_mhz * 1e6 / 2
    lower, upper = (particulars and particulars.edges_hz) or (-half, half)
    return {"core:freq_lower_edge": centre_hz + lower, "core:freq_upper_edge": centre_hz + upper}


def _tunings(captures: object) -> list[tuple[int, float]]:
    """Each capture's first sample and its frequency, or 0."""
    tunings = (
        (start, frequency(each.get("core:frequency")) or 0.0)
        for each in (captures if isinstance(captures, list) else ())
        if isinstance(each, dict) and isinstance(start := each.get("core:sample_start", 0), int)
    )
    return sorted(tunings) or [(0, 0.0)]


def _capture_fields(stamp: Stamp) -> dict[str, Any]:
    fields: dict[str, Any] = {"core:frequency": stamp.centre_hz} if stamp.centre_hz else {}
    if stamp.time_ns is not None:
        seconds, nanoseconds = divmod(stamp.time_ns, 10**9)
        fields["core:datetime"] = (
            f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{nanoseconds:09}Z"
        )
    return fields


def seal(path: Path) -> None:
    if path.is_file():
        with path.open("r+b") as file:
            if found := _SEAL_FIELD.search(file.read(_HEAD_BYTES)):
                checksum = _checksum(file, found)
                file.seek(found.start(1))
                file.write(checksum)


def _is_sealed(path: Path) -> bool:
    with path.open("rb") as file:
        found = _SEAL_FIELD.search(file.read(_HEAD_BYTES))
        return bool(found and found[1] == _checksum(file, found))


def _checksum(file: IO[bytes], field: re.Match[bytes]) -> bytes:
    """It covers all but the seal's own digits. `field` has the file's head, and `file` stands after it."""
    digest = hashlib.sha256(field.string[: field.start(1)] + field.string[field.end(1) :])
    while piece := file.read(1 << 20):
        digest.update(piece)
    return digest.hexdigest()[: len(BLANK_SEAL)].encode()
