"""Checked access to a SigMF metadata document.

The sigmf package validates a whole document and maps its dataset into memory. We need only the fields
that locate samples, from documents that are often not quite valid.
"""

import json
import math
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

from streamrx.errors import InputError
from streamrx.sources.encodings import text_encoding
from streamrx.sources.feeds import Extent

MAX_METADATA_BYTES = 64 << 20
_MAX_COUNT = 1 << 53
# Extensions that change nothing about how samples are stored.
_UNDERSTOOD_EXTENSIONS = ("antenna", "capture_details", "signal", "spatial", "streamrx", "wifi")


def parse_document(data: bytes, name: str, section: str) -> dict[str, Any]:
    """The JSON object in `data`, which must have an object called `section`."""
    if len(data) > MAX_METADATA_BYTES:
        raise InputError(f"{name} is over the limit of 64 MiB for metadata. Remove its annotations.")
    try:
        document = json.loads(data.decode(text_encoding(data), errors="replace"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not JSON ({error}). Mend it, or give the data file alone.") from None
    if not isinstance(document, dict) or not isinstance(document.get(section), dict):
        raise InputError(f'{name} is not SigMF: it has no "{section}" object.')
    return document


class Metadata:
    def __init__(self, data: bytes, name: str) -> None:
        self.name = name
        self.document = parse_document(data, name, "global")
        self.fields: dict[str, Any] = self.document["global"]
        self.captures = self._objects(self.document, "captures") or [{}]
        for extension in self._objects(self.fields, "core:extensions", lenient=True):
            if extension.get("optional") is False and extension.get("name") not in _UNDERSTOOD_EXTENSIONS:
                raise InputError(
                    f"{name} requires the SigMF extension {extension.get('name')!r:.60}, which streamrx "
                    'lacks. Mark it "optional": true if the samples can be read without it.'
                )

    def count(self, fields: dict[str, Any], key: str, default: int = 0) -> int:
        value = self.number(fields, key)
        if value is None:
            return default
        if not (0 <= value <= _MAX_COUNT and value.is_integer()):
            raise self.wrong(fields, key, "a whole number, 0 or more")
        return int(value)

    def number(self, fields: dict[str, Any], key: str) -> float | None:
        if fields.get(key) is None:
            return None
        if (value := _as_number(fields[key])) is None:
            raise self.wrong(fields, key, "a number")
        return value

    def text(self, key: str) -> str | None:
        if not isinstance(value := self.fields.get(key), str | None):
            raise self.wrong(self.fields, key, "a string")
        return value

    def wrong(self, fields: dict[str, Any], key: str, wanted: str) -> InputError:
        return InputError(f"{key} in {self.name} must be {wanted}, not {fields.get(key)!r:.60}.")

    @property
    def centre_hz(self) -> float | None:
        """The frequency, if the radio stayed on one."""
        frequencies = {_as_number(capture.get("core:frequency")) for capture in self.captures}
        return frequencies.pop() if len(frequencies) == 1 else None

    @property
    def epoch_ns(self) -> int | None:
        try:
            when = datetime.fromisoformat(self.captures[0]["core:datetime"])
            return round(when.replace(tzinfo=when.tzinfo or UTC).timestamp() * 1e6) * 1000
        except (KeyError, TypeError, ValueError, OverflowError):
            return None

    def extents(self, offset: int, size: int, stride: int) -> tuple[list[Extent], bool]:
        """Where samples of `stride` bytes lie in `size` bytes from `offset`, and whether all are there."""
        end = offset + size - self.count(self.fields, "core:trailing_bytes")
        captures = sorted(self.captures, key=lambda capture: self.count(capture, "core:sample_start"))
        starts = [self.count(capture, "core:sample_start") for capture in captures]
        origin = self.count(self.fields, "core:offset")
        origin = origin if origin <= starts[0] else 0  # some writers count from the file's start anyway
        # The lead of the radio's sample count over the file's grows by what is lost.
        leads = [
            self.count(capture, "core:global_index") - start if "core:global_index" in capture else None
            for capture, start in zip(captures, starts, strict=True)
        ]
        lengths = [(after - before) * stride for before, after in pairwise([origin, *starts])]
        extents = [Extent(offset, lengths[0])]
        lead = leads[0]
        for capture, length, new_lead in zip(captures, [*lengths[1:], size], leads, strict=True):
            lost = 0 if lead is None or new_lead is None else max(new_lead - lead, 0)
            lead = lead if new_lead is None else new_lead
            first = extents[-1].offset + extents[-1].size + self.count(capture, "core:header_bytes")
            extents.append(Extent(first, length, lost * stride))
        present = [Extent(at, min(n, end - at), lost) for at, n, lost in extents if n and at < end]
        return present, extents[-1].offset <= end

    def _objects(self, fields: dict[str, Any], key: str, lenient: bool = False) -> list[dict[str, Any]]:
        value = fields.get(key) or []
        if isinstance(value, list) and all(isinstance(item, dict) for item in value):
            return value
        if lenient:
            return []
        raise self.wrong(fields, key, "a list of objects")


def _as_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return number if math.isfinite(number := float(value)) else None
    except (ValueError, OverflowError):
        return None
