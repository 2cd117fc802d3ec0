"""Frames as the annotations of a new SigMF metadata file."""

import json
from collections import deque
from pathlib import Path
from typing import Any

from streamrx.frame import Frame
from streamrx.outputs.destinations import Output
from streamrx.outputs.lines import full_name
from streamrx.sources.base import Source

SIGMF_VERSION = "1.2.5"
EXTENSION = {"name": "streamrx", "version": "1.1.0", "optional": True}
_GENERATOR = "streamrx decode"
_VHT_FACTS = "group_id", "partial_aid", "beamformed"


class Annotations:
    """Writes as frames come. The input's own annotations are merged in, and `close` completes the JSON."""

    def __init__(self, path: Path, source: Source) -> None:
        document, dataset = source.sigmf_metadata() or ({}, None)
        fields = _global_fields(document.get("global", {}), source)
        if dataset is None or dataset.parent.resolve() != path.parent.resolve():
            fields["core:metadata_only"] = True
        elif dataset.name != path.with_suffix(".sigmf-data").name:
            fields["core:dataset"] = dataset.name
        origin = fields.get("core:offset")
        self._origin = origin if isinstance(origin, int) else 0
        self._centre_hz = source.centre_hz or 0.0
        self._inherited = deque(_worth_keeping(document.get("annotations")))
        self._separator = "\n"
        head = {"global": fields, "captures": document.get("captures") or [{"core:sample_start": 0}]}
        self._output = Output(path)
        self._output.write(json.dumps(head, indent=2).removesuffix("\n}").encode() + b',\n  "annotations": [')

    def add(self, frame: Frame, first: int, end: int) -> None:
        """Annotate the dataset's samples from `first` up to `end`."""
        first = max(first, 0)
        while self._inherited and self._inherited[0]["core:sample_start"] <= self._origin + first:
            self._write(self._inherited.popleft())
        facts = {key: value for key, value in frame.to_json().items() if key != "start"}
        if frame.extension_streams:
            facts["extension_streams"] = frame.extension_streams
        facts |= {key: value for key in _VHT_FACTS if (value := getattr(frame, key)) is not None}
        self._write(
            {
                "core:sample_start": self._origin + first,
                "core:sample_count": max(end - first, 0),
                **band_edges(self._centre_hz + frame.offset_hz, frame.bandwidth_mhz),
                "core:label": f"{full_name(frame)} {frame.status}",
                "core:generator": _GENERATOR,
                **{f"streamrx:{key}": value for key, value in facts.items()},
            }
        )

    def close(self) -> None:
        try:
            while self._inherited:
                self._write(self._inherited.popleft())
            self._output.write(b"\n  ]\n}\n")
        finally:
            self._output.close()

    def _write(self, annotation: dict[str, Any]) -> None:
        self._output.write(f"{self._separator}    {json.dumps(annotation)}".encode())
        self._separator = ",\n"


def band_edges(centre_hz: float, bandwidth_mhz: int) -> dict[str, float]:
    half = bandwidth_mhz * 1e6 / 2
    return {"core:freq_lower_edge": centre_hz - half, "core:freq_upper_edge": centre_hz + half}


def _global_fields(inherited: dict[str, Any], source: Source) -> dict[str, Any]:
    listed = inherited.get("core:extensions")
    others = [e for e in listed if isinstance(e, dict)] if isinstance(listed, list) else []
    return {
        "core:datatype": "cf32_le",
        "core:version": SIGMF_VERSION,
        **{key: value for key, value in inherited.items() if key not in ("core:dataset", "core:collection")},
        "core:sample_rate": source.sample_rate,
        "core:num_channels": source.antennas,
        "streamrx:annotated": True,
        "core:extensions": [*(e for e in others if e.get("name") != EXTENSION["name"]), EXTENSION],
    }


def _worth_keeping(annotations: object) -> list[dict[str, Any]]:
    """The well-formed ones, in order, less those of an earlier decoding."""
    kept = (
        annotation
        for annotation in (annotations if isinstance(annotations, list) else ())
        if isinstance(annotation, dict)
        and isinstance(annotation.get("core:sample_start"), int)
        and annotation.get("core:generator") != _GENERATOR
    )
    return sorted(kept, key=lambda annotation: annotation["core:sample_start"])
