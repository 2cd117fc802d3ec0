"""Opening what the user names, with the receiver at hand to tell sample types apart."""

from typing import Any

from streamrx.diagnosis.search import reading_with_frames
from streamrx.sources.base import Source
from streamrx.sources.opening import Inputs, open_source


def open_input(inputs: Inputs, **options: Any) -> Source:
    """The options are those of `Input`."""
    return open_source(inputs, reading_with_frames, **options)
