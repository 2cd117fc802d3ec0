"""From whatever the user names to a source."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.antennas import AntennaSet
from streamrx.sources.base import Source
from streamrx.sources.containers import open_stored, open_stream
from streamrx.sources.feeds import STANDARD_INPUT, FedSource, StreamFeed
from streamrx.sources.formats.arrays import ArraySource, sliced
from streamrx.sources.formats.sigmf import ARCHIVE, COLLECTION, META, metadata_beside
from streamrx.sources.options import SourceOptions
from streamrx.sources.replay import Paced, Replayed
from streamrx.sources.stored import StoredFile, reading
from streamrx.sources.trimming import Trimmed
from streamrx.sources.wrapper import Tuned
from streamrx.stages.limits import MAX_ANTENNAS

Name = str | os.PathLike[str]
Inputs = Name | Sequence[Name] | NDArray[Any]

_RADIO = "soapy:"


def open_input(inputs: Inputs, **keywords: Any) -> Source:
    """Open a file, several (one antenna each), "-", a ZeroMQ address, a radio or an array.

    The keywords are the options of `Input`.
    """
    options = SourceOptions(**keywords)
    names = [] if isinstance(inputs, np.ndarray) else _names(inputs)
    has_radio = any(map(_is_radio, names))
    if not has_radio and (options.gain is not None or options.connector):
        raise InputError(
            "--gain and --connector are for a radio, such as soapy:driver=hackrf. Leave them out."
        )
    if not has_radio and options.stream_args:
        raise InputError("--stream-args is for a radio, such as soapy:driver=hackrf. Leave it out.")
    if options.skip is not None and (has_radio or not names or any(map(_is_address, names))):
        raise InputError("--skip leaves out the header of a file or a pipe. Leave it out.")
    with ExitStack() as opened:
        members: list[Source] = []
        if isinstance(inputs, np.ndarray):
            members.append(ArraySource(sliced(np.asarray(inputs)), "the array", options))
        for name in names:
            members.append(_open_one(name, options, alone=len(names) == 1))
            opened.callback(members[-1].close)
        source = members[0] if len(members) == 1 else AntennaSet(members)
        _note_idle_options(source, members, options, any(map(_is_address, names)))
        if options.frequency and not has_radio:
            source = Tuned(source, options.frequency)
        if options.start or options.duration:
            source = Trimmed(source, options.start or 0.0, options.duration)
        if options.replay is not None:
            # A pipe cannot be read ahead: it might pause while samples that are due wait behind it.
            source = (Paced if source.live else Replayed)(source, options.replay)
        opened.pop_all()
    return source


def _note_idle_options(
    source: Source, members: list[Source], options: SourceOptions, has_socket: bool
) -> None:
    idle = {
        "--idle-timeout is for a live input": options.idle_timeout and not source.live,
        "--socket is for a ZeroMQ address": options.socket != "auto" and not has_socket,
        "--variable is for .mat, .npz and HDF5 files": options.variable
        and all(isinstance(each, FedSource) for each in members),
    }
    for text in filter(idle.get, idle):
        source.note(f"{text}, and does nothing here.")


def _names(inputs: Name | Sequence[Name]) -> list[str]:
    listed: Sequence[Any] = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not listed or not all(isinstance(name, str | os.PathLike) for name in listed):
        raise InputError(
            "Give a path, a list of paths, a ZeroMQ address, a radio or a numpy array as the input."
        )
    if len(listed) > MAX_ANTENNAS:
        raise InputError(
            f"{len(listed)} inputs are too many: they are the antennas of one recording, {MAX_ANTENNAS} at "
            "most. Decode separate recordings one at a time."
        )
    return [os.fspath(name) for name in listed]


def _is_radio(name: str) -> bool:
    return name.startswith(_RADIO) and not os.path.lexists(name)


def _is_address(name: str) -> bool:
    return bool(re.match(r"[a-z]+://", name))


def _open_one(name: str, options: SourceOptions, alone: bool) -> Source:
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file name.")
    if _is_radio(name):
        from streamrx.sources.live.radio import open_radio

        return open_radio(name.removeprefix(_RADIO), options)
    if _is_address(name):
        from streamrx.sources.live.zeromq import open_zeromq

        return open_zeromq(name, options)
    if name == "-":
        return _open_live(STANDARD_INPUT, options, alone)
    with reading(name):
        stored = StoredFile(path := _with_sigmf_suffix(Path(name)))
        if path.is_dir():
            raise InputError(f"{path} is a directory. Name a recording in it.")
        is_sigmf = options.goes_by_headers and (
            stored.suffix in (META, COLLECTION, ARCHIVE) or metadata_beside(stored)
        )
        if is_sigmf or (path.is_file() and not options.follow):
            return open_stored(stored, options)
        return _open_live(path, options, alone)


def _open_live(path: Path, options: SourceOptions, alone: bool) -> Source:
    feed = StreamFeed(path, follow=options.follow, idle_timeout=options.idle_timeout)
    try:
        # Waiting on one of several pipes could stall a recorder that is waiting on another.
        return open_stream(feed, options, may_wait=alone)
    except BaseException:
        feed.close()
        raise


def _with_sigmf_suffix(path: Path) -> Path:
    """A SigMF recording may be named by its stem."""
    if path.exists() and not path.is_dir():
        return path
    candidates = (Path(f"{path}{suffix}") for suffix in (META, COLLECTION, ARCHIVE))
    return next((candidate for candidate in candidates if candidate.is_file()), path)
