"""A sweep's results as lines of text."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from streamrx.config.chip_file import place_of, value_of
from streamrx.config.sweep import AXES
from streamrx.simulation.point import Point
from streamrx.stages.fixed.formats import FIELDS, saturations_in_words

_FIXED_IN_A_SWEEP = "random_phases", "iq", "cfo_hz", "clock_ppm", "extension_streams", "seed", "dcm", "users"
"""Results of several sweeps may differ in them."""
_NAMED = "estimator", "coding", "phy", "timing", "channel", "arithmetic"


def varied_settings(points: Sequence[Point]) -> list[dict[str, Any]]:
    """For each point, the settings that are not the same in all. A cost stands under its place."""
    settings = [point.settings() for point in points]
    rows = [
        {key: each[key] for key in (*_FIXED_IN_A_SWEEP, *(axis.key for axis in AXES))} for each in settings
    ]
    for entries in zip_longest(*(each["hardware"] for each in settings), fillvalue=""):
        for row, entry in zip(rows, entries if len(set(entries)) > 1 else (), strict=False):
            if entry:
                place, _, cost = entry.partition("=")
                row[f"{place} cost" if place == "estimator" else place] = cost
    for table in ("units", "fifo", "fixed", "external"):
        for row, each in zip(rows, settings, strict=True):
            row |= {
                f"{table} {place_of(entry)}".removeprefix("fixed "): value_of(entry) for entry in each[table]
            }
    # Formats that come and go together are one choice.
    shared = set.intersection(*([set(each["fixed"]) for each in settings if each["fixed"]] or [set()]))
    if len({bool(each["fixed"]) for each in settings}) > 1:
        for row, each in zip(rows, settings, strict=True):
            row |= dict.fromkeys(map(place_of, shared)) | {
                "arithmetic": "fixed" if each["fixed"] else "float"
            }
    keys = [key for key in dict.fromkeys(key for row in rows for key in row) if _varies(key, rows)]
    return [{key: row.get(key) for key in keys} for row in rows]


def in_words(settings: Mapping[str, Any]) -> str:
    """A name stands for itself, and so does a switch that is on. Anything else needs its key."""
    words = []
    for key, value in settings.items():
        if value is not None and value is not False:
            words.append(key if value is True else _cell(value) if key in _NAMED else f"{key} {_cell(value)}")
    return ", ".join(words)


def _varies(key: str, rows: list[dict[str, Any]]) -> bool:
    if key == "rx":  # Unless it is swept, it follows from the frames and the channel.
        causes = [(row["mcs"], row["streams"], row["phy"], row["channel"]) for row in rows]
        return len(set(zip(causes, (row[key] for row in rows), strict=True))) > len(set(causes))
    # A point that ignores a setting has it cleared, which is no variation.
    rows = [row for row in rows if row["coding"] == "ldpc"] if key.startswith("ldpc_") else rows
    return len({row.get(key) for row in rows} - ({None} if key == "threshold" else set())) > 1


class SweepTable:
    """Rows come one by one, so the columns are sized from the settings."""

    def __init__(self, points: list[Point]) -> None:
        varied = varied_settings(points)
        rows = [point.settings() | each for point, each in zip(points, varied, strict=True)]
        always = ("mcs", "estimator", "snr_db")
        keys = [axis.key for axis in AXES if axis.key in always or axis.key in varied[0]]
        keys = [key for key in varied[0] if key not in keys] + keys
        self._varied = dict(zip(points, varied, strict=True))
        self._widths = {key: max(len(key), *(len(_cell(row[key])) for row in rows)) for key in keys}
        self._widths |= {"packets": 8, "errors": 6, "per": 8, "ci95": 20, "ber": 8, "mse": 8}
        if any(point.receiver.rescue for point in points):
            self._widths |= {"rescued": 7}
        if self._widths.keys() & {"llr_bits", "arithmetic", *FIELDS}:
            self._widths |= {"llr_bytes": 9, "link_bytes": 10}
        if any(point.receiver.hardware for point in points):
            self._widths |= {"latency_us": 10, "keeps_up": 8}
        self._heading = self._row({key: key for key in self._widths}) + "\n"

    def lines(self, point: Point, result: dict[str, Any]) -> str:
        """The row for a point's JSON line, after the heading if it is the first."""
        rates = {key: f"{result[key]:.3g}" for key in ("per", "ber", "mse") if result[key] is not None}
        heading, self._heading = self._heading, ""
        cells = result | self._varied[point] | rates | {"ci95": "{:.3g} to {:.3g}".format(*result["ci95"])}
        deadlock = f"  deadlock: {result['deadlock']}" if "deadlock" in result else ""
        saturated = (
            f"  saturated: {saturations_in_words(result['saturations'])}" if "saturations" in result else ""
        )
        return heading + self._row(cells) + saturated + deadlock

    def _row(self, values: dict[str, Any]) -> str:
        return "  ".join(_cell(values.get(key)).rjust(width) for key, width in self._widths.items())


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
