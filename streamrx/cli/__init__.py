"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import atexit
import gc
import os
import signal
import stat
import sys
from contextlib import suppress
from typing import NoReturn

from streamrx.errors import InputError, RunError, legible
from streamrx.host.machine import SINGLE_THREADED

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
"""Imports make a great many that all stay, and Python would look through them every 700."""


def main() -> NoReturn:
    os.environ.update(SINGLE_THREADED | os.environ)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # One collection at the end, and not the interpreter's several: over numba's objects they take 0.5 s.
    atexit.register(gc.freeze)
    atexit.register(gc.collect)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # By way of SIGINT, which trio knows how to take in the middle of its loop.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as nohup has it
        signal.signal(signal.SIGHUP, _hang_up)
    sys.exit(exit_status(sys.argv[1:]))


def exit_status(arguments: list[str]) -> int:
    """Run a command line. What went wrong is one line on standard error."""
    try:
        if arguments[:1] == ["extcap"]:
            from streamrx.wireshark.protocol import answer, is_from_wireshark

            if is_from_wireshark(arguments):  # It asks several times as it starts, so typer stays unloaded.
                return answer(arguments[1:], _run)
        return _run(arguments)
    except KeyboardInterrupt:
        return INTERRUPTED
    except InputError as error:
        return _report(str(error), BAD_INPUT)
    except (RunError, OSError, MemoryError) as error:
        return _report(str(error) or "out of memory", FAILED)


def _run(arguments: list[str]) -> int:
    from streamrx.cli.app import run_command

    return run_command(arguments)


def _hang_up(*_: object) -> None:
    """The terminal has gone. Both it and the shell say so, and writing to it would fail."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for descriptor in (1, 2):
        with suppress(OSError):
            if stat.S_ISCHR(os.fstat(descriptor).st_mode) and not os.isatty(descriptor):
                _discard(descriptor)
    signal.raise_signal(signal.SIGINT)


def _discard(descriptor: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _report(message: str, status: int) -> int:
    for stream, text in ((sys.stdout, ""), (sys.stderr, f"streamrx: {legible(message)}\n")):
        try:
            print(text, end="", file=stream, flush=True)
        except OSError:  # A full disk. Python would try again as it exits, and change the status.
            _discard(stream.fileno())
    return status
