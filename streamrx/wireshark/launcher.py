"""The script by which Wireshark starts us, and the folders in which it looks for one."""

import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from streamrx.errors import InputError
from streamrx.files.writing import drafting

_NAME = "streamrx"
_HEAD = b"#!/bin/sh\n# Written by streamrx extcap --install, which may replace it.\n"


def personal_folders() -> list[Path]:
    """That of Wireshark 4.2 and later, and that of earlier ones. Each release reads only its own."""
    return [Path.home() / ".local/lib/wireshark/extcap", _configuration() / "extcap"]


def _configuration() -> Path:
    if given := os.environ.get("WIRESHARK_CONFIG_DIR"):
        return Path(given)
    usual = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "wireshark"
    # To make the usual one would hide the preferences in the old one.
    old = Path.home() / ".wireshark"
    return old if old.is_dir() and not usual.is_dir() else usual


def install(folders: Sequence[Path]) -> Iterator[Path]:
    """Yields each script once it is written. None is, if one would replace someone else's file."""
    # Wireshark's PATH need not lead to this Python. -P: no file in its working folder shadows a module.
    script = _HEAD + os.fsencode(f'exec {shlex.quote(sys.executable)} -P -m streamrx extcap "$@"\n')
    paths = [folder / _NAME for folder in folders]
    for path in paths:
        with _changing(path):
            if os.path.lexists(path) and not _is_ours(path):
                raise InputError(f"{path} was not written by streamrx. Move it away, and install again.")
    for path in paths:
        with _changing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with drafting(path) as draft:
                draft.write_bytes(script)
            path.chmod(0o755)
        yield path


def uninstall(folders: Sequence[Path]) -> Iterator[Path]:
    """Yields each script once it is removed."""
    for path in (folder / _NAME for folder in folders):
        with _changing(path):
            if not _is_ours(path):
                continue
            path.unlink()
        yield path


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_HEAD)) == _HEAD


@contextmanager
def _changing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot change {path}: {error.strerror}. Check its folder, or give --folder."
        ) from None
