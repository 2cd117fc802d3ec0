"""What the iterations made of chosen frames, as arrays and as a picture."""

import re
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from streamrx.errors import InputError
from streamrx.files.writing import drafting
from streamrx.frame import Frame, json_text

VERSION = 1
FILE_PATTERN = "frame-[0-9]*.[np][pn][zg]"
FIRST_FRAMES = "0-9"
"""Those that are saved unless others are chosen."""


class FrameChoice:
    """Frames as the user lists them: `0,5-8`, `failed`, `all`."""

    def __init__(self, given: str | Iterable[int]) -> None:
        text = given if isinstance(given, str) else ",".join(map(str, given))
        self._ranges: list[range] = []
        self._failed = False
        for item in text.replace(" ", "").lower().split(","):
            match = re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", item)
            if item == "failed":
                self._failed = True
            elif item == "all":
                self._ranges.append(range(1 << 62))
            elif match and (numbers := range(int(match[1]), int(match[2] or match[1]) + 1)):
                self._ranges.append(numbers)
            else:
                raise InputError(
                    f"--frames takes numbers and ranges (0,5-8), failed or all, not {item!r:.40}."
                )

    def __contains__(self, index: object) -> bool:
        """Whether the frame may be wanted, as far as can be said before it is decoded."""
        return self._failed or any(index in numbers for numbers in self._ranges)

    def among(self, count: int, failed: Iterable[int]) -> list[int]:
        """Of so many packets."""
        listed = (
            index for numbers in self._ranges for index in range(numbers.start, min(numbers.stop, count))
        )
        return sorted({*listed, *(failed if self._failed else ())})

    def includes(self, frame: Frame) -> bool:
        listed = any(frame.index in numbers for numbers in self._ranges)
        return listed or (self._failed and frame.status != "ok")


def save_details(frame: Frame, directory: Path) -> None:
    """Write `frame-NNNNNN.npz` and `.png` for a frame that has `details`."""
    assert frame.details is not None
    arrays: dict[str, Any] = {f.name: getattr(frame.details, f.name) for f in fields(frame.details)}
    stem = directory / f"frame-{frame.index:06}"
    with drafting(stem.with_suffix(".npz")) as draft:
        np.savez(draft, version=VERSION, frame=json_text(frame), **arrays)
    with drafting(stem.with_suffix(".png")) as draft:
        frame.plot().savefig(draft)
