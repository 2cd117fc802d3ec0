"""The members of tar and zip files, to be read in place."""

import posixpath
import struct
import tarfile
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import IO, NamedTuple

from streamrx.errors import InputError
from streamrx.sources.stored import COMPRESSIONS, ArchiveMember, Stored, Unpacked, reading

MAX_MEMBERS = 100_000
_LOCAL_HEADER = struct.Struct("<4s22xHH")
_ZIP_METHODS = {zipfile.ZIP_BZIP2: "bzip2", 93: "zstd", 95: "xz"}
"""The methods whose members are ordinary compressed files."""
_ENCRYPTED = 0x1
_PARSING_ERRORS = ValueError, OverflowError, MemoryError, RecursionError, OSError


class Archive(NamedTuple):
    name: str
    members: dict[str, Stored]
    """By their names in it."""
    is_cut_off: bool = False
    within: str = ""
    """What `--recording` must put before those names, if it lies in another archive."""

    def member_named(self, wanted: str) -> tuple[str, str | None] | None:
        """The member that the path `wanted` begins with, if any, and the rest of that path."""
        for spell in (str, posixpath.basename):
            named = [name for name in self.members if f"{wanted}/".startswith(f"{spell(name)}/")]
            if len(named) == 1:
                return named[0], wanted[len(spell(named[0])) + 1 :] or None
        return None

    def ending_in(self, suffix: str) -> list[str]:
        return [name for name in self.members if name.lower().endswith(suffix)]


def is_tar(head: bytes) -> bool:
    """The oldest kind, which instruments still write, has no mark but the checksum of its first header."""
    with suppress(tarfile.TarError, *_PARSING_ERRORS):
        return head[257:262] == b"ustar" or bool(tarfile.TarInfo.frombuf(head[:512], "utf-8", "replace").name)
    return False


def tar_archive(stored: Stored) -> Archive:
    members: dict[str, Stored] = {}
    entries, is_cut_off = [], False
    with reading(stored.name), stored.open() as file:
        try:
            with tarfile.open(fileobj=file, mode="r:", errors="replace") as archive:
                for index, entry in enumerate(archive):
                    if index == MAX_MEMBERS:
                        raise _too_many(stored)
                    if entry.size < 0:
                        break
                    entries.append(entry)
        except InputError:
            raise
        except (tarfile.TarError, *_PARSING_ERRORS):
            # Some writers leave out the padding after the last member.
            is_cut_off = not entries or entries[-1].offset_data + entries[-1].size != stored.size
    for entry in entries:
        if entry.isreg() and not entry.issparse() and _is_content(name := posixpath.normpath(entry.name)):
            size = max(min(entry.size, stored.size - entry.offset_data), 0) if is_cut_off else entry.size
            members[name] = ArchiveMember(stored, name, entry.offset_data, size, members)
    if not members:
        raise InputError(f"{stored.name} is no tar archive with files in it, or is cut off. Copy it again.")
    return Archive(stored.name, members, is_cut_off)


def zip_archive(stored: Stored) -> Archive:
    members: dict[str, Stored] = {}
    with reading(stored.name), stored.open() as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if len(entries := archive.infolist()) > MAX_MEMBERS:
                    raise _too_many(stored)
            for entry in entries:
                if not entry.filename.endswith("/") and _is_content(
                    name := posixpath.normpath(entry.filename)
                ):
                    packed = ArchiveMember(
                        stored, name, _data_offset(file, entry), entry.compress_size, members
                    )
                    members[name] = _unzipped(packed, entry, stored)
        except InputError:
            raise
        except (zipfile.BadZipFile, NotImplementedError, struct.error, *_PARSING_ERRORS):
            raise InputError(
                f"{stored.name} is a zip file that is cut off or damaged. Copy it again."
            ) from None
    if not members:
        raise InputError(f"{stored.name} is a zip file with no files in it.")
    return Archive(stored.name, members)


def _too_many(stored: Stored) -> InputError:
    return InputError(
        f"{stored.name} is over the limit of {MAX_MEMBERS:,} files or arrays. Unpack or divide it."
    )


def chosen(names: Iterable[str], holder: str, wanted: str | None, suffix: str = "", within: str = "") -> str:
    """The only name, or the one that `--recording` gives, with or without its folder and its `suffix`."""
    stems = {name: name.removesuffix(suffix) for name in names}
    wanted = wanted and wanted.removesuffix(suffix)
    matches = [name for name, stem in stems.items() if wanted in (None, stem)]
    matches = matches or [name for name, stem in stems.items() if wanted == posixpath.basename(stem)]
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(f"{within}{stem}"[:60] for stem in list(stems.values())[:8]) + ", ..." * (
        len(stems) > 8
    )
    raise InputError(f"{holder} holds {listed}. Choose one with --recording.")


def _is_content(name: str) -> bool:
    """False for what macOS adds: a `._` twin of each file, and a `.DS_Store` in each folder."""
    return name.isprintable() and not posixpath.basename(name).startswith(("._", ".DS_Store"))


def _data_offset(file: IO[bytes], entry: zipfile.ZipInfo) -> int:
    file.seek(entry.header_offset)
    signature, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    if signature != b"PK\x03\x04":
        raise zipfile.BadZipFile
    return int(entry.header_offset + _LOCAL_HEADER.size + name_bytes + extra_bytes)


def _unzipped(packed: ArchiveMember, entry: zipfile.ZipInfo, archive: Stored) -> Stored:
    """A member's content. `zipfile` gets only deflate, since it unpacks the other methods without bound."""
    method = entry.compress_type
    if entry.flag_bits & _ENCRYPTED or method not in (
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
        *_ZIP_METHODS,
    ):
        raise InputError(
            f"{archive.name} is a zip file that is encrypted, or packed by a rare method. Unpack it first: "
            "7z x FILE"
        )
    if method == zipfile.ZIP_STORED:
        return packed
    if method == zipfile.ZIP_DEFLATED:
        return Unpacked(packed, partial(zipfile.ZipExtFile, mode="r", zipinfo=entry), entry.file_size)
    return Unpacked(packed, COMPRESSIONS[_ZIP_METHODS[method]].unpack, entry.file_size)
