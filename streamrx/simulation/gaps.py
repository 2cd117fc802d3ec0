"""What each curve of a sweep needs for a packet error rate, and how much more that is than the first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamrx.config.checks import check_real
from streamrx.errors import InputError
from streamrx.files.records import Record, record_of
from streamrx.simulation.curves import Measured, crossing, gap
from streamrx.simulation.point import Point
from streamrx.simulation.rates import ErrorRate
from streamrx.simulation.table import in_words, varied_settings


@dataclass(frozen=True, repr=False)
class Gap:
    """One curve. Each figure has its value and its 95 % interval, in dB; NaN, if the curve does not cross."""

    label: str
    rates: tuple[ErrorRate, ...]
    """In order of SNR."""
    per: float
    snr: Measured
    gap: Measured
    """To the first curve. Both have had the same packets, so this is surer than either SNR."""

    def to_json(self) -> dict[str, Any]:
        """The line that `streamrx simulate --per --json` adds."""
        settings = {key: value for key, value in self.rates[0].settings.items() if key != "snr_db"}
        return {
            "curve": self.label,
            "target_per": self.per,
            **self.snr.as_json("snr"),
            **self.gap.as_json("gap"),
            **settings,
        }

    def to_record(self) -> Record:
        return record_of(self.to_json(), snr_ci95="snr", gap_ci95="gap")

    def __repr__(self) -> str:
        return f"<Gap {self.label}: {self.snr.text(' dB')}, {self.gap.text(' dB')} more than the first>"


def checked_per(per: Any, points: Sequence[Point]) -> float:
    if len({point.scenario.snr for point in points}) < 2:
        raise InputError("--per needs curves: give two SNRs or more, such as --snr 12:16")
    return check_real("the packet error rate", per, 1e-9, 0.999)


def gaps_of(rates: Sequence[ErrorRate], per: float) -> list[Gap]:
    per, curves = checked_per(per, [rate.point for rate in rates]), dict[Point, list[ErrorRate]]()
    for rate in rates:
        curves.setdefault(replace(rate.point, scenario=replace(rate.point.scenario, snr=0)), []).append(rate)
    ordered = [tuple(sorted(curve, key=lambda rate: rate.snr_db)) for curve in curves.values()]
    labels = (
        in_words(varied) or point.receiver.estimator
        for point, varied in zip(curves, varied_settings(list(curves)), strict=True)
    )
    return [
        Gap(label, curve, per, crossing(curve, per), gap(curve, ordered[0], per))
        for label, curve in zip(labels, ordered, strict=True)
    ]


def gaps_as_text(gaps: Sequence[Gap]) -> str:
    rows = [("curve", f"SNR for {100 * gaps[0].per:g} % errors, dB", "more than the first, dB")]
    rows += [
        (each.label, each.snr.text(), each.gap.text() if number else "") for number, each in enumerate(gaps)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if any(math.isnan(each.snr.value) for each in gaps):
        lines.append(
            "A curve must begin above that error rate and end below it: widen --snr, or raise --packets."
        )
    return "".join(f"\n{line}" for line in lines) + "\n"
