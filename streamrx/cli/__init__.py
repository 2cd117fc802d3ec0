"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import os
import signal
import sys
from typing import NoReturn

from streamrx.errors import InputError, RunError
from streamrx.machine import SINGLE_THREADED

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def main() -> NoReturn:
    os.environ.update(SINGLE_THREADED | os.environ)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # By way of SIGINT, which trio knows how to take in the middle of its loop.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        from streamrx.cli.app import run_command

        status = run_command()
    except KeyboardInterrupt:
        status = INTERRUPTED
    except InputError as error:
        status = _report(str(error), BAD_INPUT)
    except (RunError, OSError, MemoryError) as error:
        status = _report(str(error) or "out of memory", FAILED)
    sys.exit(status)


def _report(message: str, status: int) -> int:
    legible = "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in message)
    print(f"streamrx: {legible}", file=sys.stderr)
    return status
