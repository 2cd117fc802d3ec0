"""SigMF recordings, collections and archives, and checked access to their metadata.

The sigmf package validates a whole document and maps its dataset into memory. We need only the fields
that locate samples, from documents that are often not quite valid.
"""

import hashlib
import math
from collections.abc import Iterator
from io import BufferedReader
from itertools import pairwise
from typing import Any, cast

from streamrx.errors import InputError
from streamrx.files.documents import ValueTooLongError, members
from streamrx.sources.antennas import AntennaSet
from streamrx.sources.archives import Archive, chosen
from streamrx.sources.base import Dataset, Source, Stamp
from streamrx.sources.facts import frequency, iso_time_ns
from streamrx.sources.feeds import ENDLESS, Extent, Feed, FileFeed, StreamExtents, StreamFeed
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SampleType, sample_type_named
from streamrx.sources.stored import HeaderError, Stored, StoredFile, no_samples_in, reading
from streamrx.stages.limits import MAX_ANTENNAS

MAX_PART_CHARACTERS = 64 << 20
"""The limit on each part of a document. The annotations count one by one, so there may be any number."""
_ANNOTATIONS = "annotations"
_MAX_COUNT = 1 << 53
# Extensions that change nothing about how samples are stored.
_UNDERSTOOD_EXTENSIONS = ("antenna", "capture_details", "signal", "spatial", "streamrx", "wifi")

_WITHOUT_IT = "Mend it, or name the data file and give its --format and --rate."

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"


def read_document(stored: Stored, section: str, whole: bool = False) -> dict[str, Any]:
    """The JSON object, which must have an object called `section`, less its annotations.

    Unless it is wanted `whole`, only what locates the samples is kept, and the rest may go unread.
    """
    document, needed = {}, {section, "captures"}
    for key, value in _members(stored):
        if key in needed or (whole and key != _ANNOTATIONS):
            document[key] = value
        if not whole and document.keys() == needed:
            break
    if not isinstance(document.get(section), dict):
        raise HeaderError(f'{stored.name} is not SigMF: it has no "{section}" object', _WITHOUT_IT)
    return document


def annotations_in(stored: Stored) -> Iterator[dict[str, Any]]:
    """One by one. `read_document` must have read it whole, which shows that it is sound."""
    for key, value in _members(stored):
        if key == _ANNOTATIONS and isinstance(value, Iterator):
            yield from (each for each in value if isinstance(each, dict))


def _members(stored: Stored) -> Iterator[tuple[str, Any]]:
    with reading(stored.name), stored.open() as file:
        try:
            yield from members(file, {_ANNOTATIONS}, MAX_PART_CHARACTERS)
        except ValueTooLongError:
            raise InputError(
                f"{stored.name} is over the limit of 64 MiB for metadata, annotations aside."
            ) from None
        except ValueError as error:
            raise HeaderError(f"{stored.name} is not SigMF's JSON ({error!s:.200})", _WITHOUT_IT) from None


class _Metadata:
    def __init__(self, stored: Stored) -> None:
        self.name = name = stored.name
        document = read_document(stored, "global")
        self.fields: dict[str, Any] = document["global"]
        captures = self._objects(document, "captures") or [{}]
        self.captures = sorted(captures, key=lambda capture: self.count(capture, "core:sample_start"))
        for extension in self._objects(self.fields, "core:extensions", lenient=True):
            if extension.get("optional") is False and extension.get("name") not in _UNDERSTOOD_EXTENSIONS:
                raise InputError(
                    f"{name} requires the SigMF extension {extension.get('name')!r:.60}, which streamrx "
                    'lacks. Mark it "optional": true if the samples can be read without it.'
                )

    def count(self, fields: dict[str, Any], key: str, default: int = 0) -> int:
        value = self.number(fields, key)
        if value is None:
            return default
        if not (0 <= value <= _MAX_COUNT and value.is_integer()):
            raise self.wrong(fields, key, "a whole number, 0 or more")
        return int(value)

    def number(self, fields: dict[str, Any], key: str) -> float | None:
        if fields.get(key) is None:
            return None
        if (value := _as_number(fields[key])) is None:
            raise self.wrong(fields, key, "a number")
        return value

    def text(self, key: str) -> str | None:
        if not isinstance(value := self.fields.get(key), str | None):
            raise self.wrong(self.fields, key, "a string")
        return value

    def wrong(self, fields: dict[str, Any], key: str, wanted: str) -> InputError:
        return InputError(f"{key} in {self.name} must be {wanted}, not {fields.get(key)!r:.60}.")

    @property
    def first_stamp(self) -> Stamp:
        return _stamp_of(self.captures[0])

    def extents(self, size: int, stride: int) -> tuple[list[Extent], bool]:
        """Where samples of `stride` bytes lie in a dataset of `size` bytes, and whether all are there."""
        end = size - self.count(self.fields, "core:trailing_bytes")
        starts = [self.count(capture, "core:sample_start") for capture in self.captures]
        origin = self.count(self.fields, "core:offset")
        origin = origin if origin <= starts[0] else 0  # some writers count from the file's start anyway
        lengths = [(after - before) * stride for before, after in pairwise([origin, *starts])]
        extents, lead = [Extent(0, lengths[0])], None
        for capture, start, length in zip(self.captures, starts, [*lengths[1:], size], strict=True):
            # The radio's count of samples leads the file's by what was lost: by zero, until it is stated.
            new_lead: int = self.count(capture, "core:global_index", start + (lead or 0)) - start
            lost, lead = 0 if lead is None else max(new_lead - lead, 0), new_lead
            first = extents[-1].offset + extents[-1].size + self.count(capture, "core:header_bytes")
            extents.append(Extent(first, length, lost * stride, _stamp_of(capture)))
        present = [
            each._replace(size=min(each.size, end - each.offset)) for each in extents if each.offset < end
        ]
        return [each for each in present if each.size or each.lost], extents[-1].offset <= end

    def _objects(self, fields: dict[str, Any], key: str, lenient: bool = False) -> list[dict[str, Any]]:
        value = fields.get(key) or []
        if isinstance(value, list) and all(isinstance(item, dict) for item in value):
            return value
        if lenient:
            return []
        raise self.wrong(fields, key, "a list of objects")


def _stamp_of(capture: dict[str, Any]) -> Stamp:
    """A capture inherits nothing from the one before."""
    return Stamp(iso_time_ns(capture.get("core:datetime")), frequency(capture.get("core:frequency")))


def _as_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return number if math.isfinite(number := float(value)) else None
    except (ValueError, OverflowError):
        return None


class _Recording(RawSource):
    def __init__(self, description: Stored, options: SourceOptions) -> None:
        metadata, name = _Metadata(description), description.name
        if metadata.fields.get("core:metadata_only") is True:
            raise InputError(f"{name} is marked core:metadata_only. Give a recording that has samples.")
        sample_type = options.sample_type or _stated_type(metadata)
        antennas = options.channels or metadata.count(metadata.fields, "core:num_channels", 1)
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise metadata.wrong(metadata.fields, "core:num_channels", f"from 1 to {MAX_ANTENNAS}")
        self._data = data = description.needed_beside(_dataset_name(metadata, description.stem))
        is_finished = not isinstance(data, StoredFile) or (data.path.is_file() and not options.follow)
        extents, complete = metadata.extents(
            data.size if is_finished else ENDLESS, sample_type.size * antennas
        )
        feed: Feed
        if not is_finished:
            feed = StreamExtents(
                StreamFeed(data.path, follow=True, idle_timeout=options.idle_timeout), extents
            )
        elif not (feed := FileFeed(data, extents)).size:
            raise no_samples_in(data.name)
        super().__init__(feed, sample_type, antennas)
        self.paths, self.description = tuple(dict.fromkeys((data.path, description.path))), description
        self.epoch_ns, self.centre_hz, _ = metadata.first_stamp
        options.note_overrides(self, name, *map(metadata.fields.get, ("core:datatype", "core:num_channels")))
        try:
            rate = metadata.number(metadata.fields, "core:sample_rate")
        except InputError:
            if options.rate is None:
                raise
            rate = None
        options.settle_rate(self, name, rate)
        if not complete:
            self.note(f"{data.name} is cut off: it ends before the last segment that {name} lists.")

    def dataset(self) -> Dataset | None:
        """With no header or trailer, since its own metadata already states those."""
        is_file = isinstance(self._data, StoredFile)
        return Dataset(self._data.path, self.sample_type.name) if self.sample_type and is_file else None


def _stated_type(metadata: _Metadata) -> SampleType:
    if (stated := metadata.text("core:datatype")) is None:
        raise InputError(f"{metadata.name} has no core:datatype. Add it, or give --format.")
    try:
        return sample_type_named(stated)
    except InputError as error:
        raise InputError(f"core:datatype in {metadata.name}: {error}") from None


def _dataset_name(metadata: _Metadata, stem: str) -> str:
    if not (dataset := metadata.text("core:dataset")):
        return stem + DATA
    if "/" in dataset or "\\" in dataset or dataset in (".", ".."):
        raise metadata.wrong(metadata.fields, "core:dataset", "the bare name of a file beside it")
    return dataset


def _open_collection(collection: Stored, options: SourceOptions) -> Source:
    name, hashes = collection.name, {}
    streams = read_document(collection, "collection")["collection"].get("core:streams")
    for stream in streams if isinstance(streams, list) else ():
        match stream:
            case {"name": str(stem)} | [str(stem), *_] if ".." not in stem.split("/") and stem[:1] != "/":
                digest = stream.get("hash") if isinstance(stream, dict) else [*stream, None][1]
                hashes[stem.removesuffix(META) + META] = digest
            case _:
                raise InputError(f"{stream!r:.80} in {name} does not name a recording beside it.")
    if not hashes:
        raise InputError(f"{name} lists no recording under core:streams.")
    wanted = [chosen(hashes, name, options.recording, META)] if options.recording else list(hashes)
    if len(wanted) > MAX_ANTENNAS:
        raise InputError(
            f"{name} lists {len(wanted)} antennas, of {MAX_ANTENNAS} at most. Choose one with --recording."
        )
    members = {member: collection.needed_beside(member) for member in wanted}
    source = AntennaSet([_Recording(member, options) for member in members.values()])
    source.paths += (collection.path,)
    for member, description in members.items():
        if hashes[member] and str(hashes[member]).lower() != _sha512(description):
            source.note(f"{description.name} has changed since {name} was written: its hash differs.")
    return source


def _sha512(stored: Stored) -> str:
    with reading(stored.name), stored.open() as file:
        return hashlib.file_digest(cast(BufferedReader, file), "sha512").hexdigest()


def open_archive(archive: Archive, options: SourceOptions) -> Source | None:
    """None unless it has SigMF in it."""
    collections, recordings = archive.ending_in(COLLECTION), archive.ending_in(META)
    if len(collections) == 1 and not options.recording:
        return _open_collection(archive.members[collections[0]], options)
    if not recordings:
        return None
    return _Recording(
        archive.members[chosen(recordings, archive.name, options.recording, META, archive.within)], options
    )


def open_sigmf(stored: Stored, options: SourceOptions) -> Source:
    """Open a metadata file or a collection."""
    return (_open_collection if stored.suffix == COLLECTION else _Recording)(stored, options)


def metadata_beside(data: Stored) -> Stored | None:
    """The metadata that describes this file, if that is its neighbour."""
    if not (beside := data.with_suffix(META)) or data.suffix == DATA:
        return beside
    try:
        fields = _Metadata(beside).fields
    except InputError:
        return None
    # Our own annotations hold only what an earlier run assumed.
    is_ours = "streamrx:annotated" in fields
    return beside if fields.get("core:dataset") == data.filename and not is_ours else None
