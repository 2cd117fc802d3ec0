"""Waiting on pipes with `select`, since `poll` on macOS reports the closing of neither end."""

import fcntl
import os
import select
import socket
import stat
import sys
import time
from contextlib import suppress

_GLANCE_SECONDS = 0.002
_LEAST_PIPE_BYTES = 1 << 14


def enlarge(descriptor: int, size: int) -> int:
    """Let a pipe hold so many bytes, where the system allows that. Returns how many it surely holds."""
    if sys.platform == "linux":
        with suppress(OSError):
            if fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) < size:
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, size)
            return size
    return _LEAST_PIPE_BYTES


def wait_readable(descriptor: int, seconds: float) -> bool | None:
    """Whether a read would return at once. None if `select` cannot take so high a descriptor."""
    try:
        return bool(select.select([descriptor], [], [], seconds)[0])
    except ValueError:
        time.sleep(min(seconds, _GLANCE_SECONDS))
        return None


def has_lost_reader(descriptor: int) -> bool:
    """Whether a write to this pipe or socket would fail, because the other end is closed."""
    mode = os.fstat(descriptor).st_mode
    if stat.S_ISSOCK(mode):
        with socket.socket(fileno=os.dup(descriptor)) as link:
            try:
                if link.type == socket.SOCK_STREAM:
                    link.send(b"", socket.MSG_DONTWAIT)
            except OSError as error:
                return isinstance(error, ConnectionError)
    # A pipe's writing end has nothing to read, so it turns readable only to report an error.
    is_writing_end = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY
    return stat.S_ISFIFO(mode) and is_writing_end and bool(wait_readable(descriptor, 0))
