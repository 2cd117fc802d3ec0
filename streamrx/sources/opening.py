"""From whatever the user names to a source."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.antennas import AntennaSet
from streamrx.sources.arrays import ArraySource, open_npy
from streamrx.sources.base import MAX_ANTENNAS, Source
from streamrx.sources.feeds import STANDARD_INPUT, FileFeed, StreamFeed, reading
from streamrx.sources.options import SourceOptions
from streamrx.sources.raw import RawSource
from streamrx.sources.replay import Replay
from streamrx.sources.sigmf import ARCHIVE, open_archive, open_sigmf, sigmf_file_for

Name = str | os.PathLike[str]
Inputs = Name | Sequence[Name] | NDArray[Any]


def open_source(
    inputs: Inputs,
    *,
    format: str | None = None,
    rate: float | None = None,
    channels: int | None = None,
    follow: bool = False,
    idle_timeout: float | None = None,
    replay: float | None = None,
    socket: str = "auto",
    variable: str | None = None,
    recording: str | None = None,
) -> Source:
    """Open a file, several (one antenna each), "-", a ZeroMQ address, or an array (antennas, samples).

    Args:
        format: A sample type (`ci16_le`, `cf32`, ...) or a kind of file (`text`, `wav`, `npy`, `mat`).
        rate: Samples a second; 20e6 where the input does not say.
        channels: Antennas interleaved sample by sample.
        follow: Keep reading a file that is still growing.
        idle_timeout: End a live input after so many seconds without a sample.
        replay: Deliver samples at this fraction of their true rate, as a radio would.
        socket: `pull` for a ZeroMQ PUSH sink, `sub` for a PUB sink, or `auto`.
        variable: The variable to read from a `.mat` file.
        recording: The recording to read from a SigMF archive or collection.
    """
    options = SourceOptions(
        format=format,
        rate=rate,
        channels=channels,
        follow=follow,
        idle_timeout=idle_timeout,
        socket=socket,
        variable=variable,
        recording=recording,
    )
    source: Source
    if isinstance(inputs, np.ndarray):
        source = ArraySource(lambda: np.asarray(inputs), "the array", options)
    else:
        names = _names(inputs)
        members = [_open_one(name, options, alone=len(names) == 1) for name in names]
        source = members[0] if len(members) == 1 else AntennaSet(members)
    return source if replay is None else Replay(source, replay)


def _names(inputs: Name | Sequence[Name]) -> list[str]:
    listed = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not listed or not all(isinstance(name, str | os.PathLike) for name in listed):
        raise InputError("Give a path, a list of paths, a ZeroMQ address or a numpy array as the input.")
    if len(listed) > MAX_ANTENNAS:
        raise InputError(
            f"{len(listed)} inputs are too many: they are the antennas of one recording, {MAX_ANTENNAS} at "
            "most. Decode separate recordings one at a time."
        )
    return [os.fspath(name) for name in listed]


def _open_one(name: str, options: SourceOptions, alone: bool) -> Source:
    path = STANDARD_INPUT if name == "-" else Path(name)
    with reading(path):
        if described := sigmf_file_for(path):
            return (open_archive if described.suffix == ARCHIVE else open_sigmf)(described, options)
        if path.suffix == ".npy":
            return open_npy(path, options)
        feed = FileFeed(path) if path.is_file() else StreamFeed(path)
    return RawSource(feed, options.sample_type, options.channels or 1, options.rate or 20e6)
