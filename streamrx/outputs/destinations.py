"""Checks, made before a run, that its outputs can be written and will destroy nothing."""

import errno
import os
import stat
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamrx.errors import InputError, RunError

STANDARD_OUTPUT = Path("/dev/stdout")


class Destinations:
    """The files that a run uses, known by identity, so that links and other spellings hide nothing."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._users = {_identity(path): f"the input {path}" for path in inputs}
        self._patterns: dict[str, tuple[Path, str]] = {}

    def reserve(self, user: str, path: Path) -> None:
        """Note that `user` will write `path`, unless that is an input or another output."""
        identity = _identity(path)
        for owner, (directory, pattern) in self._patterns.items():
            if isinstance(identity, Path) and identity.parent == directory and identity.match(pattern):
                self._users[identity] = owner
        if identity is not None and identity in self._users:
            raise InputError(f"{user} would overwrite {self._users[identity]}. Choose another file.")
        self._users[identity] = user if path == STANDARD_OUTPUT else f"the output of {user}"

    def claim(self, flag: str, path: Path) -> None:
        """Reserve a file, and check that it can be written. It is left as it was."""
        self.reserve(f"{flag} {path}", path)
        with _refusing(flag, path):
            if not path.exists():
                target = Path(os.path.realpath(path))
                target.touch(exist_ok=False)
                target.unlink()
            elif not path.is_fifo():  # opening one would wait for its reader, and closing would end it
                path.open("ab").close()
            elif not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    def claim_directory(self, flag: str, path: Path, pattern: str) -> None:
        """Make a directory for files whose names match `pattern`. Do this first."""
        self.reserve(f"{flag} {path}", path)
        with _refusing(flag, path):
            path.mkdir(parents=True, exist_ok=True)
            if not os.access(path, os.W_OK | os.X_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            for file in path.glob(pattern):
                self.reserve(f"{flag} {path}", file)
        self._patterns[f"the output of {flag} {path}"] = path.resolve(), pattern


def _identity(path: Path) -> Hashable:
    """None for what is safely shared: terminals, /dev/null and sockets."""
    try:
        status = path.stat()
    except OSError:
        return Path(os.path.realpath(path))
    if stat.S_ISCHR(status.st_mode) or stat.S_ISSOCK(status.st_mode):
        return None
    return status.st_dev, status.st_ino


@contextmanager
def _refusing(flag: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {flag} {path}: {error.strerror}. Choose another place.") from None


@contextmanager
def writing(name: object) -> Iterator[None]:
    """A write that fails during the run fails the run, unless it is only that the reader has gone."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(
            f"Cannot write {name}: {error.strerror or error}. The output so far is kept."
        ) from None


class Output:
    """A file, a pipe or standard output, unbuffered: what is written can be read at once."""

    def __init__(self, path: Path) -> None:
        self.name = "standard output" if path == STANDARD_OUTPUT else str(path)
        with writing(self.name):
            # Opening /dev/stdout anew would empty a file that the shell opened for appending.
            self._file = os.fdopen(os.dup(1), "wb", 0) if path == STANDARD_OUTPUT else path.open("wb", 0)

    def write(self, data: bytes) -> None:
        with writing(self.name):
            while data:
                data = data[self._file.write(data) or 0 :]

    def fileno(self) -> int:
        return self._file.fileno()

    def close(self) -> None:
        with writing(self.name):
            self._file.close()
