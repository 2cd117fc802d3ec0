"""What `--annotate` keeps: of its input's metadata, and of the file that it writes."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from streamrx.errors import InputError
from streamrx.files.destinations import Destinations, holds_data
from streamrx.sources.base import Source
from streamrx.sources.formats.sigmf_metadata import annotations_in, read_document
from streamrx.sources.stored import Stored, StoredFile

GENERATOR = "streamrx decode"
ANNOTATED = "streamrx:annotated"
"""Marks a file that `--annotate` began."""
_COPIED = "streamrx:copied"
"""Marks an annotation that stands in the input's own metadata too."""
_FLAG = "--annotate"


class KeptAnnotation(NamedTuple):
    start: int
    text: str


class Kept(NamedTuple):
    document: dict[str, Any]
    """All but the annotations."""
    annotations: list[KeptAnnotation]
    """In order."""
    is_theirs: bool
    """Whether the file is someone's own description of the input, to which frames are only added."""


def claim_metadata(path: Path, source: Source, destinations: Destinations) -> Kept:
    """Raises `InputError` if writing `path` would lose anything, unless the destinations are forced."""
    described = source.description
    if described and isinstance(described, StoredFile) and path.exists() and path.samefile(described.path):
        Destinations().claim(_FLAG, path, None)
        return Kept(read_document(described, "global", whole=True), _in_order(_not_decoded(described)), True)
    destinations.claim(_FLAG, path, None)
    document: dict[str, Any] = {}
    added: list[dict[str, Any]] = []
    if holds_data(path):
        try:
            present = read_document(target := StoredFile(path), "global", whole=True)
            others = list(_not_decoded(target))
        except InputError:
            destinations.check_replaceable(_FLAG, path, "is not sound SigMF metadata")
        else:
            is_ours = ANNOTATED in present["global"]
            is_same = _describes(present["global"], path, source)
            if is_same and not is_ours:
                return Kept(present, _in_order(others), True)
            if is_same:
                document = {} if "core:metadata_only" in present["global"] else present
                added = [each for each in others if not _is_copy(each)]
            elif not (is_ours and all(map(_is_copy, others))):
                destinations.check_replaceable(_FLAG, path, "describes another recording")
    copies = []
    if described:
        inherited = read_document(described, "global", whole=True)
        document |= inherited | {"global": document.get("global", {}) | inherited["global"]}
        copies = [each for each in _not_decoded(described) if isinstance(each.get("core:sample_start"), int)]
    texts = {json.dumps(each, sort_keys=True) for each in added}
    copies = [each | {_COPIED: True} for each in copies if json.dumps(each, sort_keys=True) not in texts]
    return Kept(document, _in_order([*copies, *added]), False)


def has_notes(path: Path) -> bool:
    """Whether someone has added annotations to metadata of ours."""
    try:
        return not all(map(_is_copy, _not_decoded(StoredFile(path))))
    except InputError:
        return False


def _describes(fields: dict[str, Any], path: Path, source: Source) -> bool:
    """Whether metadata at `path` is that of the source. Ours may be so without saying which that is."""
    if fields.get("core:metadata_only") is True:
        return ANNOTATED in fields
    name = fields.get("core:dataset")
    data = (
        path.parent / name if isinstance(name, str) and "\0" not in name else path.with_suffix(".sigmf-data")
    )
    dataset = source.dataset()
    return bool(dataset and data.exists() and data.samefile(dataset.path))


def _not_decoded(metadata: Stored) -> Iterator[dict[str, Any]]:
    """Its annotations, less those of an earlier decoding."""
    return (each for each in annotations_in(metadata) if each.get("core:generator") != GENERATOR)


def _is_copy(annotation: dict[str, Any]) -> bool:
    """Before extension 1.2.0 copies had no mark, but those from `generate` can be told."""
    return _COPIED in annotation or "streamrx:psdu" in annotation


def _in_order(annotations: Iterable[dict[str, Any]]) -> list[KeptAnnotation]:
    kept = (
        KeptAnnotation(
            start if isinstance(start := each.get("core:sample_start"), int) else 0, json.dumps(each)
        )
        for each in annotations
    )
    return sorted(kept, key=lambda each: each.start)
