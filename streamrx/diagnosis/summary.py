"""How far a run got: counts of its frames, and the lines that sum it up."""

import math
from collections import Counter
from collections.abc import Iterator
from statistics import median
from typing import get_args

from streamrx.diagnosis.survey import Band
from streamrx.frame import Frame, Status
from streamrx.stages.frontend.failed_headers import MOST_FAILED_HEADERS
from streamrx.stages.frontend.statistics import OddAntenna, Shed, Statistics
from streamrx.stages.limits import MAX_LAG
from streamrx.stages.measure import FailedHeader
from streamrx.stages.phy.ofdm import SAMPLE_RATE
from streamrx.stages.phy.registry import phy_named
from streamrx.stages.reasons import BEYOND_THE_BAND, INCIDENT_CAUSES, Cause

CLIPPING_THAT_MATTERS = 0.02
_ROOM_DB, _ROOM_A_STREAM_DB = 15, 4
_REASONS_SHOWN, _REASONS_KEPT = 5, 200


class FrameCounts:
    def __init__(self) -> None:
        self.statuses: Counter[Status] = Counter()
        self.reasons: Counter[tuple[Status, str]] = Counter()
        self.wanting_antennas: set[str] = set()
        """Those of the reasons that more antennas would remove."""
        self.sounding = self.rescued = self.triaged = 0
        self.measured, self.failed_limits = 0, Counter[str]()
        self._places: set[tuple[int, float]] = set()
        self.too_wide: dict[tuple[int, Band], None] = {}
        """The widths of frames that were too wide for the band, each with the part that was heard."""
        self.best_snr_db = float("-inf")
        self.failed = 0
        """The OFDM frames that lost something to a wrong FCS, for no known reason. A rescue may help."""
        self.struck: Counter[Cause] = Counter()
        """Those that failed after an incident."""
        self.failed_in_the_clear = 0
        """The frames that failed their FCS with far more SNR than their rate needs."""

    def add(self, frame: Frame, band_mhz: int) -> None:
        """The run's band is `band_mhz` wide."""
        self.statuses[frame.status] += 1
        self.sounding += frame.sounding
        self.triaged += frame.is_triaged
        if frame.quality:
            self.measured += 1
            self.failed_limits.update(frame.quality.failed_limits)
        self.rescued += not frame.is_triaged and frame.rescued
        if frame.cause in BEYOND_THE_BAND:
            heard_in = Band(min(band_mhz, frame.bandwidth_mhz), frame.offset_hz)
            self.too_wide[frame.bandwidth_mhz, heard_in] = None
        elif frame.status in ("ok", "partial"):
            self._places.add((frame.bandwidth_mhz, frame.offset_hz))
        self.best_snr_db = max(self.best_snr_db, frame.snr_db)
        if frame.cause and frame.cause in INCIDENT_CAUSES.values():
            self.struck[frame.cause] += 1
        elif frame.status in ("fcs_error", "partial") and not frame.cause and phy_named(frame.format).is_ofdm:
            self.failed += 1
            self.failed_in_the_clear += frame.status == "fcs_error" and frame.snr_db > _ample_snr_db(frame)
        if frame.reason and (
            len(self.reasons) < _REASONS_KEPT or (frame.status, frame.reason) in self.reasons
        ):
            self.reasons[frame.status, frame.reason] += 1
            if frame.cause is Cause.TOO_FEW_ANTENNAS:
                self.wanting_antennas.add(frame.reason)

    @property
    def bands(self) -> set[Band]:
        """Where frames were read."""
        return {Band(*each) for each in self._places}

    @property
    def is_mostly_unsupported(self) -> bool:
        return self.statuses["unsupported"] > self.statuses.total() / 2

    @property
    def anything_decoded(self) -> bool:
        return bool(self.statuses["ok"] or self.statuses["partial"])


def _ample_snr_db(frame: Frame) -> float:
    """Shannon's limit for its rate, with room for the code, the estimate and a fading channel."""
    format = phy_named(frame.format).format_of(vars(frame))
    bits = float(format.bits_per_point * format.code_rate)
    return 10 * math.log10(2**bits - 1) + _ROOM_DB + _ROOM_A_STREAM_DB * (format.streams - 1)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def summary(seen: Statistics, counts: FrameCounts, antennas: int, sample_rate: float) -> Iterator[str]:
    seconds = seen.samples / sample_rate
    duration = f"{seconds:,.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"
    yield (
        f"Read {counted(seen.samples, 'sample')} ({duration} at {sample_rate / 1e6:g} MS/s, "
        f"{counted(antennas, 'antenna')}): {counted(seen.bursts, 'burst')}, "
        f"{counted(seen.preambles, 'preamble')}, {counted(seen.headers, 'header')}."
    )
    by_status = ", ".join(
        f"{counts.statuses[s]:,} {s}" for s in get_args(Status) if counts.statuses[s] or s == "ok"
    )
    yield f"{counted(counts.statuses.total(), 'frame')}: {by_status}."
    if counts.sounding:
        yield f"  {counts.sounding:,} ok: sounding, which is training with no data"
    for (status, reason), count in counts.reasons.most_common(_REASONS_SHOWN):
        yield f"  {count:,} {status}: {reason}"
    if seen.lost:
        share = seen.lost / (seen.lost + seen.samples)
        yield f"{counted(seen.lost, 'sample')} ({share:.1%}) lost at the input."
    if seen.non_finite:
        yield f"{counted(seen.non_finite, 'sample')} NaN or infinite, and taken as zero."
    if seen.failed_headers:
        yield _failed_headers(seen.failed_headers, sample_rate)
    if seen.dsss_bursts:
        yield f"{counted(seen.dsss_bursts, 'burst')} of 802.11b had no header that could be read."
    if seen.swapped_preambles:
        yield f"{counted(seen.swapped_preambles, 'preamble')} matched only with I and Q swapped" + (
            " (--swap-iq)." if counts.anything_decoded else "."
        )
    if seen.clipped_fraction >= CLIPPING_THAT_MATTERS:
        yield f"{seen.clipped_fraction:.0%} of the samples in bursts are clipped."
    if seen.dead_antennas and antennas > 1:
        dead = ", ".join(str(antenna + 1) for antenna in seen.dead_antennas)
        yield f"No signal on antenna {dead} of {antennas}."
    yield from _radio_faults(seen, antennas)
    yield from (_odd_antenna(each, sample_rate) for each in seen.odd_antennas)


def limits_line(counts: FrameCounts) -> str:
    failed = ", ".join(f"{count:,} on {name}" for name, count in counts.failed_limits.most_common())
    verdict = f"Failed the standard's limits: {failed}" if failed else "None failed a limit of the standard"
    return f"Measured {counted(counts.measured, 'frame')}." + f" {verdict}." * bool(counts.measured)


def triage_lines(counts: FrameCounts, shed: Shed) -> Iterator[str]:
    yield f"Triage decoded {counted(counts.triaged, 'frame')} in one pass."
    if shed.retries:
        yield f"{counted(shed.retries, 'frame')} that failed got no further try, to keep up with the input."
    if shed.bursts:
        yield f"{counted(shed.bursts, 'burst')} that one pass could not read went unexamined, to keep up."


def rescue_line(counts: FrameCounts, shed: int) -> str:
    given_up = f"; {counted(shed, 'rescue')} shed to keep up with the input" * bool(shed)
    return f"Rescued {counted(counts.rescued, 'frame')}{given_up}."


def rescue_hint(counts: FrameCounts) -> str:
    return f"{counted(counts.failed, 'frame')} failed an FCS. --rescue tries again, and gains about 1 dB."


def _failed_headers(failed: tuple[FailedHeader, ...], sample_rate: float) -> str:
    count = "At least " * (len(failed) == MOST_FAILED_HEADERS) + counted(len(failed), "preamble")
    level, snr = median(each.power_dbfs for each in failed), median(each.snr_db for each in failed)
    first, typically = ("the first at", "typically at") if len(failed) > 1 else ("at", "at")
    return (
        f"{count} had no header that could be read: {first} {failed[0].start / sample_rate * 1e3:.3f} ms, "
        f"{typically} {level:.0f} dBFS with an SNR of {snr:.0f} dB."
    )


def _radio_faults(seen: Statistics, antennas: int) -> Iterator[str]:
    for antenna in range(antennas):
        where = f" on antenna {antenna + 1}" if antennas > 1 else ""
        if tones := sorted((tone.hertz, tone.level_db) for tone in seen.tones if tone.antenna == antenna):
            listed = ", ".join(f"{hertz / 1e6:+.3f} MHz at {level_db:.0f} dB" for hertz, level_db in tones)
            yield f"Removed {counted(len(tones), 'tone')}{where}: {listed} over the noise."
        for found in seen.imbalances:
            if found.antenna == antenna:
                yield f"Corrected IQ imbalance{where}: {found.gain_db:+.1f} dB, {found.degrees:+.1f} degrees."


def _odd_antenna(odd: OddAntenna, sample_rate: float) -> str:
    name, reference = f"Antenna {odd.antenna + 1}", f"antenna {odd.reference + 1}"
    if odd.hertz is None or odd.lag is None:
        return (
            f"{name} has none of the frames of {reference}, and was left out. "
            "Check that both recorded one channel at one time, or decode it by itself."
        )
    lag = counted(round(abs(odd.lag) * sample_rate / SAMPLE_RATE), "sample")
    offset = f"{name} is {round(odd.hertz):+,} Hz off and {lag} {'early' if odd.lag < 0 else 'late'}"
    if odd.is_aligned:
        return f"{offset} against {reference}, and was aligned."
    return (
        f"{offset} against {reference}, and was left out: the limit is {MAX_LAG / SAMPLE_RATE * 1e3:g} ms. "
        f"Cut {lag} from the start of {reference if odd.lag < 0 else name.lower()}."
    )
