"""SigMF recordings, collections and archives."""

import hashlib
import posixpath
import tarfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from streamrx.errors import InputError
from streamrx.sources.antennas import AntennaSet
from streamrx.sources.base import Source
from streamrx.sources.feeds import Extent, Feed, FileFeed, StreamFeed, reading
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.formats.sigmf_metadata import MAX_METADATA_BYTES, Metadata, parse_document
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SampleType, sample_type_named
from streamrx.stages.limits import MAX_ANTENNAS

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
_MAX_MEMBERS = 10_000


class _Store(ABC):
    """Files by name: those of the file system, or those in an archive."""

    @abstractmethod
    def locate(self, name: str) -> tuple[Path, Extent]: ...

    def read(self, name: str) -> bytes:
        path, extent = self.locate(name)
        with reading(path), path.open("rb") as file:
            file.seek(extent.offset)
            return file.read(min(extent.size, MAX_METADATA_BYTES + 1))


class _Files(_Store):
    def locate(self, name: str) -> tuple[Path, Extent]:
        try:
            return Path(name), Extent(0, Path(name).stat().st_size)
        except (OSError, ValueError):
            raise InputError(f"The SigMF recording lacks {name!r:.300}. Put that file in place.") from None


class _Archive(_Store):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.members: dict[str, Extent] = {}
        self.cut_off = False
        with reading(path), path.open("rb") as file:
            size = path.stat().st_size
            try:
                with tarfile.open(fileobj=file, mode="r:") as archive:
                    for index, member in enumerate(archive):
                        if index == _MAX_MEMBERS or member.size < 0:
                            break
                        self._add(member, size)
            except (tarfile.TarError, ValueError, OverflowError, MemoryError, RecursionError, OSError):
                self.cut_off = True
        if not self.members:
            raise InputError(f"{path} is not a SigMF archive, which is a plain tar file. Unpack it first.")

    def _add(self, member: tarfile.TarInfo, archive_size: int) -> None:
        # macOS adds a "._" twin of each file.
        if member.isreg() and not member.issparse() and not posixpath.basename(member.name).startswith("._"):
            present = max(min(member.size, archive_size - member.offset_data), 0)
            self.members[posixpath.normpath(member.name)] = Extent(member.offset_data, present)

    def locate(self, name: str) -> tuple[Path, Extent]:
        name = posixpath.normpath(name)
        namesakes = [n for n in self.members if posixpath.basename(n) == posixpath.basename(name)]
        if name not in self.members and len(namesakes) != 1:
            raise InputError(f"The archive {self.path} lacks {name!r:.200}. It may be cut off.")
        return self.path, self.members[name if name in self.members else namesakes[0]]


class _Recording(RawSource):
    def __init__(self, store: _Store, name: str, options: SourceOptions) -> None:
        self._metadata = metadata = Metadata(store.read(name), name)
        self._in_archive = isinstance(store, _Archive)
        if metadata.fields.get("core:metadata_only") is True:
            raise InputError(f"{name} is marked core:metadata_only. Give a recording that has samples.")
        sample_type = options.sample_type or _stated_type(metadata)
        antennas = options.channels or metadata.count(metadata.fields, "core:num_channels", 1)
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise metadata.wrong(metadata.fields, "core:num_channels", f"from 1 to {MAX_ANTENNAS}")
        path, whole = store.locate(_dataset_name(metadata))
        extents, complete = metadata.extents(whole.offset, whole.size, sample_type.size * antennas)
        feed: Feed
        if self._in_archive or (path.is_file() and not options.follow):
            feed = FileFeed(path, extents)
            if not feed.size:
                raise InputError(f"{path} holds no samples. Check the program that wrote it.")
        elif any(capture.get("core:header_bytes") for capture in metadata.captures):
            raise InputError(f"{name} has header bytes, so it can only be read once it is finished.")
        else:
            feed, complete = StreamFeed(path, follow=True, idle_timeout=options.idle_timeout), True
        super().__init__(feed, sample_type, antennas)
        self.paths = (path, store.locate(name)[0])
        self.centre_hz, self.epoch_ns = metadata.centre_hz, metadata.epoch_ns
        options.note_overrides(self, name, *map(metadata.fields.get, ("core:datatype", "core:num_channels")))
        try:
            rate = metadata.number(metadata.fields, "core:sample_rate")
        except InputError:
            if options.rate is None:
                raise
            rate = None
        options.settle_rate(self, name, rate)
        if not complete:
            self.note(f"{path} is cut off: it ends before the last segment that {name} lists.")

    def sigmf_metadata(self) -> tuple[dict[str, Any], Path] | None:
        if self._in_archive or self.sample_type is None:
            return None
        document = self._metadata.document
        fields = document["global"] | {"core:datatype": self.sample_type.name}
        return document | {"global": fields}, self.paths[0]


def _stated_type(metadata: Metadata) -> SampleType:
    if (stated := metadata.text("core:datatype")) is None:
        raise InputError(f"{metadata.name} has no core:datatype. Add it, or give --format.")
    try:
        return sample_type_named(stated)
    except InputError as error:
        raise InputError(f"core:datatype in {metadata.name}: {error}") from None


def _dataset_name(metadata: Metadata) -> str:
    if not (dataset := metadata.text("core:dataset")):
        return posixpath.splitext(metadata.name)[0] + DATA
    if "/" in dataset or "\\" in dataset or dataset in (".", ".."):
        raise metadata.wrong(metadata.fields, "core:dataset", "the bare name of a file beside it")
    return posixpath.join(posixpath.dirname(metadata.name), dataset)


def _open_collection(store: _Store, name: str, options: SourceOptions) -> Source:
    streams = parse_document(store.read(name), name, "collection")["collection"].get("core:streams")
    hashes = {}
    for stream in streams if isinstance(streams, list) else ():
        match stream:
            case {"name": str(stem)} | [str(stem), *_] if ".." not in stem.split("/") and stem[:1] != "/":
                member = posixpath.join(posixpath.dirname(name), stem.removesuffix(META) + META)
                hashes[member] = stream.get("hash") if isinstance(stream, dict) else [*stream, None][1]
            case _:
                raise InputError(f"{stream!r:.80} in {name} does not name a recording beside it.")
    if not hashes:
        raise InputError(f"{name} lists no recording under core:streams.")
    chosen = [_choose(list(hashes), name, options.recording)] if options.recording else list(hashes)
    if len(chosen) > MAX_ANTENNAS:
        raise InputError(f"{name} lists {len(chosen)} antennas, of 8 at most. Choose one with --recording.")
    source = AntennaSet([_Recording(store, member, options) for member in chosen])
    source.paths += (store.locate(name)[0],)
    for member in chosen:
        if hashes[member] and str(hashes[member]).lower() != hashlib.sha512(store.read(member)).hexdigest():
            source.note(f"{member} has changed since {name} was written: its hash differs.")
    return source


def _choose(names: list[str], holder: object, wanted: str | None) -> str:
    stems = {name: name.removesuffix(META) for name in names}
    wanted = wanted and wanted.removesuffix(META)
    matches = [n for n, stem in stems.items() if wanted in (None, stem, posixpath.basename(stem))]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise InputError(f"{holder} holds no {META} file, so it is not SigMF or is cut off.")
    listed = ", ".join(list(stems.values())[:8]) + (", ..." if len(names) > 8 else "")
    raise InputError(f"{holder} holds the recordings {listed}. Choose one with --recording.")


def open_archive(path: Path, options: SourceOptions) -> Source:
    archive = _Archive(path)
    collections = [name for name in archive.members if name.endswith(COLLECTION)]
    recordings = [name for name in archive.members if name.endswith(META)]
    if len(collections) == 1 and not options.recording:
        source = _open_collection(archive, collections[0], options)
    else:
        source = _Recording(archive, _choose(recordings, path, options.recording), options)
    if archive.cut_off:
        source.note(f"{path} is cut off or damaged: reading what is there.")
    return source


def open_sigmf(path: Path, options: SourceOptions) -> Source:
    """Open a metadata file or a collection."""
    opener = _open_collection if path.suffix.lower() == COLLECTION else _Recording
    return opener(_Files(), str(path), options)


def sigmf_file_for(path: Path) -> Path | None:
    """The metadata, collection or archive that `path` stands for, as either file or as their stem."""
    if path.suffix.lower() in (META, COLLECTION, ARCHIVE):
        return path
    if not path.exists() or path.is_dir():
        candidates = (Path(f"{path}{suffix}") for suffix in (META, COLLECTION, ARCHIVE))
        if found := next((candidate for candidate in candidates if candidate.is_file()), None):
            return found
    if not path.name or not (beside := path.with_suffix(META)).is_file():
        return None
    if path.suffix == DATA:
        return beside
    try:
        fields = Metadata(_Files().read(str(beside)), str(beside)).fields
    except InputError:
        return None
    # Our own annotations hold only what an earlier run assumed.
    is_ours = "streamrx:annotated" in fields
    return beside if fields.get("core:dataset") == path.name and not is_ours else None
