"""Opening what the user names, with the receiver at hand to tell sample types apart."""

from typing import Any

from streamrx.sources.base import Source
from streamrx.sources.opening import Inputs, open_source
from streamrx.stages.simd.kernel import Complexes
from streamrx.survey import survey


def open_input(inputs: Inputs, **options: Any) -> Source:
    """The options are those of `Input`."""
    return open_source(inputs, _the_one_with_frames, **options)


def _the_one_with_frames(readings: list[Complexes], sample_rate: float) -> int | None:
    surveys = [survey(samples, sample_rate) for samples in readings]
    return surveys.index(max(surveys)) if max(surveys).headers else None
