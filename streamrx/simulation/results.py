"""The rates of a sweep: to pick from, to tabulate and to draw."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamrx.config.options import Declared, unknown_option
from streamrx.config.own_channel import SUFFIXES
from streamrx.config.plugin_names import is_class, name_of
from streamrx.config.sweep import NAMES_BY_KEY, SWEEP_OPTIONS, takes_names, without_short_gi
from streamrx.errors import InputError
from streamrx.files.records import RecordList
from streamrx.simulation.gaps import Gap, gaps_of
from streamrx.simulation.point import Point, parse_numbers, values_of
from streamrx.simulation.rates import ErrorRate
from streamrx.simulation.results_file import read_tallies

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(RecordList[ErrorRate]):
    """A list of `ErrorRate`."""

    per: float | None = None
    """The error rate that `simulate` was asked about."""

    @property
    def has_curves(self) -> bool:
        return len({rate.snr_db for rate in self}) > 1

    def where(self, **wanted: Any) -> "Results":
        """Those with one of the values given for each keyword: `where(estimator="joint", snr="12:14")`.

        A range with no step keeps all between its ends. A point whose estimator has no threshold stays,
        whatever threshold is asked for.

        Raises:
            InputError: None has such a value.
        """
        kept = self
        for keyword, given in without_short_gi(wanted).items():
            if (name := NAMES_BY_KEY.get(keyword, keyword)) not in SWEEP_OPTIONS or name == "with_float":
                raise unknown_option(keyword, SWEEP_OPTIONS)
            held = [_setting(rate.point, name) for rate in kept]
            spans, values = _wanted(SWEEP_OPTIONS[name], given)
            kept = Results(
                rate for rate, its in zip(kept, held, strict=True) if _is_among(name, its, spans, values)
            )
            if held and not kept:
                found = ", ".join(map(str, dict.fromkeys(held)))
                raise InputError(f"no result has {keyword} {given!s:.80}: they have {found:.200}")
        return kept

    def gaps(self, per: float | None = None) -> RecordList[Gap]:
        """Each curve's SNR at that packet error rate, and its gap to the first.

        The rate is by default that of `simulate`, or else 1 %.
        """
        return RecordList(gaps_of(self, (self.per or 0.01) if per is None else per))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        across: str | None = None,
        per: float | None = None,
        force: bool = False,
    ) -> "Figure":
        """PER, BER and MSE against the option named by `across`: by default the SNR, or what else varies.

        With `per`, it is PER alone against the SNR, in black and white, with a line at that rate.
        """
        from streamrx.drawing.style import saved_if_named
        from streamrx.simulation.plots import plot_for_a_paper, plot_sweep

        if per is not None and across not in (None, "snr", "snr_db"):
            raise InputError("--per draws curves against the SNR: leave --across out")
        return saved_if_named(
            plot_sweep(self, across) if per is None else plot_for_a_paper(self.gaps(per)), path, force
        )


def load_results(path: str | os.PathLike[str]) -> Results:
    """What a results file holds, also while its sweep is running. It runs none of the code that it names."""
    return Results(
        ErrorRate(point, tally) for point, tally in read_tallies(Path(path)).items() if tally.packets
    )


def _spelled(name: str, value: Any) -> Any:
    """A wanted value, spelt as a point holds it. A channel's file need not be there any more."""
    if name == "channel" and isinstance(value, str | os.PathLike) and str(value).lower().endswith(SUFFIXES):
        return Path(value).name
    return SWEEP_OPTIONS[name].checked(name_of(value) if is_class(value) else value)


def _setting(point: Point, name: str) -> Any:
    return (
        point.scenario.format.streams
        if name == "streams" and point.scenario.is_ofdm
        else point.options()[name]
    )


def _wanted(option: Declared, given: Any) -> tuple[list[tuple[Any, Any]], list[Any]]:
    """The spans FIRST:LAST in a text of numbers, and all single values."""
    if not isinstance(given, str) or takes_names(option) or option.type is bool:
        return [], [_spelled(option.name, value) for value in values_of(option, given)]
    spans, values = [], []
    for part in given.split(","):
        ends = parse_numbers(option.flag, part.replace(":", ",") if part.count(":") == 1 else part)
        if part.count(":") == 1 and None not in ends:
            spans.append((ends[0], ends[1]))
        else:
            values += ends
    return spans, values


def _is_among(name: str, held: Any, spans: list[tuple[Any, Any]], values: list[Any]) -> bool:
    if held is None:
        return None in values or name == "threshold"
    if name == "channel" and held.rpartition("#")[0] in values:
        return True
    return held in values or any(first <= held <= last for first, last in spans)
