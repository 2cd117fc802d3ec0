"""Generated traffic as a SigMF recording, with the frames sent as its annotations."""

import json
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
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
from streamrx.traffic.air import trigger_of
from streamrx.traffic.generator import SentFrame, length_of, pieces_of

_COMMAND = "generate"
_DATA_BYTES = "streamrx:data_bytes"
_SUFFIXES = META, DATA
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
    traffic: Traffic,
    progress: Callable[[int, int], None] | None = None,
    force: bool = False,
    csi: Path | None = None,
) -> Path:
    """Write both files, in constant memory, and return the metadata's path. A failure keeps any old ones.

    `csi` names a third file, for the frames' true channels.
    """
    meta, data = claim_recording(path, force, traffic.files_read)
    if csi and not traffic.is_ofdm:
        raise InputError("--csi gives the channel on each tone, and 802.11b has none: leave it out")
    if csi:
        claim_csi(csi, Destinations(traffic.files_read, force))
    with drafting(meta) as meta_draft, drafting(data) as data_draft, ExitStack() as stack:
        channels = stack.enter_context(closing(CsiFile(stack.enter_context(drafting(csi))))) if csi else None
        _write(meta_draft, data_draft, channels, traffic, progress)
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


def _write(
    meta: Path,
    data: Path,
    channels: CsiFile | None,
    traffic: Traffic,
    progress: Callable[[int, int], None] | None,
) -> None:
    unused = [name for name in LATER_OPTIONS if getattr(traffic, name) == declared(Traffic)[name].default]
    unused += _NOT_LEGACY if traffic.legacy_rate else ()
    options = vars(traffic).items()
    settings = (f"{name} {value}" for name, value in options if value is not None and name not in unused)
    fields = {
        SEAL: BLANK_SEAL,
        _DATA_BYTES: 8 * int(traffic.antennas * length_of(traffic)),
        "core:datatype": "cf32_le",
        "core:version": SIGMF_VERSION,
        "core:sample_rate": traffic.ppdu.sample_rate,
        "core:num_channels": int(traffic.antennas),
        "core:recorder": "streamrx generate",
        "core:description": ", ".join(settings),
        "core:extensions": [EXTENSION],
    }
    ppdu, trigger = traffic.ppdu, trigger_of(traffic.ppdu)
    facts = [
        *([_facts(trigger[0], 0)] if trigger else []),
        *(_facts(ppdu, n) for n in range(len(ppdu.users) or 1)),
    ]
    with meta.open("w") as text, data.open("wb") as binary:
        text.write(opening_of({"global": fields, "captures": [{"core:sample_start": 0}]}))
        index = 0
        for count, (samples, frames) in enumerate(pieces_of(traffic)):
            binary.write(samples.T.astype("<c8").tobytes())
            for frame, known in zip(frames, facts, strict=False):
                first = {"streamrx:ppdu": index - known["streamrx:user"]} if "streamrx:user" in known else {}
                text.write(f"{',' * (index > 0)}\n    {json.dumps(_annotation(frame) | known | first)}")
                if channels:
                    channels.add(index, frame.start, frame.tones, frame.channel, 0)
                index += 1
            if progress:
                progress(count, traffic.packets)
        text.write(CLOSING)


def _facts(ppdu: Ppdu, place: int) -> dict[str, Any]:
    """What that user has in all the frames, under the keys that `decode --annotate` uses."""
    facts = {
        "offset_hz": 0,
        "stbc": 0,
        "sounding": bool(ppdu.users) and not ppdu.symbols,
        **ppdu.facts(place),
    }
    facts |= {"user": place} if ppdu.phy.is_for_several(ppdu) else {}
    edges = band_edges(0.0, ppdu.bandwidth_mhz, facts.pop("particulars", None))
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
