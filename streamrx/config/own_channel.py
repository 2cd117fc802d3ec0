"""The user's own channel: draws from a simulator or a sounder, as a file or as arrays."""

import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError, legible
from streamrx.files.matlab import read_arrays
from streamrx.stages.arrays import Complexes
from streamrx.stages.channel.multipath import Paths

SUFFIXES = ".npy", ".npz", ".mat"
MAX_BYTES = 1 << 30
LONGEST_DELAY = 200
"""In samples at 20 MS/s or less, and so 10 us from 20 MHz up. It must end within the gap after a frame."""
_SHAPE = "(draws, receive antennas, transmit antennas, taps)"
_SIONNA_AXES = 7
_MATLAB_7_3 = b"MATLAB 7.3"


class _Draws(NamedTuple):
    gains: Complexes
    """(draws, rx, tx, paths), of unit mean power on a link."""
    delays: NDArray[np.float64] | None
    """(draws, paths) in seconds, or None for a tap a sample."""
    first: int = 0
    """The packet that takes the first draw."""


class OwnChannel(str):
    """Its name, with a digest of its content: that is all that results hold of it, or compare.

    It carries its draws along, so a worker needs no file. One that was read from results has none.
    """

    draws: _Draws | None = None
    path: Path | None = None

    @classmethod
    def of(cls, given: Any) -> "OwnChannel | None":
        """From a file, arrays, or a name in results. None for the name of a built-in channel."""
        if isinstance(given, OwnChannel):
            return given
        if isinstance(given, str) and re.fullmatch(r".+#[0-9a-f]{12}", given):
            return cls(_as_name(given))
        if isinstance(given, np.ndarray | Mapping):
            return cls._holding("array", given if isinstance(given, Mapping) else {"gains": given})
        if isinstance(given, os.PathLike) or (isinstance(given, str) and given.lower().endswith(SUFFIXES)):
            channel = cls._holding(Path(given).name, _read(Path(given)))
            channel.path = Path(given)
            return channel
        if isinstance(given, list | tuple):
            raise InputError(
                f"a channel is a name, a file, a numpy array {_SHAPE}, or dict(gains=..., delays=...)"
            )
        return None

    @classmethod
    def _holding(cls, name: str, arrays: Mapping[str, Any]) -> "OwnChannel":
        try:
            gains = _gains_of(arrays)
            delays = _delays_of(arrays["delays"], gains) if "delays" in arrays else None
        except ValueError as error:
            raise InputError(f"cannot use {name} as a channel: {error}") from None
        digest = hashlib.sha256(repr(gains.shape).encode())
        for array in (gains, delays) if delays is not None else (gains,):
            digest.update(np.ascontiguousarray(array).data)
        power = np.einsum("dk,dk->", *[gains.view(np.float32).reshape(len(gains), -1)] * 2, dtype=np.float64)
        if not power:
            raise InputError(f"cannot use {name} as a channel: all its gains are zero")
        gains *= np.sqrt(gains[..., 0].size / power)
        channel = cls(f"{_as_name(name)}#{digest.hexdigest()[:12]}")
        channel.draws = _Draws(gains, delays)
        return channel

    def check_fits(self, rx: int, tx: int, sample_rate: float, subchannels: int) -> None:
        if not self.draws:
            return
        gains, delays, _ = self.draws
        for what, has, needed in (("receive", gains.shape[1], rx), ("transmit", gains.shape[2], tx)):
            if has < needed:
                raise InputError(
                    f"the channel {self} has {has} {what} antennas, and these frames need {needed}. "
                    f"Its shape is taken as {_SHAPE}, which is {gains.shape}."
                )
        longest = gains.shape[3] - 1 if delays is None else delays.max() * sample_rate
        if longest > (most := LONGEST_DELAY * subchannels):
            raise InputError(
                f"the channel {self} is {longest:.4g} samples long at {sample_rate / 1e6:g} MS/s, and the "
                f"most is {most}: "
                + ("give an impulse response, and cut it" if delays is None else "delays are in seconds")
            )

    def for_packets(self, packets: range) -> "OwnChannel":
        """The same channel with only the draws of these packets, which is less to send to a worker."""
        if not self.draws or len(packets) >= len(self.draws.gains):
            return self
        gains, delays, first = self.draws
        rows, part = (np.array(packets) - first) % len(gains), OwnChannel(self)
        part.draws = _Draws(gains[rows], None if delays is None else delays[rows], packets.start)
        return part

    def paths(self, packet: int, rx: int, tx: int, sample_rate: float) -> Paths:
        if not self.draws:
            raise InputError(f"{self} is only the name of a channel in results: give its file or array")
        gains, delays, first = self.draws
        row = (packet - first) % len(gains)
        samples = np.arange(float(gains.shape[3])) if delays is None else delays[row] * sample_rate
        return Paths(samples, gains[row, :rx, :tx, :, None], None, sample_rate)


def _as_name(text: str) -> str:
    """It goes into tables, plots and messages."""
    return legible(text).replace("\n", "\\n")


def _read(path: Path) -> Mapping[str, Any]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES >> 30} GiB, the most for a channel: keep fewer draws"
            )
        if path.suffix.lower() == ".mat":
            return _read_mat(path)
        with path.open("rb") as file:
            if isinstance(loaded := np.load(file), np.ndarray):
                return {"gains": loaded}
            if sum(member.file_size for member in loaded.zip.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_BYTES >> 30} GiB: keep fewer draws")
            return dict(loaded)
    except InputError:
        raise
    except Exception as error:  # The readers have many ways to refuse a damaged file.
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read the channel {path}: {error.strerror}") from None
        raise InputError(f"{path} is not a {path.suffix or '.npy'} file of numbers, or is damaged") from None


def _read_mat(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        if file.read(len(_MATLAB_7_3)) == _MATLAB_7_3:
            raise InputError(f"{path} is a MATLAB 7.3 file: save it with -v7")
        arrays = read_arrays(file)
    # MATLAB drops the last axes if they have one element.
    return {
        name: each if name == "delays" else each.reshape(*each.shape, *[1] * (4 - each.ndim))
        for name, each in arrays.items()
    }


def _gains_of(arrays: Mapping[str, Any]) -> Complexes:
    names = ", ".join(map(str, arrays)) or "nothing"
    if "gains" not in arrays and len(arrays) != 1:
        raise ValueError(f"it must hold `gains`, and perhaps `delays`, but has {names:.100}")
    if len(arrays) > 1 and "delays" not in arrays:  # They may be there under another name.
        raise ValueError(f"it has {names:.100}: name the delays `delays`, or keep only `gains`")
    gains = np.asarray(arrays.get("gains", next(iter(arrays.values()))))
    if gains.ndim == _SIONNA_AXES and (gains.shape[1], gains.shape[3], gains.shape[6]) == (1, 1, 1):
        gains = gains[:, 0, :, 0, :, :, 0]
    if gains.dtype.kind not in "iufc":
        raise ValueError(f"its gains are {gains.dtype}, not numbers")
    if gains.ndim != 4 or not gains.size:
        remedy = ": of Sionna's, take one receiver, one transmitter and one time step" * (
            gains.ndim == _SIONNA_AXES
        )
        raise ValueError(f"its shape must be {_SHAPE}, not {gains.shape}{remedy}")
    with np.errstate(over="ignore"):
        gains = np.array(gains, np.complex64, order="C")
    if not np.isfinite(gains).all():
        raise ValueError("some of its gains are NaN or infinite")
    return gains


def _delays_of(given: Any, gains: Complexes) -> NDArray[np.float64]:
    """From each draw's first path. Paths of no gain only pad a draw, and their delays mean nothing."""
    delays, (draws, *_, paths) = np.asarray(given), gains.shape
    if delays.dtype.kind not in "iuf" or not np.isfinite(delays).all():
        raise ValueError("its delays must be finite real numbers, in seconds")
    if delays.squeeze().shape not in (
        np.empty(paths).squeeze().shape,
        np.empty((draws, paths)).squeeze().shape,
    ):
        raise ValueError(f"its delays must have the shape {(paths,)} or {(draws, paths)}, not {delays.shape}")
    delays = np.broadcast_to(delays.reshape(-1, paths).astype(np.float64), (draws, paths))
    is_path = gains.any(axis=(1, 2))
    return np.where(is_path, delays - delays.min(axis=1, keepdims=True, where=is_path, initial=np.inf), 0)
