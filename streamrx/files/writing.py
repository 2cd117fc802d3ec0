"""Writing so that a full disk or a signal leaves each file well-formed or absent."""

import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TextIO

from streamrx.errors import RunError
from streamrx.files.scratch import scratch_folder

STANDARD_OUTPUT = Path("/dev/stdout")
_SET_ASIDE: list[TextIO] = []
"""Within `results_alone`, the true standard output."""


@contextmanager
def writing(name: object) -> Iterator[None]:
    """A write that fails during the run fails the run, unless it is only that the reader has gone."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(
            f"Cannot write {name}: {error.strerror or error}. Make room, or choose another place."
        ) from None


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yields where to write. That file takes the place of `path` once the block has ended well.

    A pipe or a device is written directly, and so is a file whose folder takes no new ones.
    """
    if path == STANDARD_OUTPUT and _SET_ASIDE:
        path = Path(f"/dev/fd/{output_descriptor()}")
    target = Path(os.path.realpath(path))
    with writing(path), ExitStack() as stack:
        if path.exists() and not (target.is_file() and os.access(target.parent, os.W_OK)):
            yield path
            return
        draft = stack.enter_context(scratch_folder(target.parent, ".streamrx-")) / path.name
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())  # A network file system may report a full disk only now.
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)


class Output:
    """A file, a pipe or standard output. A record can be read at once, and a file has only whole ones."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._name = "standard output" if path == STANDARD_OUTPUT else str(path)
        with writing(self._name):
            # Opening /dev/stdout anew would empty a file that the shell opened for appending.
            self._file = (
                os.fdopen(os.dup(output_descriptor()), "wb", 0)
                if path == STANDARD_OUTPUT
                else path.open("wb", 0)
            )

    def write(self, records: bytes) -> None:
        rest = records
        with writing(self._name):
            try:
                while rest:
                    rest = rest[self._file.write(rest) or 0 :]
            except OSError:
                with suppress(OSError):
                    self._take_back(len(records) - len(rest))
                raise

    def fileno(self) -> int:
        return self._file.fileno()

    def close(self) -> None:
        with writing(self._name):
            self._file.close()

    def _take_back(self, count: int) -> None:
        if not stat.S_ISREG((status := os.fstat(self.fileno())).st_mode):
            return
        if count and self._file.tell() == status.st_size:
            self._file.truncate(self._file.seek(-count, os.SEEK_CUR))
        if not self._file.tell() and self._path != STANDARD_OUTPUT:
            self._path.resolve().unlink()


@contextmanager
def results_alone() -> Iterator[None]:
    """Send what anything else prints to standard error. A terminal shows both anyway."""
    own = sys.__stdout__
    if own is None or sys.stderr is None or sys.stdout is not own or own.isatty():
        yield
        return
    _SET_ASIDE.append(os.fdopen(os.dup(1), "w", encoding=own.encoding, errors=own.errors))
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError):  # Every writer flushes, and so has had the error already.
            _SET_ASIDE.pop().close()


def shield_results() -> None:
    """Within `results_alone`, also point descriptor 1 at standard error for good: a plug-in may be in C."""
    if _SET_ASIDE:
        os.dup2(2, 1)


def names_standard_output(path: str | os.PathLike[str] | None) -> bool:
    return path is not None and (os.fspath(path) == "-" or Path(path) == STANDARD_OUTPUT)


def standard_output() -> TextIO:
    """Where results go."""
    return _SET_ASIDE[-1] if _SET_ASIDE else sys.stdout


def output_descriptor() -> int:
    return _SET_ASIDE[-1].fileno() if _SET_ASIDE else 1


def print_lines(text: str) -> None:
    """To standard output, at once. If that is a file and the disk fills up, it ends with a whole line."""
    stream = standard_output()
    with writing("standard output"):
        if stat.S_ISREG(os.fstat(output_descriptor()).st_mode) and (_SET_ASIDE or stream is sys.__stdout__):
            stream.flush()
            output = Output(STANDARD_OUTPUT)
            data = text.encode(stream.encoding, "backslashreplace")
            try:
                output.write(data)
            except RunError:  # That took them all back, and some may fit.
                for line in data.splitlines(keepends=True):
                    output.write(line)
            finally:
                output.close()
        else:
            stream.write(text)
            stream.flush()
