"""From whatever the user names to a source."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.antennas import AntennaSet
from streamrx.sources.base import Source
from streamrx.sources.encodings import is_legible, is_text
from streamrx.sources.feeds import STANDARD_INPUT, Feed, FileFeed, StreamFeed, reading
from streamrx.sources.formats.arrays import ArraySource, open_npy
from streamrx.sources.formats.matlab import is_mat, open_mat
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.formats.sigmf import ARCHIVE, open_archive, open_sigmf, sigmf_file_for
from streamrx.sources.formats.wav import is_wav, open_wav_file, open_wav_stream
from streamrx.sources.live.paced import Paced
from streamrx.sources.options import Judge, SourceOptions
from streamrx.sources.text.source import HEAD_BYTES, TextSource
from streamrx.stages.limits import MAX_ANTENNAS

Name = str | os.PathLike[str]
Inputs = Name | Sequence[Name] | NDArray[Any]

_SNIFFED_BYTES = 512
_FOREIGN = {
    (b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd", b"BZh9", b"7z\xbc\xaf"): (
        "compressed. Unpack it, or pipe it in: zcat FILE | streamrx decode -"
    ),
    (b"PK\x03\x04",): "a zip file, such as .npz or .xlsx. Unpack it, or save it as .npy or .csv.",
    (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a"): (
        "a packet capture, not IQ samples. Open it in Wireshark."
    ),
    (b"\x89HDF",): "an HDF5 file. Save the samples as .npy, or from MATLAB with -v7.",
    (b"\x89PNG", b"%PDF-", b"\x7fELF\x02"): "not a recording. Name a file of IQ samples.",
}


def open_source(inputs: Inputs, judge: Judge, **keywords: Any) -> Source:
    """Open a file, several (one antenna each), "-", a ZeroMQ address, or an array (antennas, samples).

    The keywords are the options of `Input`.
    """
    options = SourceOptions(judge=judge, **keywords)
    source: Source
    if isinstance(inputs, np.ndarray):
        source = ArraySource(lambda: np.asarray(inputs), "the array", options)
    else:
        names = _names(inputs)
        members = [_open_one(name, options, alone=len(names) == 1) for name in names]
        source = members[0] if len(members) == 1 else AntennaSet(members)
    return source if options.replay is None else Paced(source, options.replay)


def _names(inputs: Name | Sequence[Name]) -> list[str]:
    listed: Sequence[Any] = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not listed or not all(isinstance(name, str | os.PathLike) for name in listed):
        raise InputError("Give a path, a list of paths, a ZeroMQ address or a numpy array as the input.")
    if len(listed) > MAX_ANTENNAS:
        raise InputError(
            f"{len(listed)} inputs are too many: they are the antennas of one recording, {MAX_ANTENNAS} at "
            "most. Decode separate recordings one at a time."
        )
    return [os.fspath(name) for name in listed]


def _open_one(name: str, options: SourceOptions, alone: bool) -> Source:
    if re.match(r"[a-z]+://", name):
        from streamrx.sources.live.zeromq import ZeroMqFeed

        if options.container:
            raise InputError(f"A ZeroMQ address carries bare samples, not {options.container}.")
        return _open_raw(ZeroMqFeed(name, options), options)
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file name.")
    path = STANDARD_INPUT if name == "-" else Path(name)
    with reading(path):
        if name != "-" and not options.container and (described := sigmf_file_for(path)):
            return (open_archive if described.suffix.lower() == ARCHIVE else open_sigmf)(described, options)
        if path.is_dir():
            raise InputError(f"{path} is a directory. Name a recording in it.")
        if name != "-" and path.is_file() and not options.follow:
            return _open_file(path, options)
        feed = StreamFeed(path, follow=options.follow, idle_timeout=options.idle_timeout)
        try:
            return _open_stream(feed, options, alone)
        except BaseException:
            feed.close()
            raise


def _open_file(path: Path, options: SourceOptions) -> Source:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(
            f"{path} is empty. Check the program that wrote it, or give --follow to wait for it."
        )
    match _container(head, path, options):
        case "npy":
            return open_npy(path, options)
        case "wav":
            return open_wav_file(path, options)
        case "mat":
            return open_mat(path, options)
        case "tar":
            return open_archive(path, options)
        case "text":
            return TextSource(FileFeed(path), head, options)
    return _open_raw(FileFeed(path), options)


def _open_stream(feed: StreamFeed, options: SourceOptions, alone: bool) -> Source:
    container = options.container
    if feed.paths[0].suffix.lower() == ".wav":
        container = container or "wav"
    # Waiting on one of several pipes could stall a recorder that is waiting on another.
    if alone and not options.format:
        container = _container(feed.peek(_SNIFFED_BYTES), feed.paths[0], options)
    match container:
        case "wav":
            return open_wav_stream(feed, options)
        case "text":
            return TextSource(feed, feed.peek(HEAD_BYTES), options)
        case None:
            return _open_raw(feed, options)
    raise InputError(f"{feed.name} is a .{container} file, which cannot be streamed. Name the finished file.")


def _open_raw(feed: Feed, options: SourceOptions) -> Source:
    return RawSource(feed, options.sample_type, options.channels or 1, options.rate or 20e6, options.judge)


def _container(head: bytes, path: Path, options: SourceOptions) -> str | None:
    """The kind of file, by the flag, the content or else the name; None for bare samples."""
    if options.container:
        return options.container
    signed = {"npy": head.startswith(b"\x93NUMPY"), "wav": is_wav(head), "mat": is_mat(head)}
    for container, matches in (signed | {"tar": head[257:262] == b"ustar"}).items():
        if matches:
            return container
    if options.sample_type:
        return None
    for magics, what in _FOREIGN.items():
        if head.startswith(magics):
            raise InputError(f"{path} is {what}")
    if (suffix := path.suffix[1:].lower()) in signed:
        return suffix
    return "text" if is_text(head) or (suffix in ("csv", "tsv", "txt") and is_legible(head)) else None
