"""Generated traffic as a SigMF recording, with the frames sent as its annotations."""

import dataclasses
import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from streamrx.config.link import Traffic
from streamrx.errors import InputError, RunError
from streamrx.outputs.annotations import EXTENSION, SIGMF_VERSION, band_edges
from streamrx.traffic import SentFrame, stretches_of

_SUFFIXES = (".sigmf-meta", ".sigmf-data")
_NOT_LEGACY = "mcs", "phy", "coding", "stbc", "extension_streams", "sounding"


def write_recording(path: Path, traffic: Traffic, progress: Callable[[int, int], None] | None = None) -> Path:
    """Write both files, in constant memory, and return the metadata's path. A failure leaves old ones be."""
    if path.suffix.lower() in (".npy", ".wav", ".mat", ".csv", ".sigmf") or path.is_dir() or not path.name:
        raise InputError(f"{path} cannot be the name of a SigMF recording: give one like capture.sigmf-meta")
    stem = path.stem if path.suffix in _SUFFIXES else path.name
    meta, data = (path.with_name(stem + suffix) for suffix in _SUFFIXES)
    with ExitStack() as stack:
        try:
            drafts = Path(stack.enter_context(TemporaryDirectory(prefix=".streamrx-", dir=path.parent)))
        except OSError as error:
            raise InputError(f"cannot write {meta}: {error.strerror}") from None
        try:
            _write(drafts / "meta", drafts / "data", traffic, progress)
            (drafts / "data").replace(data)
            (drafts / "meta").replace(meta)
        except OSError as error:
            raise RunError(f"cannot write {meta}: {error.strerror}") from None
    return meta


def _write(meta: Path, data: Path, traffic: Traffic, progress: Callable[[int, int], None] | None) -> None:
    unused = _NOT_LEGACY if traffic.legacy_rate else ()
    options = dataclasses.asdict(traffic).items()
    settings = (f"{name} {value}" for name, value in options if value is not None and name not in unused)
    fields = {
        "core:datatype": "cf32_le",
        "core:version": SIGMF_VERSION,
        "core:sample_rate": traffic.header.format.plan.sample_rate,
        "core:num_channels": int(traffic.antennas),
        "core:recorder": "streamrx generate",
        "core:description": ", ".join(settings),
        "core:extensions": [EXTENSION],
    }
    head = json.dumps({"global": fields, "captures": [{"core:sample_start": 0}]}, indent=2)
    facts = _facts(traffic)
    with meta.open("w") as text, data.open("wb") as binary:
        text.write(head.removesuffix("\n}") + ',\n  "annotations": [')
        for count, (samples, frame) in enumerate(stretches_of(traffic)):
            binary.write(samples.T.astype("<c8").tobytes())
            if frame:
                text.write(f"{',' * (count > 1)}\n    {json.dumps(_annotation(frame) | facts)}")
            if progress:
                progress(count, traffic.packets)
        text.write("\n  ]\n}\n")


def _facts(traffic: Traffic) -> dict[str, Any]:
    """Under the keys that `decode --annotate` gives them."""
    header, format = traffic.header, traffic.format
    facts = {
        "format": format.name,
        "rate_mbps" if format.mcs is None else "mcs": format.index,
        "gi": "short" if header.short_gi else "long",
        "length": header.length,
        "bandwidth_mhz": format.bandwidth_mhz,
        "offset_hz": 0,
        "streams": format.streams,
        "coding": traffic.coding,
        "stbc": int(traffic.stbc),
    }
    rare = {
        "greenfield": format.greenfield,
        "sounding": not header.length,
        "extension_streams": format.extension_streams,
    }
    facts |= {key: value for key, value in rare.items() if value}
    if format.name == "vht":
        facts |= {
            "group_id": header.group_id,
            "partial_aid": header.partial_aid,
            "beamformed": not header.smoothing,
        }
    return band_edges(0.0, format.bandwidth_mhz) | {f"streamrx:{key}": value for key, value in facts.items()}


def _annotation(frame: SentFrame) -> dict[str, Any]:
    return {
        "core:sample_start": frame.start,
        "core:sample_count": frame.end - frame.start,
        "core:label": "sent",
        "streamrx:psdu": frame.psdu.hex(),
    }
