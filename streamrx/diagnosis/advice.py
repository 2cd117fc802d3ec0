"""Which flags would get what a recording holds beyond the band that was asked for."""

from collections.abc import Iterator

from streamrx.config.input import default_bandwidth
from streamrx.diagnosis.overlooked import Gain, Overlooked, overlooked
from streamrx.diagnosis.summary import FrameCounts
from streamrx.diagnosis.survey import SUBCHANNEL_WIDTHS, Band, Trial, fits, usual_bands
from streamrx.stages.frontend.statistics import Statistics

_KINDS_SHOWN = 3


def worth_a_look(
    seen: Statistics, counts: FrameCounts, band: Band, rate: float, is_busy_beside: bool
) -> list[list[Band]]:
    """The subchannels to search, a list for each width. Searching is slow, so it takes a sign of trouble."""
    if not (counts.anything_decoded or counts.is_mostly_unsupported):
        return [usual_bands(mhz, rate, band.offset) for mhz in SUBCHANNEL_WIDTHS]
    places = {}
    if seen.bursts - seen.preambles - seen.dsss_bursts > seen.headers / 2 + 1:
        others = (Band(mhz, band.offset) for mhz in SUBCHANNEL_WIDTHS if mhz != band.mhz)
        places = {other.mhz: [other] for other in others if fits(other, rate)}
    if is_busy_beside or any(_placements(*each, rate) for each in counts.too_wide):
        places |= {mhz: usual_bands(mhz, rate, band.offset) for mhz in (20, min(band.mhz, 20))}
    return [places[mhz] for mhz in sorted(places, reverse=True)]


def look_in(given: Trial, places: list[list[Band]], counts: FrameCounts) -> Overlooked:
    """Narrower channels are rare, and are looked for only if the wider ones explain nothing."""
    dsss_bursts = 0
    for of_one_width in places:
        found = overlooked(given, of_one_width, counts.bands)
        if found.gains or found.cut_widths:
            return found
        dsss_bursts = max(dsss_bursts, found.dsss_bursts)
    return Overlooked([], set(), dsss_bursts)


def advice(found: Overlooked, counts: FrameCounts, band: Band, rate: float) -> Iterator[str]:
    """A line for each band to ask for, and for frames that no band can get."""
    for number, gain in enumerate(found.gains):
        also = " also" if counts.anything_decoded or number else ""
        apart = "" if gain.keeps_all and not number else ", in a run of their own"
        yield f"The recording{also} holds {_frames_in(gain)}: give {flags_for(gain.band, band, rate)}{apart}."
    cut = set(found.cut_widths)
    for mhz, heard_in in counts.too_wide:
        if mhz in cut or any(gain.band.mhz >= mhz and gain.band.holds(heard_in) for gain in found.gains):
            continue
        if placements := _placements(mhz, heard_in, rate):
            choices = ", or ".join(flags_for(each, band, rate) for each in placements)
            yield f"For the frames of {mhz} MHz, try {choices}."
        else:
            cut.add(mhz)
    if cut:
        yield (
            f"The recording is too narrow for its frames of {' and '.join(map(str, sorted(cut)))} MHz: "
            f"record at {max(cut)} MS/s or more, tuned to the centre of their channel."
        )


def _frames_in(gain: Gain) -> str:
    names = [
        f"{mhz} MHz {format if format == 'legacy' else format.upper()}"
        for format, mhz in gain.kinds[:_KINDS_SHOWN]
    ]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1]))) + " frames"


def flags_for(band: Band, given: Band, rate: float) -> str:
    """The flags that select `band`. They work both alone and after those that selected `given`."""
    flags = []
    if {band.mhz, given.mhz} != {default_bandwidth(rate)}:
        flags.append(f"--bandwidth {band.mhz}")
    if band.offset or given.offset:
        flags.append(f"--offset {band.offset / 1e6:.8g}e6" if band.offset else "--offset 0")
    return " ".join(flags)


def _placements(mhz: int, heard_in: Band, rate: float) -> list[Band]:
    return [band for band in heard_in.around(mhz) if fits(band, rate)]
