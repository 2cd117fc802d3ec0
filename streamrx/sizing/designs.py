"""Each design's latency and the SNR at which it reaches a packet error rate: in each case, and in the worst.

A *case* is what comes off the air, such as a rate, a length and a guard interval. The rest is the design.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from streamrx.config.chip import fifo_entries
from streamrx.files.records import Record, record_of
from streamrx.reproduction.bench import Bench
from streamrx.simulation.curves import Curve, Measured, crossing, gap
from streamrx.simulation.point import LATER_KEYS, Point
from streamrx.simulation.receiving import modelled_run_of
from streamrx.simulation.table import in_words, varied_settings

CASE_KEYS: tuple[str, ...] = (
    "mcs",
    "bytes",
    "gi",
    "ampdu",
    "bandwidth_mhz",
    "streams",
    "stbc",
    "phy",
    "channel",
    "doppler_hz",
)
CASE_KEYS += "ltf", "midamble"


class WorstCase(NamedTuple):
    """Of one design, over all the cases of a sweep."""

    latency_us: float
    case: str
    """The one with that latency, in words."""
    keeps_up: bool
    """In every case."""
    gap: Measured
    """The most SNR that it needs beyond the design that needs least; NaN, if it ever fails to get there."""
    least_depths: tuple[str, ...]
    """Those that keep the pace and the deadline, as `--fifo` takes them."""


@dataclass(frozen=True, repr=False)
class SizedDesign:
    """One design in one case, and what it needs."""

    point: Point
    varied: dict[str, Any]
    """The settings in which the sweep's designs and cases differ."""
    snr: Measured
    gap: Measured
    """To the design that needs least in this case, on the same packets."""
    latency_us: float
    """Infinite, if it deadlocks."""
    keeps_up: bool
    limit: str
    """What sets its pace."""
    deadlock: str | None
    per: float
    deadline_us: float
    worst: WorstCase
    is_reference: bool = False
    """Whether it is only there to measure the others against."""
    is_best: bool = False
    is_unbeaten: bool = False
    """Whether, in this case, no other design needs less of one, SNR or time, and no more of the other."""
    is_tied: bool = False
    """Whether it is signed off, and the counts cannot tell it from the best in any case."""

    @property
    def snr_db(self) -> float:
        """What it needs for its packet error rate; NaN if it does not get there."""
        return self.snr.value

    @property
    def meets_deadline(self) -> bool:
        return self.latency_us <= self.deadline_us

    @property
    def is_signed_off(self) -> bool:
        """Whether in every case it keeps up, meets the deadline and reaches the error rate."""
        worst = self.worst
        return worst.keeps_up and worst.latency_us <= self.deadline_us and not math.isnan(worst.gap.value)

    @property
    def is_worst_case(self) -> bool:
        return self.case == self.worst.case

    @cached_property
    def case(self) -> str:
        return in_words({key: value for key, value in self.varied.items() if key in CASE_KEYS})

    def label_without(self, *keys: str) -> str:
        """Its varied settings in words."""
        varied = {key: value for key, value in self.varied.items() if key not in keys}
        return in_words(varied) or self.point.receiver.estimator

    def to_json(self) -> dict[str, Any]:
        """The line that `streamrx design --json` prints."""
        return self.point.settings() | {
            **self.snr.as_json("snr"),
            "latency_us": _if_finite(self.latency_us),
            "keeps_up": self.keeps_up,
            "limit": self.limit,
            "meets_deadline": self.meets_deadline,
            "unbeaten": self.is_unbeaten,
            "deadlock": self.deadlock,
            **self.gap.as_json("gap"),
            "worst_latency_us": _if_finite(self.worst.latency_us),
            "worst_case": self.worst.case,
            "worst_gap_db": self.worst.gap.as_json("gap")["gap_db"],
            "always_keeps_up": self.worst.keeps_up,
            "least_depths": list(self.worst.least_depths),
            "best": self.is_best,
            "tied": self.is_tied,
            "signed_off": self.is_signed_off,
        }

    def to_record(self) -> Record:
        """A row of `streamrx design --csv`."""
        line = self.to_json()
        first = {key: line[key] for key in ("mcs", "snr_db", "estimator", "snr_ci95", "latency_us")}
        last = {key: line.pop(key) for key in (*LATER_KEYS, "signed_off")}
        return record_of(first | line | last, snr_ci95="snr", gap_ci95="gap")

    def __repr__(self) -> str:
        faults = ", late" * (not self.meets_deadline) + ", too slow" * (not self.keeps_up)
        return f"<SizedDesign {self.label_without()}: {self.snr_db:.2f} dB, {self.latency_us:.4g} us{faults}>"


def best_of(designs: Sequence[SizedDesign]) -> SizedDesign | None:
    """Of those that are signed off, the one that is least behind in its worst case; then the quickest."""
    fit = (each for each in designs if each.is_signed_off and each.is_worst_case and not each.is_reference)
    return min(fit, key=lambda each: (each.worst.gap.value, each.latency_us), default=None)


def size_designs(
    points: Sequence[Point], bench: Bench, per: float, deadline_us: float, has_reference: bool
) -> list[SizedDesign]:
    """Every point needs a model of hardware. Its SNR is ignored. A reference is one in floating point."""
    from streamrx.stages.chip.pace import least_depths

    runs, curves, varied = list(map(modelled_run_of, points)), _curves_of(points, bench, per), _varied(points)
    cases = [in_words({key: each[key] for key in each if key in CASE_KEYS}) for each in varied]
    names = [in_words({key: each[key] for key in each if key not in CASE_KEYS}) for each in varied]
    snrs = [crossing(curve, per) for curve in curves]
    latencies = [math.inf if run.latency_us is None else run.latency_us for run in runs]
    least = {case: min(rows, key=lambda n: _or_infinite(snrs[n])) for case, rows in _rows_by(cases).items()}
    gaps = [gap(curve, curves[least[case]], per) for curve, case in zip(curves, cases, strict=True)]

    def worst_of(rows: list[int]) -> WorstCase:
        slowest, keeps_up = max(rows, key=latencies.__getitem__), all(runs[n].keeps_up for n in rows)
        depths = fifo_entries(least_depths([runs[n].workload for n in rows], 1e6 * deadline_us))
        return WorstCase(
            latencies[slowest],
            cases[slowest],
            keeps_up,
            max((gaps[n] for n in rows), key=_or_infinite),
            depths,
        )

    has_reference = has_reference and any(point.receiver.fixed for point in points)
    worst = {name: worst_of(rows) for name, rows in _rows_by(names).items()}
    designs = [
        SizedDesign(
            point=points[n],
            varied=varied[n],
            snr=snrs[n],
            gap=gaps[n],
            latency_us=latencies[n],
            keeps_up=run.keeps_up,
            limit=run.limit,
            deadlock=run.workload.deadlock,
            per=per,
            deadline_us=deadline_us,
            worst=worst[names[n]],
            is_reference=has_reference and not points[n].receiver.fixed,
        )
        for n, run in enumerate(runs)
    ]
    best = best_of(designs)
    chosen = names[designs.index(best)] if best else None
    tied = _tied_with(chosen, designs, names, curves) if chosen is not None else set()
    return [
        replace(each, is_unbeaten=_is_unbeaten(each, designs), is_best=name == chosen, is_tied=name in tied)
        for each, name in zip(designs, names, strict=True)
    ]


def _curves_of(points: Sequence[Point], bench: Bench, per: float) -> list[Curve]:
    searches = list(map(_search_for, points))
    names = {search: str(number) for number, search in enumerate(dict.fromkeys(searches))}
    curves = bench.curves({name: search for search, name in names.items()}, per)
    return [curves[names[search]] for search in searches]


def _search_for(point: Point) -> Point:
    """Where the search for its SNR begins: at Shannon's limit, since errors come soon there and cost little.

    In lockstep, time changes no bit, so designs that differ only in it share one search. So do guard
    intervals, on tones in a channel that stands still.
    """
    scenario, format, receiver = point.scenario, point.scenario.format, point.receiver
    limit_db = 10 * math.log10(2 ** float(format.bits_per_point * format.code_rate) - 1)
    if receiver.timing != "free":
        receiver = replace(receiver, hardware=(), units=(), fifo=())
        scenario = scenario if scenario.iq or scenario.doppler_hz else replace(scenario, gi="long")
    return replace(point, scenario=replace(scenario, snr=float(round(limit_db))), receiver=receiver)


def _varied(points: Sequence[Point]) -> list[dict[str, Any]]:
    """Without a setting that only follows from the case, as the threshold does from the streams."""
    varied = varied_settings(points)
    by_case = _rows_by([str([each.get(key) for key in CASE_KEYS]) for each in varied]).values()
    chosen = [key for key in varied[0] if any(len({varied[n][key] for n in rows}) > 1 for rows in by_case)]
    return [{key: value for key, value in each.items() if key in (*CASE_KEYS, *chosen)} for each in varied]


def _rows_by(names: Sequence[str]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(name, []).append(row)
    return rows


def _tied_with(best: str, designs: list[SizedDesign], names: list[str], curves: list[Curve]) -> set[str]:
    rows = _rows_by(names)
    theirs = {designs[n].case: curves[n] for n in rows.pop(best)}

    def is_tied(row: int) -> bool:
        design = designs[row]
        is_rival = design.is_signed_off and not design.is_reference
        return is_rival and gap(curves[row], theirs.get(design.case, curves[row]), design.per).low <= 0

    return {name for name, own in rows.items() if all(map(is_tied, own))}


def _is_unbeaten(design: SizedDesign, designs: Sequence[SizedDesign]) -> bool:
    own = design.snr_db, design.latency_us
    others = (
        (each.snr_db, each.latency_us)
        for each in designs
        if each.case == design.case and not each.is_reference
    )
    is_beaten = any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in others)
    return not (is_beaten or design.is_reference) and math.isfinite(sum(own))


def _or_infinite(measured: Measured) -> float:
    return math.inf if math.isnan(measured.value) else measured.value


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
