"""Each frame's own samples, as a SigMF recording of its own."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from streamrx.files.destinations import Destinations, Kind
from streamrx.files.scratch import scratch_folder
from streamrx.files.writing import writing
from streamrx.frame import Frame, full_name
from streamrx.outputs.annotations import (
    BLANK_SEAL,
    EXTENSION,
    SEAL,
    SIGMF_VERSION,
    annotated_facts,
    band_edges,
    is_untouched,
    seal,
)
from streamrx.sources.base import Source, nanoseconds
from streamrx.sources.formats.sigmf import DATA, META
from streamrx.stages.analyser.quality import Excerpt

_FLAG, _FILE_PATTERN = "--excerpts", "frame-[0-9]*.sigmf-[dm][ae]ta"
_RECORDER = "streamrx decode --excerpts"


class _ExcerptKind(Kind):
    """Samples have no mark, so the metadata answers for both files."""

    def includes(self, path: Path) -> bool:
        metadata = path.with_suffix(META)
        try:
            if not (metadata.is_file() and super().includes(metadata)):
                return False
            fields = json.loads(metadata.read_bytes())["global"]
            is_whole = path == metadata or path.stat().st_size == fields["streamrx:data_bytes"]
        except (ValueError, LookupError, TypeError):
            return False
        return is_whole and SEAL in fields and is_untouched(metadata, fields)


def claim_excerpts(folder: Path, destinations: Destinations) -> None:
    kind = _ExcerptKind("an excerpt", rb"\{", f'"core:recorder": "{_RECORDER}"'.encode())
    destinations.claim_directory(_FLAG, folder, _FILE_PATTERN, kind)


class ExcerptFolder:
    """A frame's two files take their places only when both are whole. `stack` removes any drafts."""

    def __init__(self, folder: Path, source: Source, stack: ExitStack) -> None:
        self._folder, self._source = folder, source
        with writing(folder):
            self._drafts = stack.enter_context(scratch_folder(folder, ".streamrx-"))

    def add(self, frame: Frame, excerpt: Excerpt) -> None:
        name = f"frame-{frame.index:06}"
        data, metadata = (self._drafts / f"{name}{suffix}" for suffix in (DATA, META))
        samples = excerpt.samples.T.astype("<c8").tobytes()
        with writing(self._folder / data.name):
            data.write_bytes(samples)
            metadata.write_text(json.dumps(self._metadata(frame, excerpt, len(samples)), indent=2) + "\n")
            seal(metadata)
            for draft in (data, metadata):
                draft.replace(self._folder / draft.name)

    def _metadata(self, frame: Frame, excerpt: Excerpt, data_bytes: int) -> dict[str, Any]:
        (first, samples), rate = excerpt, float(self._source.sample_rate)
        capture: dict[str, Any] = {"core:sample_start": 0, "core:global_index": first}
        if frame.frequency_hz:
            capture["core:frequency"] = frame.frequency_hz - frame.offset_hz
        if frame.time_ns is not None:
            seconds, rest = divmod(frame.time_ns - nanoseconds(frame.start - first, rate), 10**9)
            capture["core:datetime"] = f"{np.datetime64(seconds, 's')}.{rest:09}Z"

        def place(position: int) -> int:
            return min(max(position - first, 0), int(samples.shape[1]))

        annotation = {
            "core:sample_start": place(frame.start),
            "core:sample_count": place(frame.end) - place(frame.start),
            **band_edges(frame.frequency_hz or frame.offset_hz, frame.bandwidth_mhz, frame.particulars),
            "core:label": f"{full_name(frame)} {frame.status}",
            "core:generator": "streamrx decode",
            **{f"streamrx:{key}": value for key, value in annotated_facts(frame, place).items()},
        }
        fields = {
            SEAL: BLANK_SEAL,
            "core:datatype": "cf32_le",
            "core:version": SIGMF_VERSION,
            "core:sample_rate": rate,
            "core:num_channels": len(samples),
            "core:recorder": _RECORDER,
            "core:extensions": [EXTENSION],
            "streamrx:data_bytes": data_bytes,
        }
        return {"global": fields, "captures": [capture], "annotations": [annotation]}
