"""Generated traffic as a SigMF recording, with the frames sent as its annotations."""

import json
import math
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path
from typing import Any

from streamrx.config.link import LATER_OPTIONS, Traffic
from streamrx.config.options import declared
from streamrx.errors import InputError
from streamrx.files.destinations import GENERATED, Destinations, holds_data
from streamrx.files.writing import drafting
from streamrx.outputs.annotations import (
    BLANK_SEAL,
    CLOSING,
    EXTENSION,
    SEAL,
    SIGMF_VERSION,
    band_edges,
    is_untouched,
    opening_of,
    seal,
)
from streamrx.outputs.csi import CsiFile, claim_csi
from streamrx.sources.formats.sigmf import ARCHIVE, DATA, META, read_document
from streamrx.sources.stored import StoredFile
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.traffic.generator import SentFrame, air_of
from streamrx.traffic.signal import Progress, Signal

_COMMAND = "generate"
_DATA_BYTES = "streamrx:data_bytes"
_SUFFIXES = META, DATA
_WORTH_CHECKING = 1 << 30
"""Bytes. Less is soon written, and some file systems report no room at all."""
_NOT_LEGACY = "mcs", "phy", "coding", "stbc", "extension_streams", "sounding"
_USUAL_KEYS = (
    "format",
    "rate_mbps",
    "mcs",
    "gi",
    "length",
    "bandwidth_mhz",
    "offset_hz",
    "streams",
    "coding",
    "stbc",
)
_RARE_KEYS = "greenfield", "sounding", "extension_streams"


def write_recording(
    path: Path,
    signal: Signal | Traffic,
    progress: Progress | None = None,
    force: bool = False,
    csi: Path | None = None,
) -> Path:
    """Write both files, in constant memory, and return the metadata's path. A failure keeps any old ones.

    `csi` names a third file, for the frames' true channels.
    """
    signal = signal if isinstance(signal, Signal) else Signal(signal)
    traffic = signal.traffic
    meta, data = claim_recording(path, force, traffic.files_read)
    if csi and not traffic.is_ofdm:
        raise InputError("--csi gives the channel on each tone, and 802.11b has none: leave it out")
    if csi:
        claim_csi(csi, Destinations(traffic.files_read, force))
    _check_room(data, signal.size)
    with drafting(meta) as meta_draft, drafting(data) as data_draft, ExitStack() as stack:
        channels = stack.enter_context(closing(CsiFile(stack.enter_context(drafting(csi))))) if csi else None
        _write(meta_draft, data_draft, channels, signal, _description(traffic), progress)
        seal(meta_draft)
    return meta


def claim_recording(path: Path, force: bool, inputs: Iterable[Path] = ()) -> tuple[Path, Path]:
    """The metadata and the data that `path` stands for, if they can and may be written."""
    if (
        path.suffix.lower() in (".npy", ".wav", ".mat", ".csv", ARCHIVE)
        or path.is_dir()
        or path.name in ("", "-")
    ):
        raise InputError(f"{path} cannot be the name of a SigMF recording: give one like capture.sigmf-meta")
    stem = path.stem if path.suffix in _SUFFIXES else path.name
    meta, data = (path.with_name(stem + suffix) for suffix in _SUFFIXES)
    destinations = Destinations(inputs, force)
    destinations.claim(_COMMAND, meta, GENERATED)
    destinations.claim(_COMMAND, data, None)
    if not holds_data(meta):
        destinations.check_replaceable(_COMMAND, data, "has no metadata to show that streamrx wrote it")
    elif not force:
        try:
            fields = read_document(StoredFile(meta), "global", whole=True)["global"]
        except InputError:
            fields = {}
        if not (fields and is_untouched(meta, fields)):
            destinations.check_replaceable(_COMMAND, meta, "has been changed since streamrx wrote it")
        if _DATA_BYTES in fields and holds_data(data) and data.stat().st_size != fields[_DATA_BYTES]:
            destinations.check_replaceable(_COMMAND, data, "is not the one that streamrx wrote")
    return meta, data


def _check_room(data: Path, size: int) -> None:
    """A few records can ask for terabytes, so do not fill the disk to find that out."""
    is_file = data.is_file() or not data.exists()
    if is_file and size > max(free := shutil.disk_usage(data.resolve().parent).free, _WORTH_CHECKING):
        raise InputError(
            f"{data} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} are free: "
            "make room, or ask for fewer samples"
        )


def _description(traffic: Traffic) -> str:
    options, is_own = declared(type(traffic)), getattr(traffic, "from_", None) is not None
    unused = [name for name in LATER_OPTIONS if getattr(traffic, name) == options[name].default]
    unused += _NOT_LEGACY if traffic.legacy_rate else ()
    unused += ("packets", "bytes") if is_own else ("ignore_rates",)
    values = {name: getattr(traffic, name) for name in options if name not in unused}
    if is_own:
        source = values.pop("from_")
        values = {"from": source.name if isinstance(source, Path) else "a list", **values}
    return ", ".join(f"{name} {value}" for name, value in values.items() if value is not None)


def _write(
    meta: Path,
    data: Path,
    channels: CsiFile | None,
    signal: Signal,
    description: str,
    progress: Progress | None,
) -> None:
    fields = {
        SEAL: BLANK_SEAL,
        _DATA_BYTES: signal.size,
        "core:datatype": signal.sample_type.name,
        "core:version": SIGMF_VERSION,
        "core:sample_rate": signal.sample_rate,
        "core:num_channels": signal.antennas,
        "core:recorder": "streamrx generate",
        "core:description": description,
        "core:extensions": [EXTENSION],
    }
    facts_of = lru_cache(maxsize=256)(_facts)
    with meta.open("w") as text, data.open("wb") as binary:
        text.write(opening_of({"global": fields, "captures": [{"core:sample_start": 0}]}))
        index = 0
        for samples, frames in signal.pieces(progress):
            binary.write(signal.stored(samples))
            for frame in frames:
                air = air_of(frame)
                known = facts_of(air.ppdu, air.place, air.offset_hz)
                first = {"streamrx:ppdu": index - known["streamrx:user"]} if "streamrx:user" in known else {}
                text.write(f"{',' * (index > 0)}\n    {json.dumps(_annotation(frame) | known | first)}")
                if channels and air.ppdu.users:
                    share = frame.channel.shape[1] ** -0.5 if len(air.ppdu.users) == 1 else math.nan
                    channels.add(index, frame.start, frame.tones, frame.channel, 0, signal.gain * share)
                index += 1
        text.write(CLOSING)


def _facts(ppdu: Ppdu, place: int, offset_hz: float) -> dict[str, Any]:
    """What is known of that user, under the keys that `decode --annotate` uses."""
    facts = {
        "offset_hz": round(offset_hz),
        "stbc": 0,
        "sounding": bool(ppdu.users) and not ppdu.symbols,
        **ppdu.facts(place),
    }
    facts |= {"user": place} if ppdu.phy.is_for_several(ppdu) else {}
    edges = band_edges(float(offset_hz), ppdu.bandwidth_mhz, facts.pop("particulars", None))
    shown = {key: facts[key] for key in _USUAL_KEYS if facts.get(key) is not None}
    shown |= {key: facts[key] for key in _RARE_KEYS if facts.get(key)}
    shown |= {
        key: value
        for key, value in facts.items()
        if key not in (*_USUAL_KEYS, *_RARE_KEYS, "aggregation") and value is not None
    }
    return edges | {f"streamrx:{key}": value for key, value in shown.items()}


def _annotation(frame: SentFrame) -> dict[str, Any]:
    return {
        "core:sample_start": frame.start,
        "core:sample_count": frame.end - frame.start,
        "core:label": "sent",
        "streamrx:psdu": frame.psdu.hex(),
    }
