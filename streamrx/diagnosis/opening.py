"""Opening what the user names, with the receiver at hand to tell sample types apart."""

from typing import Any

from streamrx.diagnosis.survey import SUBCHANNEL_WIDTHS, Survey, Trial, usual_bands
from streamrx.sources.base import Source
from streamrx.sources.opening import Inputs, open_source
from streamrx.stages.arrays import Complexes


def open_input(inputs: Inputs, **options: Any) -> Source:
    """The options are those of `Input`."""
    return open_source(inputs, _the_one_with_frames, **options)


def _the_one_with_frames(readings: list[Complexes], sample_rate: float) -> int | None:
    """A wide frame's header shows in each of its subchannels, so no wider band need be tried."""
    best, chosen = Survey(0, 0, 0, 0, 0, 0), None
    for band in (band for mhz in SUBCHANNEL_WIDTHS for band in usual_bands(mhz, sample_rate)):
        surveys = [Trial(samples, sample_rate, band).surveyed() for samples in readings]
        if max(surveys).headers and max(surveys) > best:
            best, chosen = max(surveys), surveys.index(max(surveys))
        if best.sound_frames or best.named_frames:
            break
    return chosen
