"""Finished runs of bytes, wherever they lie: in a file, in an archive, or under compression."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import sys
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, NamedTuple

from streamrx.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CUT_OFF, WINDOW_TOO_LARGE = "cut off", "its window is too large"
_PIECE_BYTES, _READ_AHEAD_BYTES = 1 << 18, 1 << 16
_FARTHEST = 1 << 62
_UNPACKING_ERRORS = OSError, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, MemoryError

Unpack = Callable[[IO[bytes]], Any]
"""From a packed file to one that reads as its content, and has `read1`."""


class Compression(NamedTuple):
    suffix: str
    signature: bytes
    unpack: Unpack


class _XzStreams(io.IOBase):
    """The format allows zeros between streams, at which `lzma.open` would end in silence."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._stream = file, lzma.LZMADecompressor(lzma.FORMAT_XZ)

    def read1(self, most: int) -> bytes:
        while True:
            if self._stream.eof:
                packed = self._stream.unused_data.lstrip(b"\0")
                while not packed and (packed := self._file.read(_READ_AHEAD_BYTES)):
                    packed = packed.lstrip(b"\0")
                if not packed.startswith(b"\xfd"):
                    return b""
                self._stream = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            elif not self._stream.needs_input:
                packed = b""
            elif not (packed := self._file.read(_READ_AHEAD_BYTES)):
                raise EOFError
            if data := self._stream.decompress(packed, most):
                return data


COMPRESSIONS = {
    "gzip": Compression(".gz", rb"\x1f\x8b\x08[\0-\x1f]", gzip.open),
    "bzip2": Compression(".bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": Compression(".xz", rb"\xfd7zXZ\0", _XzStreams),
    "zstd": Compression(".zst", rb"(\x50\x2a\x4d\x18\x04\0\0\0.{4})?\x28\xb5\x2f\xfd", zstd.open),
}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn the system's complaints about an input into ours."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or name}: {error.strerror or error}.") from None


class HeaderError(InputError):
    """A header cannot be read. Samples in another file may still be, as the user's flags describe them."""

    def __init__(self, fault: str, remedy: str = "") -> None:
        super().__init__(f"{fault}. {remedy}" if remedy else fault)
        self.fault = fault


def no_samples_in(name: str) -> InputError:
    return InputError(f"{name} holds no samples. Check the program that wrote it.")


class Stored(ABC):
    name: str
    """For messages."""
    filename: str
    """Without any folder, or suffix of compression."""
    path: Path
    """The file that holds it."""
    is_packed = False
    """Whether it must be unpacked from its start to get anywhere, or to learn its size."""
    _last_read = 0, b""

    @abstractmethod
    def open(self) -> IO[bytes]: ...

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def neighbour(self, filename: str) -> "Stored | None":
        """The file of exactly that name in the same folder, if there is one."""

    @property
    def trouble(self) -> str | None:
        """What has made it end early, as far as it has been read: `CUT_OFF`, or the damage in words."""
        return None

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.filename)[1].lower()

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.filename)[0]

    def read(self, offset: int, size: int) -> bytes:
        """Those bytes, or fewer if it ends before them."""
        if not self.is_packed:
            return self._read(min(offset, self.size), size)
        # Headers are read in small steps, and each would otherwise unpack all that lies before it.
        start, data = self._last_read
        if not start <= offset <= start + len(data) - size:
            start, data = self._last_read = (
                offset,
                self._read(min(offset, _FARTHEST), max(size, _READ_AHEAD_BYTES)),
            )
        return data[offset - start : offset - start + size]

    def _read(self, offset: int, size: int) -> bytes:
        with reading(self.name), self.open() as file:
            file.seek(offset)
            # A piece at a time, since `read` would first make room for all that is asked for.
            pieces = (file.read(min(size - done, _PIECE_BYTES)) for done in range(0, size, _PIECE_BYTES))
            return b"".join(takewhile(bool, pieces))

    def beside(self, filename: str) -> "Stored | None":
        """A neighbour, which may have been compressed since it was named."""
        if plain := self.neighbour(filename):
            return plain
        for compression in COMPRESSIONS.values():
            if packed := self.neighbour(filename + compression.suffix):
                return Unpacked(packed, compression.unpack)
        return None

    def needed_beside(self, filename: str) -> "Stored":
        """As `beside`, for a file that this one only describes. Raises `InputError` if it is not there."""
        if not (found := self.beside(filename)):
            raise InputError(f"The recording {self.name} lacks {filename!r:.200}. Put that file beside it.")
        return found

    def with_suffix(self, suffix: str) -> "Stored | None":
        return self.beside(self.stem + suffix)


class StoredFile(Stored):
    def __init__(self, path: Path) -> None:
        self.name, self.filename, self.path = str(path), path.name, path

    def open(self) -> IO[bytes]:
        return self.path.open("rb")

    @property
    def size(self) -> int:
        with reading(self.name):
            return self.path.stat().st_size

    def neighbour(self, filename: str) -> Stored | None:
        path = self.path.parent / filename
        try:
            return StoredFile(path) if path.exists() and not path.is_dir() else None
        except OSError:  # too long a name
            return None


class ArchiveMember(Stored):
    """A run of bytes in an archive. `members` are all of that archive's, by their names in it."""

    def __init__(
        self, archive: Stored, name: str, offset: int, size: int, members: dict[str, Stored]
    ) -> None:
        self.name, self.filename = f"{name:.200} in {archive.name}", posixpath.basename(name)
        self.path, self.is_packed = archive.path, archive.is_packed
        self._archive, self._offset, self._size = archive, offset, size
        self._folder, self._members = posixpath.dirname(name), members

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_ByteRange(self._archive.open(), self._offset, self._size))

    @property
    def size(self) -> int:
        return self._size

    def neighbour(self, filename: str) -> Stored | None:
        if exact := self._members.get(posixpath.normpath(posixpath.join(self._folder, filename))):
            return exact
        namesakes = [each for each in self._members.values() if each.filename == posixpath.basename(filename)]
        return namesakes[0] if len(namesakes) == 1 else None

    @property
    def trouble(self) -> str | None:
        return self._archive.trouble


class Unpacked(Stored):
    """The content of something compressed. It is unpacked anew for each reader, in constant memory."""

    is_packed = True

    def __init__(self, packed: Stored, unpack: Unpack, size: int | None = None) -> None:
        """With a `size`, it is a member of a zip file, whose name has no suffix for its compression."""
        self.name, self.path, self.filename = packed.name, packed.path, packed.filename
        if size is None:
            self.filename = re.sub(r"(?i)\.(gz|gzip|bz2|xz|zst|zstd)$", "", packed.filename)
        self.packed, self.unpack = packed, unpack
        self.known_size = size
        self.own_trouble: str | None = None

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_Unpacking(self))

    @property
    def size(self) -> int:
        if self.known_size is None:
            self.read(_FARTHEST, 1)
        return self.known_size or 0

    def neighbour(self, filename: str) -> Stored | None:
        return self.packed.neighbour(filename)

    @property
    def trouble(self) -> str | None:
        return self.packed.trouble or self.own_trouble


class _View(io.RawIOBase):
    """A file that is read through another. Seeking only notes the place."""

    position = 0

    @abstractmethod
    def length(self) -> int: ...

    @abstractmethod
    def _at_position(self, most: int) -> bytes: ...

    def readinto(self, buffer: Any) -> int:
        data = self._at_position(len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = self.length() if whence == io.SEEK_END else self.position if whence == io.SEEK_CUR else 0
        if not 0 <= origin + offset <= _FARTHEST:
            raise OSError("a place outside the file was asked for")
        self.position = origin + offset
        return self.position


class _ByteRange(_View):
    def __init__(self, file: IO[bytes], offset: int, size: int) -> None:
        self._file, self._offset, self._size = file, offset, size

    def length(self) -> int:
        return self._size

    def _at_position(self, most: int) -> bytes:
        if (count := min(most, self._size - self.position)) <= 0:
            return b""
        self._file.seek(self._offset + self.position)
        return self._file.read(count)

    def close(self) -> None:
        self._file.close()
        super().close()


class _Unpacking(_View):
    """Damage ends it early, and is noted as the content's `trouble`."""

    def __init__(self, content: Unpacked) -> None:
        self._content, self._files = content, ExitStack()
        self._unpacker: Any = None
        self._unpacked, self._ended = 0, False

    def length(self) -> int:
        return self._content.size

    def _at_position(self, most: int) -> bytes:
        if self.position < self._unpacked:
            self._files.close()
            self._unpacker, self._unpacked, self._ended = None, 0, False
        while self._unpacked < self.position and self._next(self.position - self._unpacked):
            pass
        return self._next(most)

    def close(self) -> None:
        self._files.close()
        super().close()

    def _next(self, most: int) -> bytes:
        content, data = self._content, b""
        if self._ended or not most:
            return data
        try:
            if self._unpacker is None:
                self._unpacker = self._files.enter_context(
                    content.unpack(self._files.enter_context(content.packed.open()))
                )
            data = self._unpacker.read1(min(most, _PIECE_BYTES))
        except EOFError:
            content.own_trouble = CUT_OFF
        except _UNPACKING_ERRORS as error:
            is_long = isinstance(error, zstd.ZstdError) and "too much memory" in str(error)
            content.own_trouble = (
                WINDOW_TOO_LARGE if is_long else f"{error!s:.100}" or "it needs too much memory"
            )
        self._unpacked += len(data)
        if not data:
            self._ended, content.known_size = True, self._unpacked
        return data
