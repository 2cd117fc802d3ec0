"""Child processes, each a new interpreter that runs one of our modules."""

import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from streamrx.host.machine import SINGLE_THREADED

Child: TypeAlias = subprocess.Popen[bytes]

_STANDARD_ERROR = 2


def start_child(
    module: str, *arguments: str, environment: Mapping[str, str] | None = None, **streams: Any
) -> Child:
    """Run `python -m module`. `environment` is added to ours, and `streams` are as for `subprocess.Popen`.

    By default it reads nothing and prints to standard error, since standard output may be a stream of frames.
    Its pipes are unbuffered. Raises `OSError` if it cannot start.
    """
    defaults: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": _STANDARD_ERROR}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],  # -P: no file in the user's folder shadows a module
        env={**SINGLE_THREADED, **os.environ, **(environment or {})},
        process_group=0,  # The terminal's Ctrl-C is for the parent, which then ends it.
        bufsize=0,
        **defaults | streams,
    )


def cpu_seconds_of(child: Child) -> float:
    """What it has had so far. Zero where the system does not tell, which Linux does."""
    with suppress(OSError, ValueError, IndexError):
        fields = Path(f"/proc/{child.pid}/stat").read_bytes().rpartition(b")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return 0.0


def end_children(*children: Child) -> None:
    """Kill them, close their pipes, and wait until they are gone."""
    for child in children:
        child.kill()
    for child in children:
        with child:
            child.wait()
