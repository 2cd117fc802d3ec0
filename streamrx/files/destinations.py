"""Checks, made before a run, that its outputs can be written and will destroy nothing.

Each kind of file that streamrx writes has a pattern that tells it from anyone else's.
"""

import errno
import glob
import os
import re
import stat
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from streamrx.errors import InputError
from streamrx.files.writing import STANDARD_OUTPUT

_LOOKED_AT = 1 << 16

_PLOT_FORMATS = (".png", ".pdf", ".svg")


class Kind(NamedTuple):
    name: str
    start: bytes
    """A pattern for its first bytes."""
    mark: bytes = b""
    """A pattern for something near its start or its end."""

    def includes(self, path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(_LOOKED_AT)
            file.seek(max(path.stat().st_size - _LOOKED_AT, 0))
            return bool(
                re.match(self.start, head, re.DOTALL) and re.search(self.mark, head + file.read(_LOOKED_AT))
            )


PCAP = Kind(
    "a pcap file",
    # Our file header; then no record, or radiotap with TSFT and both levels in dB, but no noise in dBm.
    rb"\x4d\x3c\xb2\xa1\x02\0\x04\0\0{8}\0\0\x04\0\x7f\0\0\0"
    rb"(\Z|.{16}\0\0..[\x03\x07\x0b\x0f\x23\x27\x2b\x2f]\x30)",
)
TRACE = Kind(
    "a trace",
    rb'\{"traceEvents":\[\n'
    rb'(\{"ph": "M", [^{]*\{"name": "(supervisor|modelled hardware)"|\].*"streamrx-trace")',
)
PROFILE_PAGE = Kind("a report", rb"<!doctype html>", b"<title>streamrx profile</title>")
DECODE_PAGE = Kind("a report", rb"<!doctype html>", b"<title>streamrx decode</title>")
REPRODUCTION_REPORT = Kind("a report", rb"(\xef\xbb\xbf)?# Yoon and Moon \(2011\), measured")
REPRODUCTION_FIGURE = Kind("a figure", rb"\x89PNG.{21}\x03")  # with a palette
PLOTTER = "streamrx, with Matplotlib"
PLOT = Kind(
    "a plot",
    rb"\x89PNG|%PDF|<\?xml",
    # Earlier releases did not sign a sweep's plot, but gave it one of two odd sizes.
    PLOTTER.encode()
    + rb'|IHDR\0\0(\x03[\xf3\xf4]|\x05[\xed\xee])\0\0\x01\xe4|(662\.4|993\.6)( |pt" height=")316\.8',
)
DEMO_PICTURE = Kind("a picture", rb"\x89PNG", b"Matplotlib")
DETAILS = Kind("a frame's details", rb"PK\x03\x04.{26}version\.npy|\x89PNG.{0,200}Matplotlib")
VECTORS = Kind(
    "a file of test vectors",
    rb'PK\x03\x04.{26}vectors_version\.npy|// streamrx-vectors |\{\n "format": "streamrx-vectors"',
)
SAVED_PACKET = Kind("a saved packet", rb"PK\x03\x04.{26}about\.npy")
CSV = Kind(
    "a CSV file",
    # Each header by its ends and its count of columns, so that one which a user has added to is safe.
    rb"mcs,snr_db,(\w+,){43}falsely_rescued\n|mcs,snr_db,(\w+,){33}unbeaten\n"
    rb"|mcs,snr_db,(\w+,){57}saturated\n|mcs,snr_db,(\w+,){57}signed_off\n"
    rb"|curve,target_per,(\w+,){45}schedule\n|frame,start,(\w+,){22}latency_us\n|frame,start,(\w+,){32}ru_number\n"
    rb"|frame,start,(\w+,){50}failed_limits\n|ssid,bssid,(\w+,){8}retry_share\n|placement,load,(\w+,){26}keeps_up\n",
)
CSI = Kind("a table of CSI", rb"\x93NUMPY.{0,300}# streamrx-csi")
GENERATED = Kind("a recording", rb"\{", b'"core:recorder": "streamrx generate"')


class Destinations:
    """The files that a run uses, known by identity, so that links and other spellings hide nothing.

    An output may replace an empty file or an earlier output of its kind. With `force` it may replace any
    file but an input or another output.
    """

    def __init__(self, inputs: Iterable[Path] = (), force: bool = False) -> None:
        self._force = force
        self._users = {_identity(path): f"the input {path}" for path in inputs}
        self._patterns: dict[str, tuple[Path, str]] = {}

    def reserve(self, user: str, path: Path) -> None:
        """Note that `user` will write `path`, unless that is an input or another output."""
        if path == Path("-"):
            raise InputError(f"{user} cannot go to standard output. Give it a name.")
        identity = _identity(path)
        for owner, (directory, pattern) in self._patterns.items():
            if isinstance(identity, Path) and identity.match(str(Path(glob.escape(str(directory)), pattern))):
                self._users[identity] = owner
        if identity is not None and identity in self._users:
            raise InputError(f"{user} would overwrite {self._users[identity]}. Choose another file.")
        self._users[identity] = user if path == STANDARD_OUTPUT else f"the output of {user}"

    def claim(self, flag: str, path: Path, kind: Kind | None) -> None:
        """Reserve a file, and check that it can and may be written. It is left as it was.

        With no `kind`, the caller answers for what is in it.
        """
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
            if kind:
                self._protect(flag, path, kind)

    def claim_plot(self, path: Path) -> None:
        if path.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--plot writes {', '.join(_PLOT_FORMATS)}: rename {path}")
        self.claim("--plot", path, PLOT)

    def claim_directory(self, flag: str, path: Path, pattern: str, kind: Kind) -> None:
        """Make a directory for files whose names match `pattern`. Do this first."""
        self.reserve(f"{flag} {path}", path)
        make_folder(flag, path)
        with _refusing(flag, path):
            for file in path.glob(pattern):
                self.reserve(f"{flag} {path}", file)
                self._protect(flag, file, kind)
        self._patterns[f"the output of {flag} {path}"] = path.resolve(), pattern

    def check_replaceable(self, flag: str, path: Path, why_not: str) -> None:
        """Refuse, short of `force`, if `path` holds anything."""
        if holds_data(path):
            self.check_forced(f"{flag} would replace {path}, which {why_not}")

    def check_forced(self, harm: str) -> None:
        if not self._force:
            raise InputError(f"{harm}. Choose another name, or give --force.")

    def _protect(self, flag: str, path: Path, kind: Kind) -> None:
        if not self._force and holds_data(path) and not (path.is_file() and kind.includes(path)):
            self.check_replaceable(flag, path, f"is not {kind.name} that streamrx wrote")


def holds_data(path: Path) -> bool:
    """Whether writing there would destroy something."""
    return path.is_block_device() or (path.is_file() and path.stat().st_size > 0)


def make_folder(flag: str, path: Path) -> None:
    with _refusing(flag, path):
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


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
