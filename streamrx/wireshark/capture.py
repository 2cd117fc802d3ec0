"""A run of `decode` under Wireshark, which shows all that reaches standard error as a failure."""

import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from streamrx.errors import InputError, legible

Run = Callable[[list[str]], int]
_HEADING = "streamrx capture of "


def capture(fifo: str, log: str | None, decode_arguments: Callable[[], list[str]], run: Run) -> int:
    """Standard error is ours again only for an error: a radio's driver may talk until the very exit."""
    # First of all, since Wireshark waits for ever on a pipe that is never opened.
    _point(1, _opened_pipe(fifo))
    arguments = decode_arguments()
    notes, own = _opened_log(log), os.dup(2)
    _point(2, notes)
    try:
        print(f"{_HEADING}{time.ctime()}: {legible(' '.join(arguments))}", file=sys.stderr, flush=True)
        return run([*arguments, "--pcap=-"])
    except KeyboardInterrupt:  # How Wireshark's signal to stop comes to us.
        return 0
    except Exception:
        with suppress(OSError):
            sys.stderr.flush()
        os.dup2(own, 2)
        raise
    finally:
        os.close(own)


def _point(descriptor: int, opened: int) -> None:
    os.dup2(opened, descriptor)
    os.close(opened)


def _opened_pipe(name: str) -> int:
    """For a trial by hand it may be a new file."""
    try:
        descriptor = os.open(name, os.O_WRONLY | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"Cannot write --fifo {name}: {error.strerror}.") from None
    if stat.S_ISREG((status := os.fstat(descriptor)).st_mode) and status.st_size:
        os.close(descriptor)
        raise InputError(f"--fifo {name} is a file with something in it. Name a pipe, or a new file.")
    return descriptor


def _opened_log(name: str | None) -> int:
    path = Path(name or os.devnull)
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(_HEADING)) not in (b"", _HEADING.encode()):
                    raise InputError(f"{path} is not a log of streamrx. Choose another log file.")
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
    except OSError as error:
        raise InputError(f"Cannot write the log file {path}: {error.strerror}. Choose another.") from None
