"""Temporary folders that do not outlast a killed process for good: the next one to make any clears them."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOCK = "streamrx.lock"
"""A folder with this file is ours, and is in use for as long as a process holds the lock."""


@contextmanager
def scratch_folder(parent: Path | None = None, prefix: str = "streamrx-") -> Iterator[Path]:
    """Only this user can enter it. By default it lies in the system's folder for temporary files."""
    _sweep(parent or Path(tempfile.gettempdir()), prefix)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True) as name:
        folder = Path(name)
        with (unlocked := folder / f"{_LOCK}.new").open("wb") as lock:
            with suppress(OSError):  # Some network file systems have no locks, and so no sweeping.
                fcntl.flock(lock, fcntl.LOCK_EX)
                unlocked.rename(folder / _LOCK)
            yield folder


def _sweep(parent: Path, prefix: str) -> None:
    with suppress(OSError):
        for folder in parent.glob(f"{prefix}*"):
            with suppress(OSError):
                if folder.lstat().st_uid == os.getuid():
                    with (folder / _LOCK).open("r+b") as lock:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        shutil.rmtree(folder)
