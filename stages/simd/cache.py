"""Compiled kernels on disk: a file for each, named by its fingerprint and sealed with a checksum."""

import hashlib
import logging
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamrx.stages.simd import numba_internals
from streamrx.stages.simd.fingerprint import UncacheableError, confirm, fingerprint

FOLDER_BYTES = 64 * 2**20
WARNED = "STREAMRX_CACHE_WARNED"
"""A process with this in its environment keeps quiet about the cache. The first warning sets it."""

_SUFFIX = ".kernel"
_SEAL_BYTES = hashlib.sha256().digest_size

logger = logging.getLogger(__name__)


def load_or_compile(dispatcher: Any, signature: object, may_compile: bool = True) -> bool:
    """Give `dispatcher` its code for `signature`, and say if it could. The cache raises no error."""
    function = dispatcher.py_func
    label, folders = f"{function.__module__}.{function.__qualname__}", _folders(function.__module__)
    with numba_internals.compiler_lock:
        try:
            text = fingerprint(dispatcher, signature)
            name = f"{label}-{hashlib.sha256(text.encode()).hexdigest()[:32]}{_SUFFIX}"
            if any(_load(dispatcher, folder / name) for folder in folders):
                return True
            if may_compile:
                dispatcher.compile(signature)
                confirm(text, dispatcher, signature)
                _save(dispatcher, folders, name)
            return may_compile
        except UncacheableError as reason:
            _warn_once(f"cannot cache the kernel {label}, so every process compiles it: {reason}.")
        dispatcher.compile(signature)
        return True


def _folders(module: str) -> list[Path]:
    """All are read, and the first that can be is written."""
    if chosen := numba_internals.chosen_cache_folder():
        return [Path(chosen, "streamrx")]
    folders = []
    if package_file := getattr(sys.modules.get(module.partition(".")[0]), "__file__", None):
        folders.append(Path(package_file).parent / "__pycache__" / "kernels")
    with suppress(RuntimeError):  # A user without a home.
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "streamrx"))
    return folders


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _load(dispatcher: Any, path: Path) -> bool:
    try:
        content = path.read_bytes()
    except OSError:
        return False
    seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
    if seal != _seal(path.name, code):
        return False
    numba_internals.install_code(dispatcher, pickle.loads(code))
    with suppress(OSError):
        os.utime(path)  # Eviction goes by the time of last use.
    return True


def _save(dispatcher: Any, folders: list[Path], name: str) -> None:
    code = numba_internals.pickled_code(dispatcher)
    if code is None:
        raise UncacheableError("it uses a pointer, or a global array that is large or not contiguous")
    failures = []
    for folder in folders:
        try:
            _write_atomically(folder / name, _seal(name, code) + code)
        except OSError as error:
            failures.append(f"{folder} ({error.strerror})")
        else:
            _evict(folder)
            return
    _warn_once(
        f"cannot write the kernel cache in {' or '.join(failures) or 'any folder'}, so every process "
        "compiles for itself, which can take a minute. Set NUMBA_CACHE_DIR to a writable folder."
    )


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"draft-{os.urandom(8).hex()}{_SUFFIX}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    """Remove the files that were used longest ago, until the rest fit."""
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # Another process may be evicting too.
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > FOLDER_BYTES:
            with suppress(OSError):
                path.unlink()


def _warn_once(message: str) -> None:
    if WARNED not in os.environ:
        os.environ[WARNED] = "1"
        logger.warning("streamrx: %s", message)
