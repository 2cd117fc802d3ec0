"""What a run of `decode` tells besides its frames. The command and the library both tell it from here."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

from streamrx.config.input import Baseband, default_bandwidth
from streamrx.diagnosis.advice import Diagnosis
from streamrx.diagnosis.lookout import Excerpts, Lookout
from streamrx.diagnosis.summary import (
    FrameCounts,
    counted,
    limits_line,
    rescue_hint,
    rescue_line,
    summary,
    triage_lines,
)
from streamrx.diagnosis.survey import Band
from streamrx.errors import InputError
from streamrx.files.writing import drafting
from streamrx.frame import Frame, Status, sound_headers
from streamrx.networks import Census, Networks
from streamrx.runtime.opening import AnySession
from streamrx.sources.base import Source
from streamrx.sources.wrapper import Watched
from streamrx.stages.fixed.formats import Saturations, saturations_in_words, summed
from streamrx.stages.measure import FailedHeader
from streamrx.stages.phy.mac_header import Header


@dataclass(frozen=True, kw_only=True)
class Summary:
    """How a run of `decode` went."""

    samples: int
    """Those that were read, of one antenna."""
    lost_samples: int
    sample_rate: float
    antennas: int
    bursts: int
    """Preambles, and other bursts of energy."""
    preambles: int
    headers: int
    failed_headers: tuple[FailedHeader, ...]
    """The first of the preambles that had no valid header."""
    statuses: Mapping[str, int]
    """How many frames had each."""
    networks: Networks
    """Those with the most airtime first."""
    forgotten_addresses: int
    """How many networks and stations were too many to keep. If any, the counts in `networks` may be low."""
    _lines: Callable[[], tuple[str, ...]] | None = field(repr=False, compare=False)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What the command would print on standard error. Finding why nothing decoded takes some seconds."""
        return self._lines() if self._lines else ()

    def __str__(self) -> str:
        return "\n".join(self.notes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"notes": self.notes, "_lines": None}


class Report:
    """Decode its `source`, and show it every frame. It gives the input's notes to `tell`."""

    def __init__(
        self,
        source: Source,
        baseband: Baseband,
        tell: Callable[[str], None],
        *,
        is_rate_given: bool,
        rescue: bool,
        map_gaps: bool,
        addresses: Iterable[str] = (),
        html: Path | None = None,
    ) -> None:
        self._html, self._findings = html, None
        if html:
            from streamrx.page.findings import Findings

            self._findings = Findings(source, baseband.swap_iq)
            source = self._findings.source
        self.counts, self.census = FrameCounts(), Census()
        self._addresses, self._matches = frozenset(addresses), 0
        self._baseband, self._tell, self._is_rate_given, self._rescue = baseband, tell, is_rate_given, rescue
        self._excerpts = Excerpts(source.antennas, self._lookout)
        self.source = Watched(source, self._excerpts.consider, map_gaps=map_gaps)
        self._told: dict[str, None] = {}
        self._band_mhz = 0
        self._saturations: Saturations = {}

    @property
    def also_measures(self) -> Callable[[Frame], bool] | None:
        """What picks the frames that are measured for the page alone."""
        if not (findings := self._findings) or self._baseband.measure:
            return None
        return lambda frame: self._is_addressed(sound_headers(frame)) and findings.measures(frame)

    def add(self, frame: Frame) -> Frame | None:
        """Returns it as the other outputs get it: only if it is from or to one of any `addresses`."""
        self._band_mhz = self._band_mhz or self._band.mhz
        self.counts.add(frame, self._band_mhz)
        if frame.saturations:
            self._saturations = summed(self._saturations, frame.saturations)
        headers = sound_headers(frame)
        self.census.add(frame, headers)
        if self._addresses and not self._is_addressed(headers):
            return None
        self._matches += 1
        if self._findings:
            self._findings.add(frame)
            if frame.quality and self.also_measures:
                return replace(frame, quality=None)
        return frame

    def write_page(
        self, session: AnySession, notes: Sequence[str], meanwhile: Callable[[], None] = lambda: None
    ) -> None:
        """If one is wanted. `notes` are what the user has been told, less the table of networks."""
        if self._html and self._findings:
            from streamrx.page.layout import render_page

            text = render_page(self._findings, self.census, session.statistics, notes, meanwhile)
            with drafting(self._html) as draft:
                draft.write_text(text, encoding="utf-8")

    @property
    def input_notes(self) -> list[str]:
        return list(self._told)

    def tell_notes(self) -> None:
        """Those of the input that are new."""
        for note in self.source.notes:
            if note not in self._told:
                self._told[note] = None
                self._tell(note)

    def outcome(self, session: AnySession, is_complete: bool) -> Iterator[str]:
        """The lines that say how far the run got."""
        source, counts, seen = self.source, self.counts, session.statistics
        yield from summary(seen, counts, source.antennas, source.sample_rate)
        if not is_complete:
            total, unfinished = source.expected_samples(), seen.headers - counts.statuses.total()
            where = (
                f", after {100 * seen.samples // total}% of the input"
                if total and seen.samples < total
                else ""
            )
            if more := where + f", with {counted(unfinished, 'more frame')} on the way" * (unfinished > 0):
                yield f"Stopped early{more}."
        if self._addresses:
            yield f"--address let {self._matches:,} of {counted(counts.statuses.total(), 'frame')} through."
        if session.runtime.triage:
            yield from triage_lines(counts, session.shed)
        if self._baseband.measure:
            yield limits_line(counts)
        if self._rescue:
            yield rescue_line(counts, session.shed.rescues)
        if self._saturations:
            yield f"Saturated in fixed point: {saturations_in_words(self._saturations)}."
        if session.modelled and (verdict := session.modelled.verdict).tightest:
            from streamrx.timing.chip_verdict import costs_in_words

            yield costs_in_words(verdict.tightest)
            yield str(verdict)

    def advice(self, session: AnySession, diagnose: bool) -> Iterator[str]:
        """What might get more frames. Only when it is read does this `diagnose`, by trials."""
        return self._advice(self._diagnosis(session) if diagnose else None)

    def summary(self, session: AnySession, told: list[str], is_complete: bool) -> Summary:
        """With the lines that have been `told` so far."""
        seen, source = session.statistics, self.source
        lines, diagnosis = (*told, *self.outcome(session, is_complete)), self._diagnosis(session)
        advice = self._advice(diagnosis if is_complete else None)
        is_quick = self.counts.anything_decoded and not diagnosis.places
        later = list(advice) if is_quick else advice  # The first holds on to no samples.
        table = tuple(self.census.lines())
        return Summary(
            samples=seen.samples,
            lost_samples=seen.lost,
            sample_rate=source.sample_rate,
            antennas=source.antennas,
            bursts=seen.bursts,
            preambles=seen.preambles,
            headers=seen.headers,
            failed_headers=seen.failed_headers,
            statuses={status: self.counts.statuses[status] for status in get_args(Status)},
            networks=self.census.networks(),
            forgotten_addresses=self.census.forgotten,
            _lines=lambda: (*lines, *later, *table),
        )

    def _is_addressed(self, headers: Iterable[Header]) -> bool:
        wanted = self._addresses
        return not wanted or any(header.ra in wanted or header.ta in wanted for header in headers)

    def _diagnosis(self, session: AnySession) -> Diagnosis:
        source = self.source
        return Diagnosis(
            seen=session.statistics,
            counts=self.counts,
            excerpts=self._excerpts,
            rate=source.sample_rate,
            band=self._band,
            swap_iq=self._baseband.swap_iq,
            is_rate_assumed=not (self._is_rate_given or source.states_rate),
            likelier_format=source.likelier_format,
            other_readings=source.other_readings,
        )

    def _advice(self, diagnosis: Diagnosis | None) -> Iterator[str]:
        if self.counts.failed and not self._rescue and not (diagnosis and diagnosis.lacks_fcs):
            yield rescue_hint(self.counts)
        with suppress(InputError):  # The file may have gone since.
            yield from diagnosis.lines() if diagnosis else ()

    @property
    def _band(self) -> Band:
        """It can follow from the rate, which a stream states only with its first samples."""
        return Band(
            self._baseband.bandwidth or default_bandwidth(self.source.sample_rate), self._baseband.offset
        )

    def _lookout(self) -> Lookout:
        mhz, offset = self._band
        return Lookout(self.source.sample_rate, -offset if self._baseband.swap_iq else offset, 1e6 * mhz)
