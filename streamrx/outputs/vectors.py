"""Test vectors as files: a folder for each frame, with `.npz`, `.hex` for $readmemh, and a description."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamrx.files.destinations import VECTORS
from streamrx.files.writing import drafting, writing

if TYPE_CHECKING:
    from streamrx.stages.outside.vectors import Vector
    from streamrx.stages.turbo.ends import Outcome

FORMAT, VERSION = "streamrx-vectors", 1
FILE_PATTERN = "frame-[0-9]*/*.*"
_DESCRIPTION = "description.json"
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)


def save_vectors(outcome: "Outcome", index: int, directory: Path) -> None:
    """The description is written last, so a folder that has one is whole."""
    from streamrx.stages.outside.plain import facts_of
    from streamrx.stages.outside.vectors import algorithms_of, vectors_of

    folder, vectors = directory / f"frame-{index:06}", vectors_of(outcome)
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for path in sorted(folder.iterdir(), key=lambda path: path.name != _DESCRIPTION):
            if path.is_file() and VECTORS.includes(path):
                path.unlink()
        for actor, own in vectors.items():
            arrays: dict[str, Any] = {name: vector.words for name, vector in own.items()}
            np.savez(folder / f"{actor}.npz", vectors_version=VERSION, **arrays)
            for name, vector in own.items():
                (folder / f"{actor}.{name}.hex").write_bytes(_hex(vector))
    description = {
        "format": FORMAT,
        "version": VERSION,
        "frame": index,
        **{name: each for name, each in facts_of(outcome.plan).items() if name not in vectors["frame"]},
        "algorithms": algorithms_of(outcome.plan),
        "arrays": {
            actor: {name: _about(each) for name, each in own.items()} for actor, own in vectors.items()
        },
    }
    with drafting(folder / _DESCRIPTION) as draft:
        draft.write_text(json.dumps(description, indent=1) + "\n")


def _about(vector: "Vector") -> dict[str, Any]:
    words, format = vector
    return {
        "shape": list(words.shape),
        "format": str(format or "float32"),
        "bits": format.bits if format else 32,
    }


def _hex(vector: "Vector") -> bytes:
    """A word on each line, in the array's order."""
    about = _about(vector)
    words = vector.words.astype(np.int64) if vector.format else vector.words.view(np.uint32).astype(np.int64)
    nibbles = (words.reshape(-1, 1) & (1 << about["bits"]) - 1) >> np.arange(0, about["bits"], 4)[::-1] & 15
    lines = np.pad(_DIGITS[nibbles], ((0, 0), (0, 1)), constant_values=ord("\n"))
    head = f"// {FORMAT} {VERSION}: {about['format']}, {' x '.join(map(str, about['shape']))}\n"
    return head.encode() + lines.tobytes()
